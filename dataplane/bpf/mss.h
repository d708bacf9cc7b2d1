// MSS clamping, which lets TCP work where ICMP is filtered.
#pragma once

#include "inner.h"
#include "outcome.h"

#include <linux/tcp.h>

#define OPTION_END 0
#define OPTION_NOP 1
#define OPTION_MSS 2
#define MAX_OPTION_BYTES 40

struct option {
    __u8 kind, length;
    __be16 mss;
};

static __always_inline void replace_mss(struct __sk_buff *skb, __u32 tcp, __u32 at, __be16 old, __be16 new) {
    if (bpf_skb_store_bytes(skb, tcp + at, &new, sizeof new, 0))
        return;
    // At an odd offset the two bytes fall into the opposite halves of the checksum's words.
    if (at % 2)
        old = __builtin_bswap16(old), new = __builtin_bswap16(new);
    bpf_l4_csum_replace(skb, tcp + offsetof(struct tcphdr, check), old, new, sizeof new);
}

// For a SYN that lies directly behind the Ethernet header.
__noinline int clamp_mss(struct __sk_buff *skb, const struct inner *inner, __u32 mtu) {
    struct tcphdr header;
    if (!inner)
        return 0;
    __u32 tcp = ETH_HLEN + inner->transport_offset;
    __u32 overhead =
        sizeof header + (inner->flow.family == 4 ? sizeof(struct iphdr) : sizeof(struct ipv6hdr));
    if (mtu <= overhead || bpf_skb_load_bytes(skb, tcp, &header, sizeof header))
        return 0;
    __u32 at = sizeof header;
    for (int count = 0; count < MAX_OPTION_BYTES; count++) {
        struct option option;
        if (at + sizeof option > header.doff * 4u ||
            bpf_skb_load_bytes(skb, tcp + at, &option, sizeof option) || option.kind == OPTION_END)
            break;
        if (option.kind == OPTION_MSS && option.length == sizeof option) {
            if (bpf_ntohs(option.mss) > mtu - overhead)
                replace_mss(skb, tcp, at + offsetof(struct option, mss), option.mss,
                            bpf_htons(mtu - overhead));
            break;
        }
        at += option.kind == OPTION_NOP ? 1 : option.length;
    }
    return 0;
}
