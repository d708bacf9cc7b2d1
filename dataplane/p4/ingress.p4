// Ingress decides what a frame is and where it goes, and makes every check that needs no book.

control Ingress(inout ingress_headers_t hdr, inout ingress_state_t md, in ingress_intrinsic_metadata_t intrinsic,
                in ingress_intrinsic_metadata_from_parser_t parser_state,
                inout ingress_intrinsic_metadata_for_deparser_t deparser,
                inout ingress_intrinsic_metadata_for_tm_t traffic) {
    Gate() gate;
    Owners() owners;
    Rules() rules;
    OpenUpdate() open_update;
    Choices() choices;
    Send() send;
    Receive() receive;
    Pages() pages;
    Meter<bit<1>>(2, MeterType_t.PACKETS) message_limits;
    Counter<bit<64>, bit<8>>(OUTCOMES, CounterType_t.PACKETS) ingress_outcomes;
    bit<8> colour = 0;
    bit<1> known_session = 0;

    action take_record() {
        hdr.work.op = hdr.record.op;
        hdr.work.more = hdr.record.more;
        hdr.work.track = hdr.record.item;
        md.destination_owner = hdr.record.peer;
        md.class_index = hdr.record.item;
    }

    // A session that has no anchor yet has a sender without OWNER_PEER.
    action from_sender(bit<8> sender) {
        md.sender = sender;
        known_session = 1;
    }
    table sessions {
        key = { hdr.tango.session: exact @name("session"); }
        actions = { from_sender; }
        size = 256;
    }

    action run(bit<8> op) {
        hdr.work.op = op;
    }
    action refuse(bit<8> outcome) {
        hdr.work.outcome = outcome;
    }
    // What is malformed crosses to the host, which counts it.
    table sort_arrival {
        key = {
            md.to_host: ternary;
            md.to_edge: ternary;
            hdr.tango.kind: ternary;
            hdr.tango.flags: ternary;
            hdr.tango.class_id: ternary;
        }
        actions = { run; NoAction; }
        const default_action = NoAction;
        const entries = {
            (1, 1, KIND_DATA, 8w0 &&& 8w0xfe, 8w0 &&& 8w0xe0): run(OP_RECEIVE_DATA);
            (1, 1, KIND_PROBE, 8w0 &&& 8w0xfe, 8w0 &&& 8w0xe0): run(OP_RECEIVE_PROBE);
            (1, 1, KIND_UPDATE, 0, 0): run(OP_UPDATE);
            (1, 1, KIND_CONTROL, _, _): run(OP_MESSAGE);
            (1, 1, ANY_HANDSHAKE, _, _): run(OP_MESSAGE);
        }
    }
    // The host's kernel announces itself on the CPU interface as on any other.
    action ignore() {
        deparser.drop_ctl = 1;
    }
    // What would draw an ICMP error or needs fragmenting crosses to the host, and may come back by the CPU port.
    table sort_departure {
        key = {
            md.port.role: ternary;
            md.to_host: ternary;
            md.destination_owner: ternary;
            md.irregular: ternary;
            md.excess: ternary;
            hdr.ethernet.destination: ternary;
        }
        actions = { run; refuse; ignore; NoAction; }
        const default_action = NoAction;
        const entries = {
            (ROLE_LAN, 1, OWNER_PEER &&& OWNER_PEER, 0, 0, _): run(OP_SEND_DATA);
            (ROLE_CPU, _, OWNER_PEER &&& OWNER_PEER, _, 0, _): run(OP_SEND_DATA);
            (ROLE_CPU, _, OWNER_PEER &&& OWNER_PEER, _, _, _): refuse(DROP_TOO_BIG);
            (ROLE_CPU, _, _, _, _, MULTICAST &&& MULTICAST): ignore();
            (ROLE_CPU, _, _, _, _, _): refuse(DROP_NO_PEER);
        }
    }

    // The name of this action is the pipeline's version, which the driver checks.
    action version_1(PortId_t port, bit<48> address) {
        traffic.ucast_egress_port = port;
        hdr.ethernet.destination = address;
    }
    // The CPU port, or the recirculation port while records remain.
    table exits {
        key = { hdr.work.more: exact @name("more"); }
        actions = { version_1; }
        size = 2;
    }

    action skip_egress() {
        hdr.work.setInvalid();
        traffic.bypass_egress = 1;
    }

    apply {
        gate.apply(hdr, md, parser_state.global_tstamp);
        if (hdr.record.isValid()) {
            take_record();
        } else {
            owners.apply(hdr, md, intrinsic.ingress_port);
            rules.apply(hdr, md);
            if (hdr.tango.isValid()) {
                sessions.apply();
                sort_arrival.apply();
                if (hdr.tango.kind == KIND_UPDATE) {
                    open_update.apply(hdr, md);
                }
            } else {
                sort_departure.apply();
            }
        }
        choices.apply(hdr, md);

        if (hdr.work.op != OP_CROSS) {
            exits.apply();
        } else if (md.port.role != 0) {
            traffic.ucast_egress_port = md.port.across[8:0];
        }
        if (IS(hdr.work.op, FAMILY_SEND)) {
            send.apply(hdr, md, traffic.ucast_egress_port);
        } else if (IS(hdr.work.op, FAMILY_RECEIVE)) {
            receive.apply(hdr, md, traffic.ucast_egress_port);
        } else if (hdr.work.op == OP_MESSAGE || hdr.work.op == OP_UPDATE) {
            colour = message_limits.execute(known_session);
            if (colour != 0) {
                refuse(DROP_RATE_LIMITED);
            }
        }
        if ((hdr.work.op & (FAMILY_SEND | FAMILY_RECEIVE)) != 0) {
            pages.apply(hdr.work, md);
        }

        ingress_outcomes.count(hdr.work.outcome);
        if (IS(hdr.work.outcome, DROPS)) {
            deparser.drop_ctl = 1;
        } else if ((hdr.work.op & (FAMILY_SEND | FAMILY_RECEIVE | FAMILY_RECORD)) == 0) {
            skip_egress();
        }
    }
}
