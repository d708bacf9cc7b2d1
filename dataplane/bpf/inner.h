// Reads a user's packet.
#pragma once

#include "frame.h"

#include <linux/in.h>
#include <linux/ip.h>
#include <linux/ipv6.h>

#define IP_DONT_FRAGMENT 0x4000
#define IP_MORE_FRAGMENTS 0x2000
#define IP_FRAGMENT_OFFSET 0x1fff
#define MAX_EXTENSION_HEADERS 6
#define TCP_SYN 2

struct inner {
    struct flow flow;
    // From the start of the IP header.
    __u32 transport_offset;
    __u16 traffic_class;
    __u16 is_syn;
};

// Both return whether the packet is whole. No fragment has ports, so that all of a datagram's share a path.
static __always_inline bool read_ipv4(const struct iphdr *ip, struct inner *inner) {
    inner->flow.source[0] = ip->saddr;
    inner->flow.destination[0] = ip->daddr;
    inner->flow.protocol = ip->protocol;
    inner->traffic_class = ip->tos;
    inner->transport_offset = ip->ihl * 4;
    return !(ip->frag_off & bpf_htons(IP_MORE_FRAGMENTS | IP_FRAGMENT_OFFSET));
}

static __always_inline __u8 traffic_class_of(const struct ipv6hdr *ip) {
    return ip->priority << 4 | ip->flow_lbl[0] >> 4;
}

static __always_inline bool read_ipv6(struct __sk_buff *skb, __u32 offset, const struct ipv6hdr *ip,
                                      struct inner *inner) {
    __builtin_memcpy(inner->flow.source, &ip->saddr, 16);
    __builtin_memcpy(inner->flow.destination, &ip->daddr, 16);
    inner->flow.protocol = ip->nexthdr;
    inner->traffic_class = traffic_class_of(ip);
    inner->transport_offset = sizeof *ip;
    for (int count = 0; count < MAX_EXTENSION_HEADERS; count++) {
        __u8 type = inner->flow.protocol;
        if (type != IPPROTO_HOPOPTS && type != IPPROTO_ROUTING && type != IPPROTO_DSTOPTS &&
            type != IPPROTO_FRAGMENT)
            return true;
        struct ipv6_opt_hdr extension;
        if (bpf_skb_load_bytes(skb, offset + inner->transport_offset, &extension, sizeof extension))
            return false;
        inner->flow.protocol = extension.nexthdr;
        if (type == IPPROTO_FRAGMENT)
            return false;
        inner->transport_offset += (extension.hdrlen + 1) * 8;
    }
    return false;
}

static __always_inline void read_ports(struct __sk_buff *skb, __u32 offset, struct inner *inner) {
    struct {
        __be16 source, destination;
        __u8 between[9], tcp_flags, rest[2];
    } start __attribute__((aligned(4)));
    switch (inner->flow.protocol) {
    case IPPROTO_TCP:
        if (!load(skb, offset, &start, sizeof start))
            return;
        inner->is_syn = start.tcp_flags & TCP_SYN;
        break;
    case IPPROTO_UDP:
    case IPPROTO_UDPLITE:
    case IPPROTO_SCTP:
    case IPPROTO_DCCP:
        if (!load(skb, offset, &start, 4))
            return;
        break;
    default:
        return;
    }
    inner->flow.source_port = bpf_ntohs(start.source);
    inner->flow.destination_port = bpf_ntohs(start.destination);
    inner->flow.has_ports = 1;
}

// Reads the packet of `length` bytes at `offset`.
static __always_inline int read_inner(struct __sk_buff *skb, __u32 offset, __u32 length,
                                      struct inner *inner) {
    union {
        struct iphdr v4;
        struct ipv6hdr v6;
    } ip __attribute__((aligned(8)));
    if (length < sizeof ip.v4)
        return DROP_BAD_INNER;
    *inner = (struct inner){};
    if (!load(skb, offset, &ip, sizeof ip.v4))
        return DROP_BAD_INNER;

    bool whole;
    if (ip.v4.version == 4 && ip.v4.ihl >= 5)
        whole = read_ipv4(&ip.v4, inner);
    else if (ip.v4.version == 6 && length >= sizeof ip.v6 && load(skb, offset, &ip, sizeof ip.v6))
        whole = read_ipv6(skb, offset, &ip.v6, inner);
    else
        return DROP_BAD_INNER;
    inner->flow.family = ip.v4.version;
    inner->flow.dscp = inner->traffic_class >> 2;
    if (whole)
        read_ports(skb, offset + inner->transport_offset, inner);
    return PROCEED;
}
