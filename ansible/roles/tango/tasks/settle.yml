---
- name: Read the inventory
  ansible.builtin.import_tasks: inventory.yml

- name: Work through one gateway of each edge
  when: >-
    [inventory_hostname] == (tango_members | rejectattr('witness') | map(attribute='host')
                             | select('in', ansible_play_hosts) | list)[:1]
  block:
    - name: Apply the shared settings
      ansible.builtin.command: tango apply --yes --json /etc/tango/tango.toml
      register: tango_applied
      # Exit code 4 is "no quorum", as while the cluster is being founded.
      until: tango_applied.rc | default(0) != 4
      retries: "{{ [tango_health_timeout | int // tango_poll_seconds, 1] | max }}"
      delay: "{{ tango_poll_seconds }}"
      changed_when: tango_applied.rc == 0 and (tango_applied.stdout | from_json).applied

    - name: Wait for the peers in this run
      ansible.builtin.import_tasks: health.yml
      vars:
        tango_standard:
          peers: "{{ tango_edges | tango_partners(tango_edge.name, ansible_play_hosts) }}"
        tango_consequence: Everything is installed. Run `tango doctor` on {{ inventory_hostname }}.
