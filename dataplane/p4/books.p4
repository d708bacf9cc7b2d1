// The signature books.
//
// One pass writes a page's words and its label. Packets go through every stage in the same order, so a reader finds
// the old page under the old label or the new under the new, and never a page that is being written.

typedef bit<PAGE_INDEX_BITS> page_index_t;

struct pair_t {
    bit<32> even;
    bit<32> odd;
}

// Two of the four words of every page. A stateful unit holds 64 bits in a cell and gives out 32.
control Half(in bit<8> op, in page_index_t index, in bit<2> which, in bit<32> even, in bit<32> odd,
             inout bit<32> word)(bit<8> load_op, bit<2> even_place, bit<2> odd_place) {
    Register<pair_t, page_index_t>(PAGES) words;
    RegisterAction<pair_t, page_index_t, bit<32>>(words) write = {
        void apply(inout pair_t pair) {
            pair.even = even;
            pair.odd = odd;
        }
    };
    RegisterAction<pair_t, page_index_t, bit<32>>(words) first = {
        void apply(inout pair_t pair, out bit<32> result) {
            result = pair.even;
        }
    };
    RegisterAction<pair_t, page_index_t, bit<32>>(words) second = {
        void apply(inout pair_t pair, out bit<32> result) {
            result = pair.odd;
        }
    };

    action load() {
        write.execute(index);
    }
    action read_even() {
        word = first.execute(index);
    }
    action read_odd() {
        word = second.execute(index);
    }
    table access {
        key = {
            op: ternary;
            which: ternary;
        }
        actions = { load; read_even; read_odd; NoAction; }
        const default_action = NoAction;
        const entries = {
            (load_op, _): load();
            (_, even_place): read_even();
            (_, odd_place): read_odd();
        }
    }

    apply {
        access.apply();
    }
}

control Book(in bit<8> op, in page_index_t index, in bit<32> label, in bit<2> which, in page_h page,
             inout bit<32> word, inout bit<1> loaded)(bit<8> load_op) {
    Half(load_op, 0, 1) low;
    Half(load_op, 2, 3) high;
    Register<bit<32>, page_index_t>(PAGES, 0) labels;
    RegisterAction<bit<32>, page_index_t, bit<1>>(labels) write = {
        void apply(inout bit<32> held) {
            held = label;
        }
    };
    RegisterAction<bit<32>, page_index_t, bit<1>>(labels) compare = {
        void apply(inout bit<32> held, out bit<1> same) {
            if (held == label) {
                same = 1;
            } else {
                same = 0;
            }
        }
    };

    action load() {
        write.execute(index);
    }
    action check() {
        loaded = compare.execute(index);
    }
    table access {
        key = { op: ternary; }
        actions = { load; check; NoAction; }
        const default_action = NoAction;
        const entries = {
            load_op: load();
            _: check();
        }
    }

    apply {
        low.apply(op, index, which, page.word0, page.word1, word);
        access.apply();
        high.apply(op, index, which, page.word2, page.word3, word);
    }
}

#define BIT_ENTRY(n) n &&& 31: pick(32w1 << n);
#define BIT_ENTRIES(a, b, c, d) BIT_ENTRY(a) BIT_ENTRY(b) BIT_ENTRY(c) BIT_ENTRY(d)

// Signs what is sent, and verifies what is received.
control Books(inout egress_headers_t hdr) {
    Book(OP_LOAD_TIME) time;
    Book(OP_LOAD_SEQUENCE) sequence;
    bit<32> time_word = 0;
    bit<32> sequence_word = 0;
    bit<32> mask = 0;
    bit<1> time_loaded = 0;
    bit<1> sequence_loaded = 0;

    action pick(bit<32> one_bit) {
        mask = one_bit;
    }
    table find_bit {
        key = { hdr.work.number: ternary; }
        actions = { pick; }
        const entries = {
            BIT_ENTRIES(0, 1, 2, 3) BIT_ENTRIES(4, 5, 6, 7) BIT_ENTRIES(8, 9, 10, 11) BIT_ENTRIES(12, 13, 14, 15)
            BIT_ENTRIES(16, 17, 18, 19) BIT_ENTRIES(20, 21, 22, 23) BIT_ENTRIES(24, 25, 26, 27)
            BIT_ENTRIES(28, 29, 30, 31)
        }
    }

    action reduce() {
        time_word = time_word ^ hdr.work.signature;
        sequence_word = sequence_word & mask;
    }

    action sign(bit<32> sequence_bit) {
        hdr.tango.tag_high = time_word;
        hdr.tango.tag_low = sequence_bit;
    }
    action refuse(bit<8> outcome) {
        hdr.work.outcome = outcome;
    }
    table judge {
        key = {
            hdr.work.op: ternary;
            time_loaded: ternary;
            time_word: ternary;
            sequence_loaded: ternary;
            sequence_word: ternary;
            hdr.work.claimed_bit: ternary;
        }
        actions = { sign; refuse; NoAction; }
        const entries = {
            (ANY_RECORD, _, _, _, _, _): NoAction();
            (ANY_SEND, 1, _, 1, 0, _): sign(0);
            (ANY_SEND, 1, _, 1, _, _): sign(1);
            (ANY_RECEIVE, 1, 0, 1, 0, 0): NoAction();
            (ANY_RECEIVE, 1, 0, 1, 0, _): refuse(DROP_BAD_SEQUENCE_SIGNATURE);
            (ANY_RECEIVE, 1, 0, 1, _, 1): NoAction();
            (ANY_RECEIVE, 1, 0, 1, _, _): refuse(DROP_BAD_SEQUENCE_SIGNATURE);
            (ANY_RECEIVE, 1, 0, 0, _, _): refuse(DROP_SEQUENCE_BOOK_DRY);
            (ANY_RECEIVE, 1, _, _, _, _): refuse(DROP_BAD_TIME_SIGNATURE);
            (_, _, _, _, _, _): refuse(DROP_BOOK_DRY);
        }
    }

    apply {
        find_bit.apply();
        time.apply(hdr.work.op, hdr.work.time_index[PAGE_INDEX_BITS - 1:0], hdr.work.time_label,
                   hdr.work.time_word[1:0], hdr.page, time_word, time_loaded);
        sequence.apply(hdr.work.op, hdr.work.sequence_index[PAGE_INDEX_BITS - 1:0], hdr.work.sequence_label,
                       hdr.work.number[6:5], hdr.page, sequence_word, sequence_loaded);
        reduce();
        judge.apply();
    }
}
