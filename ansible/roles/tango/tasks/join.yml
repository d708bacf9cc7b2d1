---
# Empty members found a cluster by themselves. One that is empty beside a live cluster has to be let in.
- name: Ask whether the member is in a cluster
  ansible.builtin.command: tango status --json
  register: tango_own_status
  check_mode: false
  changed_when: false
  when: tango_others | length > 0

- name: Let a new or wiped member in
  when:
    - tango_own_status is not skipped
    - not (tango_own_status.stdout | from_json).cluster_id
  block:
    - name: Find the members that have a quorum
      ansible.builtin.import_tasks: sponsors.yml

    - name: Add the member
      ansible.builtin.command:
        argv: [tango, member, add, --, "{{ tango_self.name }}", "{{ tango_self.address }}"]
      delegate_to: "{{ item }}"
      loop: "{{ tango_sponsors[:1] | map(attribute='host') | list }}"
      throttle: 1
      changed_when: true
