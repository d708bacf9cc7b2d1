// The headers on the wire, and what each half of the pipeline holds of a packet.

const bit<16> ETHERTYPE_IPV4 = 0x0800;
const bit<16> ETHERTYPE_IPV6 = 0x86dd;
const bit<8> PROTOCOL_TCP = 6;
const bit<8> PROTOCOL_UDP = 17;
const bit<8> PROTOCOL_DCCP = 33;
const bit<8> PROTOCOL_SCTP = 132;
const bit<8> PROTOCOL_UDPLITE = 136;

// The wire version and the kind.
const bit<8> KIND_DATA = 0x10;
const bit<8> KIND_PROBE = 0x11;
const bit<8> KIND_UPDATE = 0x12;
const bit<8> KIND_CONTROL = 0x13;
#define ANY_HANDSHAKE 8w0x14 &&& 8w0xfe
const bit<8> FLAG_BOOK = 1;

header ethernet_h {
    bit<48> destination;
    bit<48> source;
    bit<16> ethertype;
}

header ipv4_h {
    bit<4> version;
    bit<4> header_length;
    bit<8> traffic_class;
    bit<16> length;
    bit<16> identification;
    bit<2> flags;
    // The more-fragments flag and the offset.
    bit<14> fragment;
    bit<8> hop_limit;
    bit<8> protocol;
    bit<16> checksum;
    bit<32> source;
    bit<32> destination;
}

#define IPV4_SUMMED(ip) {ip.version, ip.header_length, ip.traffic_class, ip.length, ip.identification, ip.flags, \
                         ip.fragment, ip.hop_limit, ip.protocol, ip.source, ip.destination}

header ipv6_h {
    bit<4> version;
    bit<8> traffic_class;
    bit<20> flow_label;
    bit<16> payload_length;
    bit<8> protocol;
    bit<8> hop_limit;
    bit<128> source;
    bit<128> destination;
}

header udp_h {
    bit<16> source;
    bit<16> destination;
    bit<16> length;
    bit<16> checksum;
}

header ports_h {
    bit<16> source;
    bit<16> destination;
}

header tango_h {
    bit<8> kind;
    bit<8> flags;
    bit<8> path;
    bit<8> class_id;
    bit<24> session;
    // The timestamp's high byte.
    bit<8> epoch;
    bit<32> stamp;
    bit<32> era;
    bit<32> number;
    bit<32> tag_high;
    bit<32> tag_low;
}

// A packet from the WAN starts in the outer headers, and any other in the inner ones.
struct ingress_headers_t {
    ethernet_h ethernet;
    work_h work;
    record_h record;
    gate_h gate;
    ipv4_h outer4;
    ipv6_h outer6;
    udp_h udp;
    tango_h tango;
    ipv4_h ipv4;
    ipv6_h ipv6;
    ports_h ports;
}

struct port_t {
    bit<8> role;
    // The port to which it passes what isn't Tango's.
    PortId_t across;
}

struct ingress_state_t {
    port_t port;
    bool bad_checksum;
    bool rewritten;
    // Addressed to the host's interface behind this port, and to one of the edge's outer addresses.
    bit<1> to_host;
    bit<1> to_edge;
    // Only the kernel can forward it.
    bit<1> irregular;
    bit<1> gate_opened;
    bit<1> gate_shut;
    bit<1> lease_ended;
    bit<1> known_session;
    bit<1> has_volume;
    bit<1> has_pad;
    bit<1> has_class;
    bit<1> has_path;
    bit<8> source_owner;
    bit<8> destination_owner;
    // The session's peer.
    bit<8> sender;
    // The peer's seat times 32, plus the class.
    bit<8> class_index;
    bit<8> slot_shift;
    bit<16> mtu;
    // Bytes over the MTU.
    bit<16> excess;
    // The edge's clock.
    bit<32> ticks;
    bit<32> choice;
    bit<32> ceiling;
    // The lease's count of numbers.
    bit<32> end;
    bit<32> salt;
    bit<32> ring_mask;
}

struct egress_headers_t {
    ethernet_h ethernet;
    work_h work;
    page_h page;
    totals_h totals;
    ipv4_h outer4;
    ipv6_h outer6;
    udp_h udp;
    tango_h tango;
}

struct egress_state_t {
    bit<1> replayed;
}
