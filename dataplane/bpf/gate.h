// The deadlines past which a gateway falls silent, whatever has become of its daemon.
#pragma once

#include "outcome.h"

#include <linux/in.h>
#include <linux/ipv6.h>

#define ARP_SENDER_OFFSET 14
#define ROUTER_SOLICITATION 133
#define NEIGHBOUR_SOLICITATION 135
#define NEIGHBOUR_ADVERTISEMENT 136
#define REDIRECT 137

static __always_inline int may_forward(const struct edge *edge, __u64 now) {
    return now >= edge->forward_until ? DROP_GATE_SHUT : !edge->has_clock ? DROP_NO_CLOCK : PROCEED;
}

static __always_inline bool is_floating(struct __sk_buff *skb, __u32 family, __u32 offset) {
    struct address address = {family};
    return !bpf_skb_load_bytes(skb, ETH_HLEN + offset, address.words, family == 4 ? 4 : 16) &&
           address_is(&address, ADDRESS_FLOATING);
}

// Asking where a floating address is claims nothing, unless it is duplicate address detection.
static __always_inline bool claims_by_ndp(struct __sk_buff *skb) {
    struct {
        struct ipv6hdr ip;
        __u8 type, rest[7];
    } packet;
    if (bpf_skb_load_bytes(skb, ETH_HLEN, &packet, sizeof packet) || packet.ip.nexthdr != IPPROTO_ICMPV6 ||
        packet.type < ROUTER_SOLICITATION || packet.type > REDIRECT)
        return false;
    bool anonymous = !packet.ip.saddr.in6_u.u6_addr32[0];
    bool claims_target =
        packet.type == NEIGHBOUR_ADVERTISEMENT || (packet.type == NEIGHBOUR_SOLICITATION && anonymous);
    return is_floating(skb, 6, offsetof(struct ipv6hdr, saddr)) ||
           (claims_target && is_floating(skb, 6, sizeof packet));
}

// Stops whatever would tell a neighbour that a floating address is here.
static __always_inline int guard(struct __sk_buff *skb, const struct edge *edge) {
    bool claims = (skb->protocol == bpf_htons(ETH_P_ARP) && is_floating(skb, 4, ARP_SENDER_OFFSET)) ||
                  (skb->protocol == bpf_htons(ETH_P_IPV6) && claims_by_ndp(skb));
    return claims && bpf_ktime_get_boot_ns() >= edge->answer_until ? DROP_GATE_NEIGHBOUR : NOT_OURS;
}
