// Ingress decides what a frame is and where it goes, and makes every check that needs no book.

control Ingress(inout ingress_headers_t hdr, inout ingress_state_t md, in ingress_intrinsic_metadata_t intrinsic,
                in ingress_intrinsic_metadata_from_parser_t parser_state,
                inout ingress_intrinsic_metadata_for_deparser_t deparser,
                inout ingress_intrinsic_metadata_for_tm_t traffic) {
    Gate() gate;
    Owners() owners;
    Classes() classes;
    Choices() choices;
    Send() send;
    Receive() receive;
    Lan() lan;
    Pages() pages;
    Meter<bit<1>>(2, MeterType_t.PACKETS) message_limits;
    Counter<bit<64>, bit<8>>(OUTCOMES, CounterType_t.PACKETS) ingress_outcomes;
    bit<8> colour;

    // A session that has no anchor yet has a sender without OWNER_PEER.
    action from_sender(bit<8> sender) {
        md.sender = sender;
        md.known_session = 1;
    }
    table sessions {
        key = { hdr.tango.session: exact @name("session"); }
        actions = { from_sender; }
        size = 256;
    }

    action run(bit<8> op) {
        hdr.work.op = op;
    }
    action conclude(bit<8> outcome) {
        hdr.work.outcome = outcome;
    }
    // What is malformed crosses to the host, which counts it.
    table sort_arrival {
        key = {
            md.to_host: ternary;
            md.to_edge: ternary;
            hdr.tango.isValid(): ternary;
            hdr.tango.kind: ternary;
            hdr.tango.flags: ternary;
            hdr.tango.class_id: ternary;
        }
        actions = { run; NoAction; }
        const default_action = NoAction;
        const entries = {
            (1, 1, true, KIND_DATA, 8w0 &&& 8w0xfe, 8w0 &&& 8w0xe0): run(OP_RECEIVE_DATA);
            (1, 1, true, KIND_PROBE, 8w0 &&& 8w0xfe, 8w0 &&& 8w0xe0): run(OP_RECEIVE_PROBE);
            (1, 1, true, KIND_UPDATE, 0, 0): run(OP_UPDATE);
            (1, 1, true, KIND_CONTROL, _, _): run(OP_MESSAGE);
            (1, 1, true, ANY_HANDSHAKE, _, _): run(OP_MESSAGE);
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

    action forward4() {
        hdr.ipv4.hop_limit = hdr.ipv4.hop_limit - 1;
        md.rewritten = true;
    }
    action forward6() {
        hdr.ipv6.hop_limit = hdr.ipv6.hop_limit - 1;
    }
    action unwrap(bit<16> ethertype) {
        hdr.ethernet.ethertype = ethertype;
        hdr.outer4.setInvalid();
        hdr.outer6.setInvalid();
        hdr.udp.setInvalid();
        hdr.tango.setInvalid();
    }
    action cross() {
        traffic.ucast_egress_port = md.port.across;
    }
    // The host has already counted its own hop in what it sends by the CPU port.
    table reframe {
        key = {
            hdr.work.op: ternary;
            md.port.role: ternary;
            hdr.ipv4.isValid(): ternary;
        }
        actions = { forward4; forward6; unwrap; cross; NoAction; }
        const entries = {
            (_, 0, _): NoAction();
            (OP_CROSS, _, _): cross();
            (OP_SEND_DATA, ROLE_LAN, true): forward4();
            (OP_SEND_DATA, ROLE_LAN, false): forward6();
            (ANY_RECEIVE, _, true): unwrap(ETHERTYPE_IPV4);
            (ANY_RECEIVE, _, false): unwrap(ETHERTYPE_IPV6);
        }
    }

    // An update whose pad is not on the chip is left to the host.
    table judge_message {
        key = {
            md.has_pad: ternary;
            md.has_class: ternary;
            md.has_path: ternary;
            colour: ternary;
        }
        actions = { conclude; NoAction; }
        const entries = {
            (1, 1, 1, 0): conclude(RECEIVED_UPDATE_ON_CHIP);
            (0, _, _, 0): NoAction();
            (1, _, _, 0): conclude(DROP_BAD_UPDATE);
            (_, _, _, _): conclude(DROP_RATE_LIMITED);
        }
    }

    action skip_egress() {
        hdr.work.setInvalid();
        traffic.bypass_egress = 1;
    }

    // The chip finishes a branch before it starts on what follows, so there are many short ones and few long.
    apply {
        gate.apply(hdr, md, parser_state.global_tstamp);
        owners.apply(hdr, md, intrinsic.ingress_port);
        sessions.apply();
        sort_arrival.apply();
        classes.apply(hdr, md);
        choices.apply(hdr, md);
        if (hdr.work.op != OP_CROSS) {
            exits.apply();
        }
        if (IS(hdr.work.op, FAMILY_RECEIVE)) {
            receive.apply(hdr, md);
        } else if (IS(hdr.work.op, FAMILY_MESSAGE)) {
            colour = message_limits.execute(md.known_session);
            judge_message.apply();
        } else {
            send.apply(hdr, md, traffic.ucast_egress_port, deparser.drop_ctl);
        }
        reframe.apply();
        if (hdr.work.op == OP_RECEIVE_DATA && md.irregular == 0) {
            lan.apply(hdr, md, traffic.ucast_egress_port);
        }
        if (IS(hdr.work.op, FAMILY_SEND)) {
            if (hdr.work.number == md.end) {
                conclude(DROP_LEASE_END);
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
