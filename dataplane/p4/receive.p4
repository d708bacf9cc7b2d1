// The way in, but for the signatures and the replay window, which egress checks.

#define ECN_CE 8w3 &&& 8w3
#define ECN_ECT1 8w1 &&& 8w3
#define ECN_ECT0 8w2 &&& 8w3
#define ECN_NONE 8w0 &&& 8w3

control Receive(inout ingress_headers_t hdr, inout ingress_state_t md) {
    bit<32> shortfall;
    bit<8> mismatch;
    bit<8> outer_class;
    Hash<bit<8>>(HashAlgorithm_t.IDENTITY) outer_class4;
    Hash<bit<8>>(HashAlgorithm_t.IDENTITY) outer_class6;

    // `lead` is the anchor plus the bias of an age. Another gateway has received the numbers below `floor`.
    action open_volume(bit<8> track, bit<8> slot_shift, bit<32> salt, bit<32> ring_mask, bit<32> lead,
                       bit<32> floor) {
        hdr.work.track = track;
        hdr.work.age = md.ticks + lead;
        md.slot_shift = slot_shift;
        md.salt = salt;
        md.ring_mask = ring_mask;
        md.has_volume = 1;
        shortfall = floor;
    }
    table volumes {
        key = {
            hdr.tango.session: exact @name("session");
            hdr.tango.era: exact @name("era");
            hdr.tango.path: exact @name("path");
        }
        actions = { open_volume; }
        size = 1024;
    }

    action compare() {
        hdr.work.stamp = hdr.tango.stamp;
        hdr.work.number = hdr.tango.number;
        hdr.work.signature = hdr.tango.tag_high;
        hdr.work.age = hdr.work.age - hdr.tango.stamp;
        shortfall = shortfall |-| hdr.tango.number;
    }

    action claim(bit<8> sequence_bit) {
        hdr.work.claimed_bit = sequence_bit;
    }
    table read_claim {
        key = { hdr.tango.tag_low: ternary; }
        actions = { claim; }
        const entries = {
            0: claim(0);
            1: claim(1);
            _: claim(2);
        }
    }

    action refuse(bit<8> outcome) {
        hdr.work.outcome = outcome;
    }
    // A match can't ask for "not zero", so each test passes on the lines above the one that refuses.
    table admit {
        key = {
            md.gate_opened: ternary;
            md.gate_shut: ternary;
            md.sender: ternary;
            hdr.tango.flags: ternary;
            md.has_volume: ternary;
            hdr.work.age: ternary;
            shortfall: ternary;
        }
        actions = { refuse; NoAction; }
        const entries = {
            (_, _, OWNER_NOBODY, _, _, _, _): refuse(DROP_UNKNOWN_SESSION);
            (0, _, _, _, _, _, _): refuse(DROP_GATE_SHUT);
            (_, 1, _, _, _, _, _): refuse(DROP_GATE_SHUT);
            (_, _, _, 0, _, _, _): refuse(DROP_WRONG_SIGNING);
            (_, _, 8w0 &&& OWNER_PEER, _, _, _, _): refuse(DROP_NO_ANCHOR);
            (_, _, _, _, 0, _, _): refuse(DROP_BOOK_DRY);
            (_, _, _, _, _, 32w0 &&& 32w0xffe00000, 0): NoAction();
            (_, _, _, _, _, 32w0 &&& 32w0xffe00000, _): refuse(DROP_REPLAYED);
            (_, _, _, _, _, 32w0 &&& 32w0x80000000, _): refuse(DROP_LATE);
            (_, _, _, _, _, _, _): refuse(DROP_EARLY);
        }
    }

    action mark4(bit<2> ecn) {
        hdr.ipv4.traffic_class[1:0] = ecn;
        md.rewritten = true;
    }
    action mark6(bit<2> ecn) {
        hdr.ipv6.traffic_class[1:0] = ecn;
    }
    // The inner addresses, and then ECN by RFC 6040. The chip can't mend the checksum of a header with options.
    table check_inner {
        key = {
            hdr.ipv4.isValid(): ternary;
            hdr.ipv6.isValid(): ternary;
            mismatch: ternary;
            md.destination_owner: ternary;
            md.irregular: ternary;
            outer_class: ternary;
            hdr.work.traffic_class: ternary;
        }
        actions = { refuse; mark4; mark6; NoAction; }
        const entries = {
            (false, false, _, _, _, _, _): refuse(DROP_BAD_INNER);
            (_, _, 0, OWNER_EDGE, _, ECN_CE, ECN_NONE): refuse(DROP_CONGESTION);
            (_, _, 0, OWNER_EDGE, 1, ECN_CE, _): refuse(DROP_CONGESTION);
            (true, _, 0, OWNER_EDGE, 0, ECN_CE, _): mark4(3);
            (_, true, 0, OWNER_EDGE, 0, ECN_CE, _): mark6(3);
            (true, _, 0, OWNER_EDGE, 0, ECN_ECT1, ECN_ECT0): mark4(1);
            (_, true, 0, OWNER_EDGE, 0, ECN_ECT1, ECN_ECT0): mark6(1);
            (_, _, 0, OWNER_EDGE, _, _, _): NoAction();
            (_, _, 0, _, _, _, _): refuse(DROP_INNER_DESTINATION);
            (_, _, _, _, _, _, _): refuse(DROP_INNER_SOURCE);
        }
    }

    apply {
        read_claim.apply();
        if (hdr.outer4.isValid()) {
            outer_class = outer_class4.get({hdr.outer4.traffic_class});
        } else {
            outer_class = outer_class6.get({hdr.outer6.traffic_class});
        }
        mismatch = md.source_owner ^ md.sender;
        volumes.apply();
        if (hdr.work.op == OP_RECEIVE_DATA) {
            check_inner.apply();
        }
        compare();
        admit.apply();
    }
}
