// Egress holds the books and the totals, for both directions, and has the last word on a packet.

control Egress(inout egress_headers_t hdr, inout egress_state_t md, in egress_intrinsic_metadata_t intrinsic,
               in egress_intrinsic_metadata_from_parser_t parser_state,
               inout egress_intrinsic_metadata_for_deparser_t deparser,
               inout egress_intrinsic_metadata_for_output_port_t port) {
    Tunnel() tunnel;
    Books() books;
    Window() window;
    Counter<bit<64>, bit<8>>(OUTCOMES, CounterType_t.PACKETS) egress_outcomes;

    action forward(bit<8> outcome) {
        hdr.work.outcome = outcome;
        hdr.work.setInvalid();
        hdr.totals.setInvalid();
    }
    action report(bit<8> outcome) {
        hdr.work.outcome = outcome;
        hdr.ethernet.ethertype = ETHERTYPE_RECORDS;
    }
    action refuse(bit<8> outcome) {
        hdr.work.outcome = outcome;
        deparser.drop_ctl = 1;
    }
    action drop() {
        deparser.drop_ctl = 1;
    }
    // Probes whose timestamps verify are reported even when refused, so that the driver can find a lost position.
    table conclude {
        key = {
            hdr.work.op: ternary;
            hdr.work.outcome: ternary;
            hdr.work.more: ternary;
            md.replayed: ternary;
        }
        actions = { forward; report; refuse; drop; }
        const default_action = drop;
        const entries = {
            (_, _, _, 1): refuse(DROP_REPLAYED);
            (OP_SEND_DATA, PROCEED, _, _): forward(SENT_DATA);
            (OP_SEND_PROBE, PROCEED, _, _): forward(SENT_PROBE);
            (OP_RECEIVE_DATA, PROCEED, _, _): forward(RECEIVED_DATA);
            (OP_RECEIVE_PROBE, PROCEED, _, _): report(RECEIVED_PROBE);
            (OP_RECEIVE_PROBE, DROP_SEQUENCE_BOOK_DRY, _, _): report(DROP_SEQUENCE_BOOK_DRY);
            (OP_RECEIVE_PROBE, DROP_BEHIND_WINDOW, _, _): report(DROP_BEHIND_WINDOW);
            (OP_LOAD_TIME &&& 8w0xfd, _, 0, _): report(SENT_BOOK_PAGE);
            (OP_LOAD_TIME &&& 8w0xfd, _, _, _): forward(SENT_BOOK_PAGE);
            (ANY_RECORD, _, 0, _): report(PROCEED);
            (ANY_RECORD, _, _, _): forward(PROCEED);
        }
    }

    apply {
        hdr.totals.setValid();
        if (IS(hdr.work.op, FAMILY_SEND)) {
            tunnel.apply(hdr);
        }
        books.apply(hdr);
        window.apply(hdr, md);
        conclude.apply();
        egress_outcomes.count(hdr.work.outcome);
    }
}
