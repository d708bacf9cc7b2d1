// The class of a packet for a peer.

#define RULE_KEY(ip) \
    md.destination_owner: exact @name("owner"); \
    ip.source: ternary @name("source"); \
    ip.destination: ternary @name("destination"); \
    ip.protocol: ternary @name("protocol"); \
    ip.traffic_class: ternary @name("traffic_class"); \
    hdr.ports.isValid(): ternary @name("has_ports"); \
    hdr.ports.source: range @name("source_port"); \
    hdr.ports.destination: range @name("destination_port");

control Rules(inout ingress_headers_t hdr, inout ingress_state_t md) {
    Hash<bit<8>>(HashAlgorithm_t.IDENTITY) traffic_class4;
    Hash<bit<8>>(HashAlgorithm_t.IDENTITY) traffic_class6;

    action classify(bit<8> class_index) {
        md.class_index = class_index;
    }
    table rules4 {
        key = { RULE_KEY(hdr.ipv4) }
        actions = { classify; }
        size = RULES;
    }
    table rules6 {
        key = { RULE_KEY(hdr.ipv6) }
        actions = { classify; }
        size = RULES;
    }

    apply {
        md.excess = hdr.work.length |-| md.mtu;
        if (hdr.ipv4.isValid()) {
            rules4.apply();
            hdr.work.traffic_class = traffic_class4.get({hdr.ipv4.traffic_class});
        } else if (hdr.ipv6.isValid()) {
            rules6.apply();
            hdr.work.traffic_class = traffic_class6.get({hdr.ipv6.traffic_class});
        }
    }
}
