---
tango_edge:
  name: x
  prefixes: [198.18.1.0/24, "2001:db8:1::/64"]
  endpoints: [198.19.1.1]
  floating: [198.18.1.1/24, "2001:db8:1::1/64", 198.18.101.10/26]

tango_bgp:
  asn: 64610
  announce: [198.19.1.0/24]
  next_hops: [198.18.101.10]

tango_bgp_neighbors:
  - {address: 198.18.101.20, asn: 64601}

tango_discovery:
  enabled: true
  prefixes: [198.19.2.0/24, 198.19.3.0/24, 198.19.4.0/24]

# With a second provider, this chooses the better one for networks that don't run Tango.
# tango_passive:
#   destination:
#     - {prefix: 203.0.113.0/24, max_delay: 80ms}
