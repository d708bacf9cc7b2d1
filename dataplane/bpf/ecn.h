// Carries congestion marks from the outer header to the inner, by RFC 6040 section 4.2.
#pragma once

#include "inner.h"
#include "outcome.h"

enum {
    NOT_ECT,
    ECT_1,
    ECT_0,
    CE,
    ECN_MASK = 3
};

// For an inner packet that lies directly behind the Ethernet header.
static __always_inline int merge_ecn(struct __sk_buff *skb, const struct inner *inner, __u32 outer_class) {
    __u32 outside = outer_class & ECN_MASK, inside = inner->traffic_class & ECN_MASK;
    if (outside == CE && inside == NOT_ECT)
        return DROP_CONGESTION;
    if (outside == inside || !(outside == CE || (outside == ECT_1 && inside == ECT_0)))
        return PROCEED;

    bool ipv4 = inner->flow.family == 4;
    __be16 old;
    if (bpf_skb_load_bytes(skb, ETH_HLEN, &old, sizeof old))
        return DROP_BAD_INNER;
    __be16 new = old ^ bpf_htons((inside ^ outside) << (ipv4 ? 0 : 4));
    // IPv4's own checksum cancels the change in a sum over the whole packet. IPv6 has none.
    if (ipv4 ? bpf_skb_store_bytes(skb, ETH_HLEN, &new, sizeof new, 0) ||
                   bpf_l3_csum_replace(skb, ETH_HLEN + offsetof(struct iphdr, check), old, new, sizeof new)
             : bpf_skb_store_bytes(skb, ETH_HLEN, &new, sizeof new, BPF_F_RECOMPUTE_CSUM))
        return DROP_NO_MEMORY;
    return PROCEED;
}
