// The edge's clock, and the deadlines past which the chip falls silent, whatever has become of its driver.

// A moment that a gate record sets and other packets compare the time with.
control Moment(in bit<32> now, in gate_h gate, in bit<32> setting, inout bit<1> reached) {
    Register<bit<32>, bit<1>>(1, 0) cell;
    RegisterAction<bit<32>, bit<1>, bit<1>>(cell) write = {
        void apply(inout bit<32> moment) {
            moment = setting;
        }
    };
    RegisterAction<bit<32>, bit<1>, bit<1>>(cell) compare = {
        void apply(inout bit<32> moment, out bit<1> result) {
            if (now >= moment) {
                result = 1;
            } else {
                result = 0;
            }
        }
    };

    apply {
        if (gate.isValid()) {
            write.execute(0);
        } else {
            reached = compare.execute(0);
        }
    }
}

// The chip's clock wraps every 78 hours. The gate has a moment of opening too, so that a wrap doesn't open it.
control Gate(inout ingress_headers_t hdr, inout ingress_state_t md, in bit<48> nanos) {
    Hash<bit<32>>(HashAlgorithm_t.IDENTITY) to_moment;
    Hash<bit<32>>(HashAlgorithm_t.IDENTITY) to_ticks;
    Moment() opens;
    Moment() shuts;
    Moment() lease_ends;
    Register<bit<32>, bit<1>>(1, 0) clock_offset;
    RegisterAction<bit<32>, bit<1>, bit<32>>(clock_offset) set_offset = {
        void apply(inout bit<32> offset) {
            offset = hdr.gate.clock_offset;
        }
    };
    RegisterAction<bit<32>, bit<1>, bit<32>>(clock_offset) get_offset = {
        void apply(inout bit<32> offset, out bit<32> result) {
            result = offset;
        }
    };
    bit<32> offset = 0;

    action read_moment() {
        hdr.work.stamp = to_moment.get({nanos[47:16]});
    }
    action read_ticks() {
        md.ticks = to_ticks.get({nanos[41:10]});
    }
    action shift_ticks() {
        md.ticks = md.ticks + offset;
    }

    apply {
        read_moment();
        if (hdr.gate.isValid()) {
            set_offset.execute(0);
        } else {
            offset = get_offset.execute(0);
        }
        read_ticks();
        opens.apply(hdr.work.stamp, hdr.gate, hdr.gate.opens, md.gate_opened);
        shuts.apply(hdr.work.stamp, hdr.gate, hdr.gate.shuts, md.gate_shut);
        lease_ends.apply(hdr.work.stamp, hdr.gate, hdr.gate.lease_ends, md.lease_ended);
        shift_ticks();
    }
}
