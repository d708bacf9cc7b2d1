---
# tango_edges is a fact, from tasks/inventory.yml.
tango_members: "{{ tango_edges[tango_edge.name].members }}"
tango_self: "{{ tango_members | selectattr('host', '==', inventory_hostname) | first }}"
tango_others: "{{ tango_members | rejectattr('host', '==', inventory_hostname) | list }}"
tango_speaks_bgp: "{{ tango_bgp is defined and not tango_self.witness }}"
tango_drives_switch: "{{ tango_tofino | length > 0 and not tango_self.witness }}"
tango_edge_keys: "{{ tango_keys_dir | expanduser }}/{{ tango_edge.name }}"

tango_staged_package: /var/cache/apt/archives/tango.deb
tango_poll_seconds: 1

# What goes from the controller into /etc/tango, as `src` and `dest`.
tango_identity_files:
  - {src: "{{ tango_edge_keys }}/identity.key", dest: identity.key}
tango_cluster_files:
  - {src: "{{ tango_edge_keys }}/cluster.key", dest: cluster.key}
  - {src: "{{ tango_edge_keys }}/tls/{{ tango_self.name }}.key", dest: member.key}
  - {src: "{{ tango_edge_keys }}/tls/{{ tango_self.name }}.pem", dest: member.pem}
tango_copies: >-
  {{ ([] if tango_self.witness else tango_identity_files)
     + (tango_cluster_files if tango_self.address else []) + tango_files }}

tango_gateway_section:
  identity_file: /etc/tango/identity.key
  lan: "{{ tango_lan | default(none) }}"
  wan: "{{ tango_wan | default([]) }}"
  priority: "{{ tango_priority }}"
tango_cluster_section:
  key_file: /etc/tango/cluster.key
  ca_file: /etc/tango/ca.pem
  cert_file: /etc/tango/member.pem
  cert_key_file: /etc/tango/member.key
# A webhook's URL is often its password, so it stays out of the config and of its diffs.
tango_webhook_section: >-
  {{ tango_webhook | combine({'url': none, 'url_file': '/etc/tango/webhook.url'} if 'url' in tango_webhook else {}) }}
# Without the list of members, which matters only until the cluster is founded.
tango_own_sections: >-
  {{ {'gateway': {'name': tango_self.name}}
     | combine({'gateway': {'witness': true} if tango_self.witness else tango_gateway_section},
               {'gateway': {'gobgp': '/run/gobgpd/api.sock'}} if tango_speaks_bgp else {},
               {'gateway': {'dataplane': 'tofino'}, 'tofino': tango_tofino} if tango_drives_switch else {},
               {'cluster': tango_cluster_section} if tango_self.address else {},
               {'web': tango_web} if tango_web else {},
               {'webhook': tango_webhook_section} if tango_webhook else {},
               tango_machine, recursive=true) }}
