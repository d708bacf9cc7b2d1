// Whose a packet's addresses are, or what a record is about.

#define LAST_HOP 8w0 &&& 8w0xfe

control Owners(inout ingress_headers_t hdr, inout ingress_state_t md, in PortId_t port) {
    action to_host() {
        md.to_host = 1;
    }
    // A standby's switch also sees frames for the active, when the segment floods them.
    table stations {
        key = {
            port: exact @name("port");
            hdr.ethernet.destination: exact @name("address");
        }
        actions = { to_host; }
        size = 16;
    }

    action to_edge() {
        md.to_edge = 1;
    }
    table addresses4 {
        key = { hdr.outer4.destination: exact @name("address"); }
        actions = { to_edge; }
        size = 256;
    }
    table addresses6 {
        key = { hdr.outer6.destination: exact @name("address"); }
        actions = { to_edge; }
        size = 256;
    }

    action from_owner(bit<8> owner) {
        md.source_owner = owner;
    }
    table sources4 {
        key = { hdr.ipv4.source: lpm @name("prefix"); }
        actions = { from_owner; }
        size = PREFIXES;
    }
    table sources6 {
        key = { hdr.ipv6.source: lpm @name("prefix"); }
        actions = { from_owner; }
        size = PREFIXES;
    }

    // A peer with no usable path is nobody here, so that its traffic is left to the kernel.
    action to_owner(bit<8> owner, bit<8> default_class, bit<16> mtu) {
        md.destination_owner = owner;
        md.class_index = default_class;
        md.mtu = mtu;
    }
    table destinations4 {
        key = { hdr.ipv4.destination: lpm @name("prefix"); }
        actions = { to_owner; }
        size = PREFIXES;
    }
    table destinations6 {
        key = { hdr.ipv6.destination: lpm @name("prefix"); }
        actions = { to_owner; }
        size = PREFIXES;
    }

    action take_record() {
        hdr.work.op = hdr.record.op;
        hdr.work.more = hdr.record.more;
        hdr.work.track = hdr.record.item;
        md.destination_owner = hdr.record.peer;
        md.class_index = hdr.record.item;
    }

    action leave_to_kernel() {
        md.irregular = 1;
    }
    table find_irregular {
        key = {
            hdr.ipv4.isValid(): ternary;
            hdr.ipv4.hop_limit: ternary;
            hdr.ipv4.header_length: ternary;
            md.bad_checksum: ternary;
            hdr.ipv6.hop_limit: ternary;
        }
        actions = { leave_to_kernel; NoAction; }
        const entries = {
            (true, LAST_HOP, _, _, _): leave_to_kernel();
            (true, _, 5, false, _): NoAction();
            (true, _, _, _, _): leave_to_kernel();
            (false, _, _, _, LAST_HOP): leave_to_kernel();
        }
    }

    apply {
        stations.apply();
        find_irregular.apply();
        if (hdr.outer4.isValid()) {
            addresses4.apply();
        } else if (hdr.outer6.isValid()) {
            addresses6.apply();
        }
        if (hdr.ipv4.isValid()) {
            sources4.apply();
            destinations4.apply();
            hdr.work.length = hdr.ipv4.length;
        } else if (hdr.ipv6.isValid()) {
            sources6.apply();
            destinations6.apply();
            hdr.work.length = hdr.ipv6.payload_length + 40;
        } else if (hdr.record.isValid()) {
            take_record();
        }
    }
}
