// Bytes to headers and back, at egress. A user's packet is only payload here.

parser EgressFromWire(packet_in packet, out egress_headers_t hdr, out egress_state_t md,
                      out egress_intrinsic_metadata_t intrinsic) {
    state start {
        packet.extract(intrinsic);
        packet.extract(hdr.ethernet);
        packet.extract(hdr.work);
        md.replayed = 0;
        transition select(hdr.work.op) {
            OP_LOAD_TIME: page;
            OP_LOAD_SEQUENCE: page;
            default: accept;
        }
    }

    state page {
        packet.extract(hdr.page);
        transition accept;
    }
}

control EgressToWire(packet_out packet, inout egress_headers_t hdr, in egress_state_t md,
                     in egress_intrinsic_metadata_for_deparser_t deparser) {
    Checksum() outer_checksum;

    apply {
        hdr.outer4.checksum = outer_checksum.update(IPV4_SUMMED(hdr.outer4));
        packet.emit(hdr.ethernet);
        packet.emit(hdr.work);
        packet.emit(hdr.totals);
        packet.emit(hdr.outer4);
        packet.emit(hdr.outer6);
        packet.emit(hdr.udp);
        packet.emit(hdr.tango);
    }
}
