// The class of a packet for a peer, and the class and path that a route update names.

#define RULE_KEY(ip) \
    md.destination_owner: exact @name("owner"); \
    ip.source: ternary @name("source"); \
    ip.destination: ternary @name("destination"); \
    ip.protocol: ternary @name("protocol"); \
    ip.traffic_class: ternary @name("traffic_class"); \
    hdr.ports.isValid(): ternary @name("has_ports"); \
    hdr.ports.source: range @name("source_port"); \
    hdr.ports.destination: range @name("destination_port");

control Classes(inout ingress_headers_t hdr, inout ingress_state_t md) {
    bit<32> class_code;
    bit<32> path_code;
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

    // The driver holds the next few pads ready, each with the rank of its index, as the chip can't compare 64 bits.
    action unpad(bit<32> high, bit<32> low, bit<32> choice, bit<32> ceiling) {
        class_code = hdr.tango.tag_high ^ high;
        path_code = hdr.tango.tag_low ^ low;
        md.choice = choice;
        md.ceiling = ceiling;
        md.has_pad = 1;
    }
    table pads {
        key = {
            hdr.tango.session: exact @name("session");
            hdr.tango.era: exact @name("era");
            hdr.tango.number: exact @name("number");
        }
        actions = { unpad; }
        size = 1024;
    }

    action is_class(bit<8> class_index) {
        md.class_index = class_index;
        md.has_class = 1;
    }
    table class_codes {
        key = {
            hdr.tango.session: exact @name("session");
            class_code: exact @name("code");
        }
        actions = { is_class; }
        size = 2048;
    }

    action is_path(bit<32> path) {
        md.choice = md.choice | path;
        md.has_path = 1;
    }
    table path_codes {
        key = {
            hdr.tango.session: exact @name("session");
            path_code: exact @name("code");
        }
        actions = { is_path; }
        size = 2048;
    }

    apply {
        if (hdr.tango.isValid() && hdr.tango.kind == KIND_UPDATE) {
            pads.apply();
        }
        md.excess = hdr.work.length |-| md.mtu;
        if (hdr.ipv4.isValid()) {
            rules4.apply();
            hdr.work.traffic_class = traffic_class4.get({hdr.ipv4.traffic_class});
        } else if (hdr.ipv6.isValid()) {
            rules6.apply();
            hdr.work.traffic_class = traffic_class6.get({hdr.ipv6.traffic_class});
        } else if (md.has_pad == 1) {
            class_codes.apply();
            path_codes.apply();
        }
    }
}
