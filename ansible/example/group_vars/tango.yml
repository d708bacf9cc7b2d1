---
# What `make deb` leaves.
tango_package: "{{ query('ansible.builtin.fileglob', playbook_dir ~ '/../target/debian/*.deb') | first }}"
tango_command: "{{ playbook_dir }}/../target/release/tango"

tango_lan: lan
tango_wan: [wan]

tango_classes:
  - name: voice
    objective: jitter
    match:
      - {dscp: 46}
      - {protocol: udp, port: 5060-5061}
