// The interface and neighbour that a route's packets are handed to.
#pragma once

#include "frame.h"
#include "outcome.h"

#include <linux/in.h>

#define HOP_CACHE_BITS 8
// How long a change in the host's routes or neighbours can go unnoticed.
#define HOP_LIFETIME_NS 2000000

struct hop {
    __u64 name;
    __u64 expires;
    __u32 ifindex;
    __u32 mtu;
    struct bpf_redir_neigh neighbour;
    // Whether `ethernet` holds the neighbour's address and the interface's.
    __u32 resolved;
    // Whether a packet has gone through the kernel's neighbour entry since the lookup.
    __u32 used;
    struct ethhdr ethernet;
};

MAP(hops, PERCPU_ARRAY, __u32, struct hop, 1 << HOP_CACHE_BITS, 0);

static __always_inline bool is_link_local(const struct address *address) {
    return address->family == 6 && (address->words[0] & bpf_htonl(0xffc00000)) == bpf_htonl(0xfe800000);
}

// Asks the host's rules and tables, as for a packet from the far end of the veth pair. Tango's own table
// doesn't apply there, so an endpoint may lie within its peer's prefixes.
static __always_inline int look_up(struct __sk_buff *skb, const struct edge *edge, const struct route *route,
                                   struct hop *hop) {
    const struct address *target = route->next_hop.family ? &route->next_hop : &route->destination;
    struct bpf_fib_lookup query = {
        .family = target->family == 4 ? AF_INET : AF_INET6,
        .l4_protocol = IPPROTO_UDP,
        .sport = route->source_port,
        .dport = route->destination_port,
        // Any length but zero keeps the helper from judging the packet's own.
        .tot_len = 1,
        .ifindex = edge->far_ifindex,
    };
    __builtin_memcpy(query.ipv6_dst, target->words, sizeof target->words);
    if (!route->next_hop.family)
        __builtin_memcpy(query.ipv6_src, route->source.words, sizeof route->source.words);
    long result = bpf_fib_lookup(skb, &query, sizeof query, 0);
    if (result == BPF_FIB_LKUP_RET_FWD_DISABLED)
        return DROP_FORWARDING_OFF;
    if (result != BPF_FIB_LKUP_RET_SUCCESS && result != BPF_FIB_LKUP_RET_NO_NEIGH)
        return DROP_NO_ROUTE;
    hop->ifindex = query.ifindex;
    hop->neighbour.nh_family = query.family;
    __builtin_memcpy(hop->neighbour.ipv6_nh, query.ipv6_dst, sizeof query.ipv6_dst);
    hop->resolved = result == BPF_FIB_LKUP_RET_SUCCESS;
    __builtin_memcpy(hop->ethernet.h_dest, query.dmac, ETH_ALEN);
    __builtin_memcpy(hop->ethernet.h_source, query.smac, ETH_ALEN);
    return PROCEED;
}

__noinline int find_hop(struct __sk_buff *skb, const struct route *route, struct hop *hop) {
    struct edge *edge = element(&edges, 0);
    if (!edge || !route || !hop)
        return DROP_NO_ROUTE;
    hop->resolved = hop->used = false;
    hop->ethernet.h_proto = ethertype_of(route->destination.family);
    if (is_link_local(&route->next_hop)) {
        hop->ifindex = edge->first_wan_ifindex;
        hop->neighbour.nh_family = AF_INET6;
        __builtin_memcpy(hop->neighbour.ipv6_nh, route->next_hop.words, sizeof route->next_hop.words);
    } else {
        int outcome = look_up(skb, edge, route, hop);
        if (outcome != PROCEED)
            return outcome;
    }
    __u32 mtu = 0;
    if (bpf_check_mtu(skb, hop->ifindex, &mtu, 0, 0) < 0)
        return DROP_NO_ROUTE;
    hop->mtu = mtu;
    return PROCEED;
}

// Brings a cached hop up to date. `name` stands for `route` and for no other.
static __always_inline int refresh_hop(struct __sk_buff *skb, const struct route *route, struct hop *hop,
                                       __u64 name, __u64 now) {
    if (hop->name == name && now < hop->expires)
        return PROCEED;
    int outcome = find_hop(skb, route, hop);
    hop->name = name;
    hop->expires = outcome == PROCEED ? now + HOP_LIFETIME_NS : 0;
    return outcome;
}

// The first packet after each lookup goes through the kernel's neighbour entry, which therefore ages and is
// probed as usual. So does every packet while the neighbour is unresolved: the kernel queues them.
static __always_inline void hand_over(struct __sk_buff *skb, struct hop *hop) {
    if (hop->resolved && hop->used && store(skb, 0, &hop->ethernet, ETH_HLEN)) {
        bpf_redirect(hop->ifindex, 0);
        return;
    }
    hop->used = true;
    bpf_redirect_neigh(hop->ifindex, &hop->neighbour, sizeof hop->neighbour, 0);
}
