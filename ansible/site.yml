---
- name: Install and configure every member
  hosts: tango
  become: true
  gather_facts: false
  any_errors_fatal: true
  roles:
    - tango

- name: Restart the members whose own settings changed
  ansible.builtin.import_playbook: restart.yml

- name: Apply the shared settings
  hosts: tango
  become: true
  gather_facts: false
  tasks:
    - name: Apply them and wait for the edges to pair
      ansible.builtin.import_role:
        name: tango
        tasks_from: settle
