// What the monitors know of a TCP packet, and how they hash it.
#pragma once

#include "abi.h"

#include <inner.h>

#define TCP_FIN 1
#define TCP_RST 4
#define TCP_ACK 16

MAP(tunings, ARRAY, __u32, struct tuning, 1, BPF_F_MMAPABLE);

struct tcp_packet {
    // Hashes the flow, with the state of its slot.
    __u64 flow;
    // The word of the source's caps.
    live_u64 *source;
    __u32 sequence;
    __u32 payload;
    // How many packets it is on the wire.
    __u32 count;
    __u32 flags;
};

// Makes each bit depend on all. It is keyed by what it is given, and is not cryptographic.
static __always_inline __u64 mix(__u64 hash) {
    hash = (hash ^ hash >> 32) * 0xd6e8feb86659fd93;
    return hash ^ hash >> 32;
}

// A number below `limit`, from the hash's high half.
static __always_inline __u32 below(__u64 hash, __u64 limit) {
    return (hash >> 32) * limit >> 32;
}

static __always_inline __u64 key_of(const struct tcp_packet *packet, __u64 sequence) {
    return mix(stir(packet->flow, sequence));
}

// The headers say how long the packet is, as a frame may be padded. Only one of over 64 KB has no length
// there.
static __always_inline __u32 length_of(struct __sk_buff *skb, const struct inner *inner) {
    __be16 start[4] __attribute__((aligned(4))) = {};
    load(skb, ETH_HLEN, start, sizeof start);
    bool v4 = inner->flow.family == 4;
    __u32 stated = bpf_ntohs(v4 ? start[1] : start[2]);
    return !stated ? skb->len - ETH_HLEN : v4 ? stated : stated + sizeof(struct ipv6hdr);
}

static __always_inline bool read_tcp(struct __sk_buff *skb, const struct inner *inner,
                                     struct tcp_packet *packet) {
    struct {
        __be32 ports, sequence, acknowledged;
        __u8 offset, flags, window[2];
    } tcp;
    if (!load(skb, ETH_HLEN + inner->transport_offset, &tcp, sizeof tcp))
        return false;
    __u32 length = length_of(skb, inner), headers = inner->transport_offset + (tcp.offset >> 4) * 4;
    if (tcp.offset >> 4 < 5 || headers > length)
        return false;
    packet->sequence = bpf_ntohl(tcp.sequence);
    packet->payload = length - headers;
    packet->flags = tcp.flags;
    __u32 size = skb->gso_size;
    packet->count = size && packet->payload ? (packet->payload + size - 1) / size : 1;
    return true;
}
