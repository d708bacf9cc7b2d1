---
argument_specs:
  main:
    short_description: Install Tango and GoBGP, and form each edge's cluster
    description:
      - Every member is a host of the group C(tango). Hosts whose C(tango_edge) has the same name are one edge.
      - Sections of the config file are passed on as they are, and C(tango check) judges them before they are used.
    options:
      tango_package:
        description: The .deb from C(make deb), on the controller.
        type: path
        required: true
      tango_command:
        description: The C(tango) binary on the controller, which makes the keys.
        type: str
        default: tango
      tango_keys_dir:
        description: Where the controller keeps every edge's keys. By default C(keys), beside the inventory.
        type: path
      tango_health_timeout:
        description: How many seconds to wait for an edge to be healthy.
        type: int
        default: 120
      tango_force:
        description: Restart every member in the run, with no drain and no check of health. For repairs.
        type: bool
        default: false

      tango_name:
        description: The member's name. By default its name in the inventory.
        type: str
      tango_address:
        description: The IP address at which the other members reach this one. A lone gateway needs none.
        type: str
      tango_cluster_port:
        description: The TCP and UDP port at that address. By default 7401.
        type: int
      tango_witness:
        description: Whether the member only votes. By default it is a gateway.
        type: bool
      tango_lan:
        description: A gateway's LAN interface.
        type: str
      tango_wan:
        description: A gateway's WAN interfaces.
        type: list
        elements: str
      tango_priority:
        description: The fit gateway with the highest becomes active.
        type: int
        default: 100
      tango_web:
        description: The C([web]) section, for the live page and the metrics.
        type: dict
        default: {}
      tango_webhook:
        description: The C([webhook]) section. Its C(url) goes into a private file, and is never shown.
        type: dict
        default: {}
      tango_tofino:
        description:
          - The C([tofino]) section, for a gateway behind a Tofino switch. Setting it chooses that dataplane.
          - The switch must already run Tango's program, and every peer needs C(signing) set to C(book).
        type: dict
        default: {}
      tango_machine:
        description: More of this machine's own sections, such as C(admin), merged over the role's.
        type: dict
        default: {}
      tango_files:
        description: More files for /etc/tango, such as pre-shared keys or a catalogue of communities.
        type: list
        elements: dict
        default: []
        options:
          src:
            description: Its path on the controller. It may be encrypted with ansible-vault.
            type: path
            required: true
          dest:
            description: Its name in /etc/tango.
            type: str
            required: true
      tango_router_id:
        description: GoBGP's router id, an IPv4 address. By default C(tango_address).
        type: str
      tango_bgp_neighbors:
        description: The providers' routers.
        type: list
        elements: dict
        default: []
        options:
          address:
            description: Its IP address.
            type: str
            required: true
          asn:
            description: Its AS, as 64500 or AS64500.
            type: raw
            required: true
          password:
            description: The TCP MD5 password.
            type: str
            no_log: true
          families:
            description: The routes to exchange. By default those of the address's family.
            type: list
            elements: str
            choices: [ipv4, ipv6]
          gobgp:
            description: More of GoBGP's settings for this neighbour, merged over the role's.
            type: dict

      tango_edge:
        description: The C([edge]) section. This and the following are the same for all of an edge's gateways.
        type: dict
        required: true
      tango_peers:
        description:
          - The C([[peer]]) entries. By default every other edge in the inventory.
          - For an edge in the inventory, C(name) is enough. Its key, prefixes, endpoints and port are filled in.
          - Other settings, such as C(signing) and C(book_slot), are not taken from the peer. Set them on both edges.
        type: list
        elements: dict
      tango_classes:
        description: The C([[class]]) entries.
        type: list
        elements: dict
      tango_transit:
        description: The C([[transit]]) entries.
        type: list
        elements: dict
      tango_circuits:
        description: The C([[circuit]]) entries.
        type: list
        elements: dict
      tango_bgp:
        description: The C([bgp]) section. Without it GoBGP is not installed.
        type: dict
      tango_discovery:
        description: The C([discovery]) section.
        type: dict
      tango_passive:
        description: The C([passive]) section, with its C(destination) and C(upstream) lists. It needs C(tango_bgp).
        type: dict
      tango_tenants:
        description: The C([[tenant]]) entries. They need C(tango_bgp).
        type: list
        elements: dict
      tango_latency:
        description: The C([latency]) section.
        type: dict
      tango_steering:
        description: The C([steering]) section.
        type: dict
      tango_failover:
        description: The C([failover]) section.
        type: dict
