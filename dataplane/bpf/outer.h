// The outer IP and UDP headers.
#pragma once

#include "header.h"
#include "inner.h"
#include "outcome.h"

#include <linux/udp.h>

#define OUTER_TTL 64
#define FAMILY_DIFFERENCE 20

struct outer4 {
    struct iphdr ip;
    struct udphdr udp;
};

struct outer6 {
    struct ipv6hdr ip;
    struct udphdr udp;
};

// What the receiver keeps of them.
struct outer {
    struct address destination;
    // Stands for the source address.
    __u32 source_hash;
    __u32 traffic_class;
    // Of the UDP payload.
    __u32 length;
};

static __always_inline __u32 outer_length(__u32 family) {
    return family == 4 ? sizeof(struct outer4) : sizeof(struct outer6);
}

// Adds `growth` bytes behind the Ethernet header, or removes them, and tells the kernel of the new family.
// Only bpf_skb_change_proto does that for every packet, and it adds or removes 20 bytes of its own.
static __always_inline bool reframe(struct __sk_buff *skb, __u32 from, __u32 to, __s32 growth) {
    if (from == to)
        return !bpf_skb_adjust_room(skb, growth, BPF_ADJ_ROOM_MAC, 0);
    __s32 rest = to == 6 ? growth - FAMILY_DIFFERENCE : growth + FAMILY_DIFFERENCE;
    if (growth > 0)
        return !bpf_skb_adjust_room(skb, rest, BPF_ADJ_ROOM_MAC, 0) &&
               !bpf_skb_change_proto(skb, ethertype_of(to), 0);
    return !bpf_skb_change_proto(skb, ethertype_of(to), 0) &&
           !bpf_skb_adjust_room(skb, rest, BPF_ADJ_ROOM_MAC, 0);
}

static __always_inline __sum16 ipv4_checksum(const struct iphdr *ip) {
    const __u32 __attribute__((may_alias)) *words = (const void *)ip;
    __u64 sum = (__u64)words[0] + words[1] + words[2] + words[3] + words[4];
    sum = (sum & 0xffff) + (sum >> 16);
    sum = (sum & 0xffff) + (sum >> 16);
    return ~(sum + (sum >> 16));
}

// Fills in the room that `reframe` made, for a UDP payload of `length` bytes. The UDP checksum is zero,
// which also keeps a receiver's GRO from merging packets. The flow label is zero: a path is one ECMP flow.
static __always_inline bool write_outer(struct __sk_buff *skb, const struct route *route, __u32 traffic_class,
                                        __u32 length) {

    struct udphdr udp = {route->source_port, route->destination_port, bpf_htons(sizeof udp + length), 0};
    if (route->destination.family == 4) {
        struct outer4 outer = {
            .ip = {.version = 4,
                   .ihl = 5,
                   .tos = traffic_class,
                   .tot_len = bpf_htons(sizeof outer + length),
                   .frag_off = bpf_htons(IP_DONT_FRAGMENT),
                   .ttl = OUTER_TTL,
                   .protocol = IPPROTO_UDP},
            .udp = udp,
        };
        outer.ip.saddr = route->source.words[0];
        outer.ip.daddr = route->destination.words[0];
        outer.ip.check = ipv4_checksum(&outer.ip);
        return store(skb, ETH_HLEN, &outer, sizeof outer);
    }
    struct outer6 outer = {
        .ip = {.version = 6,
               .priority = traffic_class >> 4,
               .flow_lbl = {traffic_class << 4},
               .payload_len = udp.len,
               .nexthdr = IPPROTO_UDP,
               .hop_limit = OUTER_TTL},
        .udp = udp,
    };
    __builtin_memcpy(&outer.ip.saddr, route->source.words, sizeof outer.ip.saddr);
    __builtin_memcpy(&outer.ip.daddr, route->destination.words, sizeof outer.ip.daddr);
    return store(skb, ETH_HLEN, &outer, sizeof outer);
}

// Only a datagram's first fragment shows a port. The others are left to the host, where they time out.
static __always_inline int read_outer4(struct __sk_buff *skb, __be16 port, struct outer *outer) {
    struct outer4 v4;
    if (!load(skb, ETH_HLEN, &v4, sizeof v4) || v4.ip.protocol != IPPROTO_UDP || v4.ip.ihl != 5 ||
        v4.ip.frag_off & bpf_htons(IP_FRAGMENT_OFFSET) || v4.udp.dest != port)
        return NOT_OURS;
    *outer =
        (struct outer){{4, {v4.ip.daddr}}, v4.ip.saddr, v4.ip.tos, bpf_ntohs(v4.udp.len) - sizeof v4.udp};
    if (v4.ip.frag_off & bpf_htons(IP_MORE_FRAGMENTS))
        return DROP_OUTER_FRAGMENT;
    return bpf_ntohs(v4.ip.tot_len) == sizeof v4.ip + bpf_ntohs(v4.udp.len) ? PROCEED : DROP_MALFORMED;
}

static __always_inline bool starts_fragments(struct __sk_buff *skb, __be16 port) {
    struct {
        __u8 next, reserved;
        __be16 offset;
        __be32 id;
        struct udphdr udp;
    } fragment;
    return !bpf_skb_load_bytes(skb, ETH_HLEN + sizeof(struct ipv6hdr), &fragment, sizeof fragment) &&
           fragment.next == IPPROTO_UDP && bpf_ntohs(fragment.offset) >> 3 == 0 && fragment.udp.dest == port;
}

static __always_inline int read_outer6(struct __sk_buff *skb, __be16 port, struct outer *outer) {
    struct outer6 v6;
    if (!load(skb, ETH_HLEN, &v6, sizeof v6))
        return NOT_OURS;
    const __be32 *source = v6.ip.saddr.in6_u.u6_addr32;
    *outer = (struct outer){
        {6}, source[0] ^ source[1], traffic_class_of(&v6.ip), bpf_ntohs(v6.udp.len) - sizeof v6.udp};
    __builtin_memcpy(outer->destination.words, &v6.ip.daddr, sizeof v6.ip.daddr);
    if (v6.ip.nexthdr == IPPROTO_FRAGMENT && starts_fragments(skb, port))
        return DROP_OUTER_FRAGMENT;
    if (v6.ip.nexthdr != IPPROTO_UDP || v6.udp.dest != port)
        return NOT_OURS;
    return v6.ip.payload_len == v6.udp.len ? PROCEED : DROP_MALFORMED;
}

// PROCEED means a whole datagram to `port`, long enough for a Tango header.
static __always_inline int read_outer(struct __sk_buff *skb, __u32 port, struct outer *outer) {

    int outcome = skb->protocol == bpf_htons(ETH_P_IP)     ? read_outer4(skb, port, outer)
                  : skb->protocol == bpf_htons(ETH_P_IPV6) ? read_outer6(skb, port, outer)
                                                           : NOT_OURS;

    if (outcome != PROCEED)
        return outcome;
    if (outer->length < HEADER_LEN || outer->length > HEADER_LEN + MAX_PAYLOAD ||
        ETH_HLEN + outer_length(outer->destination.family) + outer->length > skb->len)
        return DROP_MALFORMED;
    return PROCEED;
}
