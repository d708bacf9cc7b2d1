---
- name: Ask the other members
  ansible.builtin.command: tango status --json
  delegate_to: "{{ item }}"
  loop: "{{ tango_others | map(attribute='host') | list }}"
  register: tango_answers
  ignore_unreachable: true
  check_mode: false
  changed_when: false
  failed_when: false

- name: Keep those that have a quorum
  ansible.builtin.set_fact:
    tango_sponsors: "{{ tango_answers.results | tango_sponsors }}"
