// A track's replay window and its totals.

#define TOTAL(name) \
    Register<bit<32>, bit<8>>(TRACKS, 0) name; \
    RegisterAction<bit<32>, bit<8>, bit<32>>(name) read_##name = { \
        void apply(inout bit<32> total, out bit<32> result) { result = total; } \
    };

#define ADDER(name, total_name, amount) \
    RegisterAction<bit<32>, bit<8>, bit<32>>(total_name) name = { \
        void apply(inout bit<32> total, out bit<32> result) { total = total + amount; result = total; } \
    };

control Window(inout egress_headers_t hdr, inout egress_state_t md) {
    bit<32> behind = 0;

    TOTAL(nexts)
    RegisterAction<bit<32>, bit<8>, bit<32>>(nexts) raise = {
        void apply(inout bit<32> next, out bit<32> before) {
            before = next;
            if (hdr.work.number >= next) {
                next = hdr.work.number + 1;
            }
        }
    };
    action advance() {
        hdr.totals.next = raise.execute(hdr.work.track);
    }
    action show_next() {
        hdr.totals.next = read_nexts.execute(hdr.work.track);
    }
    // A number that was taken counts even if its book was dry: that is how the driver learns where to load.
    table follow {
        key = {
            hdr.work.op: ternary;
            hdr.work.outcome: ternary;
        }
        actions = { advance; show_next; NoAction; }
        const default_action = NoAction;
        const entries = {
            (ANY_SEND, _): advance();
            (ANY_RECEIVE, PROCEED): advance();
            (_, _): show_next();
        }
    }

    // A track has a cell for each low byte of a number, which holds the label of the page that it was last seen on.
    Register<bit<32>, bit<16>>(TRACKS * 256, 0) seen;
    RegisterAction<bit<32>, bit<16>, bit<1>>(seen) swap = {
        void apply(inout bit<32> label, out bit<1> same) {
            if (label == hdr.work.sequence_label) {
                same = 1;
            } else {
                same = 0;
            }
            label = hdr.work.sequence_label;
        }
    };
    Hash<bit<16>>(HashAlgorithm_t.IDENTITY) cell;
    action mark() {
        md.replayed = swap.execute(cell.get({hdr.work.track, hdr.work.number[7:0]}));
    }
    action refuse() {
        hdr.work.outcome = DROP_BEHIND_WINDOW;
    }
    table remember {
        key = {
            hdr.work.op: ternary;
            hdr.work.outcome: ternary;
            behind: ternary;
        }
        actions = { mark; refuse; NoAction; }
        const default_action = NoAction;
        const entries = {
            (ANY_RECEIVE, PROCEED, 32w0 &&& 32w0xffffff00): mark();
            (ANY_RECEIVE, PROCEED, _): refuse();
        }
    }

    TOTAL(packets)
    ADDER(add_packet, packets, 1)
    action count_packet() {
        hdr.totals.packets = add_packet.execute(hdr.work.track);
    }
    action show_packets() {
        hdr.totals.packets = read_packets.execute(hdr.work.track);
    }
    table tally_packets {
        key = {
            hdr.work.op: ternary;
            hdr.work.outcome: ternary;
            md.replayed: ternary;
        }
        actions = { count_packet; show_packets; NoAction; }
        const default_action = NoAction;
        const entries = {
            (OP_SEND_DATA, PROCEED, _): count_packet();
            (ANY_RECEIVE, PROCEED, 0): count_packet();
            (_, _, _): show_packets();
        }
    }

    TOTAL(sums)
    ADDER(add_length, sums, (bit<32>) hdr.work.length)
    ADDER(add_age, sums, hdr.work.age)
    action sum_length() {
        hdr.totals.sum = add_length.execute(hdr.work.track);
    }
    action sum_age() {
        hdr.totals.sum = add_age.execute(hdr.work.track);
    }
    action show_sum() {
        hdr.totals.sum = read_sums.execute(hdr.work.track);
    }
    table tally_sum {
        key = {
            hdr.work.op: ternary;
            hdr.work.outcome: ternary;
            md.replayed: ternary;
        }
        actions = { sum_length; sum_age; show_sum; NoAction; }
        const default_action = NoAction;
        const entries = {
            (OP_SEND_DATA, PROCEED, _): sum_length();
            (ANY_RECEIVE, PROCEED, 0): sum_age();
            (_, _, _): show_sum();
        }
    }

    TOTAL(stragglers)
    ADDER(add_straggler, stragglers, 1)
    action count_straggler() {
        hdr.totals.stragglers = add_straggler.execute(hdr.work.track);
    }
    action show_stragglers() {
        hdr.totals.stragglers = read_stragglers.execute(hdr.work.track);
    }
    table tally_stragglers {
        key = {
            hdr.work.op: ternary;
            hdr.work.outcome: ternary;
            md.replayed: ternary;
            behind: ternary;
        }
        actions = { count_straggler; show_stragglers; NoAction; }
        const default_action = NoAction;
        const entries = {
            (_, _, _, 0): show_stragglers();
            (ANY_RECEIVE, PROCEED, 0, _): count_straggler();
            (_, _, _, _): show_stragglers();
        }
    }

    apply {
        follow.apply();
        behind = hdr.totals.next |-| hdr.work.number;
        remember.apply();
        tally_packets.apply();
        tally_sum.apply();
        tally_stragglers.apply();
    }
}
