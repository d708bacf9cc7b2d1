// Where a packet goes once it is out of the tunnel. Without a next hop it stays on course for the CPU port.

control Lan(inout ingress_headers_t hdr, inout ingress_state_t md, inout PortId_t exit_port) {
    action deliver4(PortId_t port, bit<48> source, bit<48> destination) {
        exit_port = port;
        hdr.ethernet.source = source;
        hdr.ethernet.destination = destination;
        hdr.ipv4.hop_limit = hdr.ipv4.hop_limit - 1;
        md.rewritten = true;
    }
    action deliver6(PortId_t port, bit<48> source, bit<48> destination) {
        exit_port = port;
        hdr.ethernet.source = source;
        hdr.ethernet.destination = destination;
        hdr.ipv6.hop_limit = hdr.ipv6.hop_limit - 1;
    }
    action leave_to_host() {}
    table lan4 {
        key = { hdr.ipv4.destination: lpm @name("prefix"); }
        actions = { deliver4; leave_to_host; }
        const default_action = leave_to_host;
        size = 4096;
    }
    table lan6 {
        key = { hdr.ipv6.destination: lpm @name("prefix"); }
        actions = { deliver6; leave_to_host; }
        const default_action = leave_to_host;
        size = 2048;
    }

    apply {
        if (hdr.ipv4.isValid()) {
            lan4.apply();
        } else {
            lan6.apply();
        }
    }
}
