---
- name: Group the hosts into edges
  ansible.builtin.set_fact:
    tango_edges: "{{ groups.tango | tango_edges(hostvars) }}"
  when: tango_edges is undefined
  run_once: true # noqa: run-once[task]
