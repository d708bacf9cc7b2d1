---
# On the controller, an edge's `tls` is in use. `tls.next` and `tls.old` are trusted while they exist.
- name: Read the inventory
  ansible.builtin.import_tasks: inventory.yml

- name: Check that the whole edge is in this run
  ansible.builtin.fail:
    msg: Every member of edge {{ tango_edge.name }} has to take part. Limit the run to whole edges.
  when: tango_members | rejectattr('host', 'in', ansible_play_hosts) | list | length > 0

- name: Check that the controller has the edge's certificates
  ansible.builtin.fail:
    msg: There is no {{ tango_edge_keys }}/tls. Run site.yml first, or set tango_keys_dir.
  when:
    - tango_self.address is truthy
    - (tango_edge_keys ~ '/tls') is not exists

- name: Take the step on the controller, once for each edge
  delegate_to: localhost
  become: false
  vars:
    ansible_become: false
    tango_has_next: "{{ (tango_edge_keys ~ '/tls.next') is exists }}"
    tango_has_old: "{{ (tango_edge_keys ~ '/tls.old') is exists }}"
  when:
    - tango_self.address is truthy
    - inventory_hostname == tango_members[0].host
  block:
    - name: Make a new CA and new certificates
      ansible.builtin.command:
        argv: "{{ [tango_command, 'certs', '--', tango_edge_keys ~ '/tls.next']
          + tango_members | map(attribute='name') | list }}"
      changed_when: true
      when: tango_rotation_step == 'trust' and not tango_has_next and not tango_has_old

    - name: Put them in use
      ansible.builtin.command:
        argv: [mv, "{{ item.from }}", "{{ item.to }}"]
        chdir: "{{ tango_edge_keys }}"
      loop:
        - {from: tls, to: tls.old}
        - {from: tls.next, to: tls}
      changed_when: true
      when: tango_rotation_step == 'switch' and tango_has_next

    - name: Destroy the old CA
      ansible.builtin.file:
        path: "{{ tango_edge_keys }}/tls.old"
        state: absent
      when: tango_rotation_step == 'retire'

- name: Hand out the files
  ansible.builtin.import_tasks: files.yml
