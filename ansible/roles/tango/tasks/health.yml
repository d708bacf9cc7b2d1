---
# Takes tango_standard and tango_consequence, and leaves the last status in tango_status.
- name: Wait for health, or say what is wrong
  when: not ansible_check_mode
  block:
    - name: Wait for the edge to be healthy
      ansible.builtin.command: tango status --json
      register: tango_status
      until: tango_status | tango_troubles(tango_standard) == []
      retries: "{{ [tango_health_timeout | int // tango_poll_seconds, 1] | max }}"
      delay: "{{ tango_poll_seconds }}"
      changed_when: false
  rescue:
    - name: Stop on ill health
      ansible.builtin.fail:
        msg: >-
          Edge {{ tango_edge.name }} is unhealthy: {{ tango_status | tango_troubles(tango_standard) | join('; ') }}.
          {{ tango_consequence }}
