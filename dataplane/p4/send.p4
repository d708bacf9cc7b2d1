// The way out, up to the number. Egress signs and encapsulates.

control Send(inout ingress_headers_t hdr, inout ingress_state_t md, inout PortId_t exit_port) {
    action refuse(bit<8> outcome) {
        hdr.work.outcome = outcome;
    }
    action ride(PortId_t port, bit<8> track, bit<8> volume, bit<8> slot_shift, bit<32> salt, bit<32> ring_mask,
                bit<32> numbers) {
        exit_port = port;
        hdr.work.track = track;
        hdr.work.volume = volume;
        hdr.work.stamp = md.ticks;
        md.slot_shift = slot_shift;
        md.salt = salt;
        md.ring_mask = ring_mask;
        md.end = numbers;
    }
    // One write moves a path to another session or tenure. A peer's last entry takes the data of its other paths.
    table lanes {
        key = {
            md.destination_owner: exact @name("owner");
            md.choice: ternary @name("path");
            hdr.record.isValid(): ternary @name("probe");
        }
        actions = { ride; refuse; }
        const default_action = refuse(DROP_NO_GRANT);
        size = 512;
    }

    Register<bit<32>, bit<8>>(TRACKS, 0) numbers;
    RegisterAction<bit<32>, bit<8>, bit<32>>(numbers) take = {
        void apply(inout bit<32> next, out bit<32> number) {
            number = next;
            if (next < md.end) {
                next = next + 1;
            }
        }
    };

    apply {
        if (md.gate_opened == 0 || md.gate_shut == 1) {
            refuse(DROP_GATE_SHUT);
        } else if (hdr.work.op == OP_SEND_DATA && md.source_owner != OWNER_EDGE) {
            refuse(DROP_FOREIGN_SOURCE);
        } else {
            switch (lanes.apply().action_run) {
                ride: {
                    // The number comes last of what can fail, so that a refusal here is no loss there.
                    if (md.lease_ended == 0) {
                        hdr.work.number = take.execute(hdr.work.track);
                        if (hdr.work.number == md.end) {
                            refuse(DROP_LEASE_END);
                        }
                    } else {
                        refuse(DROP_LEASE_END);
                    }
                }
            }
            hdr.work.class_id = md.class_index & 31;
            if (md.port.role == ROLE_LAN) {
                if (hdr.ipv4.isValid()) {
                    hdr.ipv4.hop_limit = hdr.ipv4.hop_limit - 1;
                    md.rewritten = true;
                } else {
                    hdr.ipv6.hop_limit = hdr.ipv6.hop_limit - 1;
                }
            }
        }
    }
}
