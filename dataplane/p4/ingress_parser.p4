// Bytes to headers and back, at ingress.

parser IngressFromWire(packet_in packet, out ingress_headers_t hdr, out ingress_state_t md,
                       out ingress_intrinsic_metadata_t intrinsic) {
    value_set<bit<16>>(1) tango_port;
    Checksum() inner_checksum;

    state start {
        packet.extract(intrinsic);
        md.port = port_metadata_unpack<port_t>(packet);
        md.bad_checksum = false;
        md.rewritten = false;
        md.to_host = 0;
        md.to_edge = 0;
        md.irregular = 0;
        md.gate_opened = 0;
        md.gate_shut = 0;
        md.lease_ended = 0;
        md.known_session = 0;
        md.has_volume = 0;
        md.has_pad = 0;
        md.has_class = 0;
        md.has_path = 0;
        md.source_owner = OWNER_NOBODY;
        md.destination_owner = OWNER_NOBODY;
        md.sender = OWNER_NOBODY;
        md.class_index = 0;
        md.slot_shift = 0;
        md.mtu = 0;
        md.excess = 0;
        md.ticks = 0;
        md.choice = 0;
        md.ceiling = 0;
        md.end = 0;
        md.salt = 0;
        md.ring_mask = 0;
        hdr.work.setValid();
        hdr.work = {0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0};
        transition select(md.port.role) {
            ROLE_LAN: from_lan;
            ROLE_WAN: from_wan;
            ROLE_CPU: from_cpu;
            default: from_host;
        }
    }

    state from_host {
        packet.extract(hdr.ethernet);
        transition accept;
    }

    state from_lan {
        packet.extract(hdr.ethernet);
        transition select(hdr.ethernet.ethertype) {
            ETHERTYPE_IPV4: ipv4;
            ETHERTYPE_IPV6: ipv6;
            default: accept;
        }
    }

    state from_cpu {
        packet.extract(hdr.ethernet);
        transition select(hdr.ethernet.ethertype) {
            ETHERTYPE_IPV4: ipv4;
            ETHERTYPE_IPV6: ipv6;
            ETHERTYPE_RECORDS: record;
            default: accept;
        }
    }

    state record {
        packet.extract(hdr.record);
        hdr.work.time_index = hdr.record.index;
        hdr.work.time_label = hdr.record.label;
        hdr.work.sequence_index = hdr.record.index;
        hdr.work.sequence_label = hdr.record.label;
        md.ceiling = hdr.record.index;
        md.choice = hdr.record.label;
        transition select(hdr.record.op) {
            OP_GATE: gate;
            OP_SEND_PROBE: probe;
            default: accept;
        }
    }

    state gate {
        packet.extract(hdr.gate);
        transition accept;
    }

    // The padding up to Ethernet's 60 bytes is no part of the probe.
    state probe {
        packet.advance(34 * 8);
        transition accept;
    }

    state from_wan {
        packet.extract(hdr.ethernet);
        transition select(hdr.ethernet.ethertype) {
            ETHERTYPE_IPV4: outer4;
            ETHERTYPE_IPV6: outer6;
            default: accept;
        }
    }

    state outer4 {
        packet.extract(hdr.outer4);
        transition select(hdr.outer4.header_length, hdr.outer4.fragment, hdr.outer4.protocol) {
            (5, 0, PROTOCOL_UDP): udp;
            default: accept;
        }
    }

    state outer6 {
        packet.extract(hdr.outer6);
        transition select(hdr.outer6.protocol) {
            PROTOCOL_UDP: udp;
            default: accept;
        }
    }

    state udp {
        packet.extract(hdr.udp);
        transition select(hdr.udp.destination) {
            tango_port: tango;
            default: accept;
        }
    }

    state tango {
        packet.extract(hdr.tango);
        transition select(hdr.tango.kind) {
            KIND_DATA: payload;
            default: accept;
        }
    }

    state payload {
        transition select(packet.lookahead<bit<4>>()) {
            4: ipv4;
            6: ipv6;
            default: accept;
        }
    }

    state ipv4 {
        packet.extract(hdr.ipv4);
        inner_checksum.add(hdr.ipv4);
        md.bad_checksum = inner_checksum.verify();
        transition select(hdr.ipv4.header_length, hdr.ipv4.fragment, hdr.ipv4.protocol) {
            (5, 0, PROTOCOL_TCP): ports;
            (5, 0, PROTOCOL_UDP): ports;
            (5, 0, PROTOCOL_DCCP): ports;
            (5, 0, PROTOCOL_SCTP): ports;
            (5, 0, PROTOCOL_UDPLITE): ports;
            default: accept;
        }
    }

    state ipv6 {
        packet.extract(hdr.ipv6);
        transition select(hdr.ipv6.protocol) {
            PROTOCOL_TCP: ports;
            PROTOCOL_UDP: ports;
            PROTOCOL_DCCP: ports;
            PROTOCOL_SCTP: ports;
            PROTOCOL_UDPLITE: ports;
            default: accept;
        }
    }

    state ports {
        packet.extract(hdr.ports);
        transition accept;
    }
}

// A record is not put back, which is how each pass takes one off.
control IngressToWire(packet_out packet, inout ingress_headers_t hdr, in ingress_state_t md,
                      in ingress_intrinsic_metadata_for_deparser_t deparser) {
    Checksum() inner_checksum;

    apply {
        if (md.rewritten) {
            hdr.ipv4.checksum = inner_checksum.update(IPV4_SUMMED(hdr.ipv4));
        }
        packet.emit(hdr.ethernet);
        packet.emit(hdr.work);
        packet.emit(hdr.outer4);
        packet.emit(hdr.outer6);
        packet.emit(hdr.udp);
        packet.emit(hdr.tango);
        packet.emit(hdr.ipv4);
        packet.emit(hdr.ipv6);
        packet.emit(hdr.ports);
    }
}
