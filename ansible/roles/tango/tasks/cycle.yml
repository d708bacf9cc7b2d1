---
- name: Get the member out of the way
  when: not tango_force | bool and not ansible_check_mode
  block:
    - name: Check that the edge can spare it
      ansible.builtin.import_tasks: health.yml
      vars:
        tango_standard: {}
        tango_consequence: "{{ inventory_hostname }} was not restarted. To repair it anyway, set tango_force."

    - name: Note what has to hold afterwards
      ansible.builtin.set_fact:
        tango_before: "{{ tango_status | tango_standard }}"
        # A gateway that the operator drained stays drained.
        tango_draining: >-
          {{ not tango_self.witness and tango_others | rejectattr('witness') | list | length > 0
             and tango_self.name not in (tango_status.stdout | from_json).members
             | selectattr('drained') | map(attribute='name') }}

    - name: Drain the gateway
      ansible.builtin.command: tango drain
      changed_when: true
      when: tango_draining

- name: Install the staged package
  ansible.builtin.apt:
    deb: "{{ tango_staged_package }}"
    allow_downgrade: true
    policy_rc_d: 101
  when: tango_upgrading | default(false)

- name: Restart GoBGP
  ansible.builtin.systemd:
    name: gobgpd
    state: restarted
  when:
    - tango_speaks_bgp
    - tango_force | bool or '/etc/gobgpd.conf' in tango_newer.stdout_lines

- name: Restart Tango
  ansible.builtin.systemd:
    name: tango
    state: restarted

- name: Bring the member back
  when: not tango_force | bool and not ansible_check_mode
  block:
    - name: Check that the edge is as well as it was
      ansible.builtin.import_tasks: health.yml
      vars:
        tango_standard: "{{ tango_before }}"
        tango_consequence: >-
          No further member was touched.
          {{ 'Once it is repaired, run `tango drain --undo` on ' ~ inventory_hostname ~ '.' if tango_draining else '' }}

    - name: Let the gateway be active again
      ansible.builtin.command: tango drain --undo
      changed_when: true
      when: tango_draining
