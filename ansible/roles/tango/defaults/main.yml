---
# meta/argument_specs.yml describes these.
tango_command: tango
tango_keys_dir: "{{ inventory_dir }}/keys"
tango_health_timeout: 120
tango_force: false

tango_priority: 100
tango_web: {}
tango_webhook: {}
tango_tofino: {}
tango_machine: {}
tango_files: []
tango_router_id: "{{ tango_address | default('') }}"
tango_bgp_neighbors: []
