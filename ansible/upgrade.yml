---
- name: Stage the package
  hosts: tango
  become: true
  gather_facts: false
  any_errors_fatal: true
  tasks:
    - name: Copy it and compare its version
      ansible.builtin.import_role:
        name: tango
        tasks_from: stage

- name: Upgrade one member at a time
  ansible.builtin.import_playbook: restart.yml
