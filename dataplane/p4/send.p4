// The way out, up to the number. Egress signs and encapsulates.

#define ANY_PEER OWNER_PEER &&& OWNER_PEER

control Send(inout ingress_headers_t hdr, inout ingress_state_t md, inout PortId_t exit_port, inout bit<3> drop) {
    action start() {
        hdr.work.op = OP_SEND_DATA;
    }
    action refuse(bit<8> outcome) {
        hdr.work.op = OP_CROSS;
        hdr.work.outcome = outcome;
    }
    // The host's kernel announces itself on the CPU interface as on any other.
    action ignore() {
        drop = 1;
    }
    // What would draw an ICMP error or needs fragmenting crosses to the host, and may come back by the CPU port.
    table sort {
        key = {
            hdr.work.op: ternary;
            md.port.role: ternary;
            md.to_host: ternary;
            md.destination_owner: ternary;
            md.irregular: ternary;
            md.excess: ternary;
            md.gate_opened: ternary;
            md.gate_shut: ternary;
            md.source_owner: ternary;
            hdr.ethernet.destination[40:40]: ternary;
        }
        actions = { start; refuse; ignore; NoAction; }
        const default_action = NoAction;
        const entries = {
            (OP_SEND_PROBE, _, _, _, _, _, 1, 0, _, _): NoAction();
            (OP_SEND_PROBE, _, _, _, _, _, _, _, _, _): refuse(DROP_GATE_SHUT);
            (OP_CROSS, ROLE_LAN, 1, ANY_PEER, 0, 0, 1, 0, OWNER_EDGE, _): start();
            (OP_CROSS, ROLE_LAN, 1, ANY_PEER, 0, 0, 1, 0, _, _): refuse(DROP_FOREIGN_SOURCE);
            (OP_CROSS, ROLE_LAN, 1, ANY_PEER, 0, 0, _, _, _, _): refuse(DROP_GATE_SHUT);
            (OP_CROSS, ROLE_CPU, _, ANY_PEER, _, 0, 1, 0, OWNER_EDGE, _): start();
            (OP_CROSS, ROLE_CPU, _, ANY_PEER, _, 0, 1, 0, _, _): refuse(DROP_FOREIGN_SOURCE);
            (OP_CROSS, ROLE_CPU, _, ANY_PEER, _, 0, _, _, _, _): refuse(DROP_GATE_SHUT);
            (OP_CROSS, ROLE_CPU, _, ANY_PEER, _, _, _, _, _, _): refuse(DROP_TOO_BIG);
            (OP_CROSS, ROLE_CPU, _, _, _, _, _, _, _, 1): ignore();
            (OP_CROSS, ROLE_CPU, _, _, _, _, _, _, _, _): refuse(DROP_NO_PEER);
        }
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
        hdr.work.class_id = md.class_index & 31;
    }
    // A peer's last entry takes the data of its paths that are missing or not usable.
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
        sort.apply();
        if (IS(hdr.work.op, FAMILY_SEND)) {
            lanes.apply();
        }
        // The number comes last of what can fail, so that a refusal here is no loss there.
        if (IS(hdr.work.op, FAMILY_SEND)) {
            if (md.lease_ended == 0) {
                hdr.work.number = take.execute(hdr.work.track);
            } else {
                md.end = 0;
            }
        }
    }
}
