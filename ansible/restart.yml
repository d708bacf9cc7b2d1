---
- name: Restart the members that run on old files, one at a time
  hosts: tango
  become: true
  gather_facts: false
  serial: 1
  any_errors_fatal: true
  tasks:
    - name: Restart if need be
      ansible.builtin.import_role:
        name: tango
        tasks_from: restart
