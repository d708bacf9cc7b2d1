---
tango_edge:
  name: y
  prefixes: [198.18.2.0/24, "2001:db8:2::/64"]
  endpoints: [198.19.17.1]
  floating: [198.18.2.1/24, "2001:db8:2::1/64", 198.18.102.10/26]

tango_bgp:
  asn: 64620
  announce: [198.19.17.0/24]
  next_hops: [198.18.102.10]

tango_bgp_neighbors:
  - {address: 198.18.102.20, asn: 64606}

tango_discovery:
  enabled: true
  prefixes: [198.19.18.0/24, 198.19.19.0/24, 198.19.20.0/24]
