---
- name: Read the inventory
  ansible.builtin.import_tasks: inventory.yml

# Each daemon makes its socket as it starts. Unlike a handler, this also finds what an interrupted run left undone.
- name: Find the files that are newer than their daemon
  vars:
    tango_find: >-
      find /etc/tango /usr/bin/tango {{ '/etc/gobgpd.conf' if tango_speaks_bgp else '' }} -type f (
      {{ '-name gobgpd.conf -newer /run/gobgpd/api.sock -o' if tango_speaks_bgp else '' }}
      -path /usr/bin/tango -cnewer /run/tango/admin.sock -o
      -path /etc/tango/* ! -name tango.toml -newer /run/tango/admin.sock )
  ansible.builtin.command: "{{ tango_find }}"
  register: tango_newer
  check_mode: false
  changed_when: false
  when: not tango_force | bool

- name: Restart the member
  ansible.builtin.include_tasks: cycle.yml
  when: tango_force | bool or tango_upgrading | default(false) or tango_newer.stdout_lines | length > 0
