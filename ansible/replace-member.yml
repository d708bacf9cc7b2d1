---
- name: Check the request
  hosts: localhost
  gather_facts: false
  tasks:
    - name: Insist on exactly one member
      ansible.builtin.assert:
        that: tango_replace | default('') in groups.tango
        fail_msg: Name one host of the group tango, as in -e tango_replace=x2
        quiet: true

- name: Rebuild the member
  hosts: "{{ tango_replace | default('!all') }}"
  become: true
  gather_facts: false
  tasks:
    - name: Empty it, install it and add it to its cluster
      ansible.builtin.import_role:
        name: tango
        tasks_from: replace
