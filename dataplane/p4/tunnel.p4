// The outer headers, and all of Tango's but the tag. The UDP checksum and the flow label are zero.

#define OUTER_HOP_LIMIT 64
#define UDP_OVERHEAD 36

control Tunnel(inout egress_headers_t hdr) {
    Hash<bit<8>>(HashAlgorithm_t.IDENTITY) traffic_class4;
    Hash<bit<8>>(HashAlgorithm_t.IDENTITY) traffic_class6;

    action wrap(bit<48> from, bit<48> to, bit<16> source_port, bit<16> destination_port, bit<24> session,
                bit<32> era, bit<8> path) {
        hdr.ethernet.source = from;
        hdr.ethernet.destination = to;
        hdr.udp.setValid();
        hdr.udp.source = source_port;
        hdr.udp.destination = destination_port;
        hdr.udp.checksum = 0;
        hdr.tango.setValid();
        hdr.tango.flags = FLAG_BOOK;
        hdr.tango.path = path;
        hdr.tango.session = session;
        hdr.tango.era = era;
    }
    action wrap4(bit<48> from, bit<48> to, bit<32> source, bit<32> destination, bit<16> source_port,
                 bit<16> destination_port, bit<24> session, bit<32> era, bit<8> path) {
        wrap(from, to, source_port, destination_port, session, era, path);
        hdr.ethernet.ethertype = ETHERTYPE_IPV4;
        hdr.outer4.setValid();
        hdr.outer4.version = 4;
        hdr.outer4.header_length = 5;
        hdr.outer4.identification = 0;
        // Don't fragment.
        hdr.outer4.flags = 1;
        hdr.outer4.fragment = 0;
        hdr.outer4.hop_limit = OUTER_HOP_LIMIT;
        hdr.outer4.protocol = PROTOCOL_UDP;
        hdr.outer4.source = source;
        hdr.outer4.destination = destination;
    }
    action wrap6(bit<48> from, bit<48> to, bit<128> source, bit<128> destination, bit<16> source_port,
                 bit<16> destination_port, bit<24> session, bit<32> era, bit<8> path) {
        wrap(from, to, source_port, destination_port, session, era, path);
        hdr.ethernet.ethertype = ETHERTYPE_IPV6;
        hdr.outer6.setValid();
        hdr.outer6.version = 6;
        hdr.outer6.flow_label = 0;
        hdr.outer6.protocol = PROTOCOL_UDP;
        hdr.outer6.hop_limit = OUTER_HOP_LIMIT;
        hdr.outer6.source = source;
        hdr.outer6.destination = destination;
    }
    action refuse() {
        hdr.work.outcome = DROP_NO_ROUTE;
    }
    table tunnels {
        key = { hdr.work.volume: exact @name("volume"); }
        actions = { wrap4; wrap6; refuse; }
        const default_action = refuse;
        size = VOLUMES;
    }

    action in_epoch(bit<8> epoch) {
        hdr.tango.epoch = epoch;
        hdr.tango.class_id = hdr.work.class_id;
        hdr.tango.stamp = hdr.work.stamp;
        hdr.tango.number = hdr.work.number;
        hdr.udp.length = hdr.work.length + UDP_OVERHEAD;
    }
    // The timestamp's high byte, for each quarter of the 73 minutes that the rest of it spans.
    table epochs {
        key = { hdr.work.stamp: ternary @name("quarter"); }
        actions = { in_epoch; refuse; }
        const default_action = refuse;
        size = 4;
    }

    // An action that uses a hash unit can't also have a constant.
    action measure4() {
        hdr.outer4.length = hdr.work.length + (UDP_OVERHEAD + 20);
    }
    action copy_class4() {
        hdr.outer4.traffic_class = traffic_class4.get({hdr.work.traffic_class});
    }
    action measure6() {
        hdr.outer6.payload_length = hdr.work.length + UDP_OVERHEAD;
    }
    action copy_class6() {
        hdr.outer6.traffic_class = traffic_class6.get({hdr.work.traffic_class});
    }

    apply {
        tunnels.apply();
        epochs.apply();
        if (hdr.work.op == OP_SEND_DATA) {
            hdr.tango.kind = KIND_DATA;
        } else {
            hdr.tango.kind = KIND_PROBE;
        }
        if (hdr.outer4.isValid()) {
            measure4();
            copy_class4();
        } else if (hdr.outer6.isValid()) {
            measure6();
            copy_class6();
        }
    }
}
