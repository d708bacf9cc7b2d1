---
- name: Read the inventory
  ansible.builtin.import_tasks: inventory.yml

- name: Find the members that have a quorum
  ansible.builtin.import_tasks: sponsors.yml

- name: Check that the cluster lives on without this member
  ansible.builtin.assert:
    that:
      - tango_sponsors | length > 0
      - tango_sponsors | length * 2 > tango_sponsors[0].status.members | selectattr('voter') | list | length
    fail_msg: >-
      The other members of edge {{ tango_edge.name }} have no quorum without {{ inventory_hostname }},
      so nothing was changed. Repair them first, or restore the edge from a backup.
    quiet: true

- name: Remove the member that had another name
  ansible.builtin.command:
    argv: [tango, member, remove, --, "{{ tango_retire }}"]
  delegate_to: "{{ tango_sponsors[0].host }}"
  changed_when: true
  when: tango_retire | default('') in tango_sponsors[0].status.members | map(attribute='name')

- name: Look for an earlier installation
  ansible.builtin.stat:
    path: /usr/bin/tango
    get_checksum: false
    get_mime: false
  register: tango_earlier

- name: Stop the daemon, which hands over if it is active
  ansible.builtin.systemd:
    name: tango
    state: stopped
  when: tango_earlier.stat.exists

- name: Remove its state
  ansible.builtin.file:
    path: /var/lib/tango
    state: absent

- name: Install it and add it
  ansible.builtin.import_tasks: main.yml

- name: Wait for the cluster to be whole
  ansible.builtin.import_tasks: health.yml
  vars:
    tango_standard: {}
    tango_consequence: Run `tango doctor` on {{ inventory_hostname }}.
