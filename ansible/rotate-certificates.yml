---
# Each step leaves every member trusting every other, so a run that stops can be started again.
- name: Trust a new CA beside the old
  hosts: tango
  become: true
  gather_facts: false
  any_errors_fatal: true
  tasks:
    - name: Take the step
      ansible.builtin.import_role:
        name: tango
        tasks_from: rotate
      vars:
        tango_rotation_step: trust

- name: Load the files
  ansible.builtin.import_playbook: restart.yml

- name: Switch to the new certificates
  hosts: tango
  become: true
  gather_facts: false
  any_errors_fatal: true
  tasks:
    - name: Take the step
      ansible.builtin.import_role:
        name: tango
        tasks_from: rotate
      vars:
        tango_rotation_step: switch

- name: Load the files
  ansible.builtin.import_playbook: restart.yml

- name: Stop trusting the old CA
  hosts: tango
  become: true
  gather_facts: false
  any_errors_fatal: true
  tasks:
    - name: Take the step
      ansible.builtin.import_role:
        name: tango
        tasks_from: rotate
      vars:
        tango_rotation_step: retire

- name: Load the files
  ansible.builtin.import_playbook: restart.yml
