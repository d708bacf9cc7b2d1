// A waypoint's work: checks a packet's first pass, takes it off, and sends the rest on.
#pragma once

#include "gate.h"
#include "hop.h"
#include "outer.h"
#include "pass.h"
#include "window.h"

// How far ahead of its rate a holder may get.
#define BURST_NS 50000000
// Keeps a segment's cached hop apart from those of paths.
#define SEGMENT_HOP (1ULL << 63)

MAP(segments, HASH, __u32, struct segment, (2 * MAX_SEGMENTS), BPF_F_NO_PREALLOC);
MAP(tolls, ARRAY, __u32, struct tolls, 1, BPF_F_MMAPABLE);

static __always_inline __u32 pass_offset(const struct outer *outer) {
    return ETH_HLEN + outer_length(outer->destination.family);
}

__noinline int comes_from_neighbour(const struct segment *segment, __u32 source_hash) {
    for (__u32 index = 0; segment && index < MAX_SOURCES && index < segment->source_count; index++)
        if (segment->sources[index] == source_hash)
            return true;
    return false;
}

// PROCEED means that the holder made this very packet, and that it has not come by before.
__noinline int check_pass(struct __sk_buff *skb, const struct segment *segment, const struct outer *outer) {
    if (!segment || !outer)
        return DROP_MALFORMED;
    struct pass pass = {};
    __u32 offset = pass_offset(outer);
    if (!load(skb, offset, &pass.mark_label, PASS_LEN) ||
        pass.authenticator !=
            authenticator(skb, &segment->ticket, &pass, offset + PASS_LEN, outer->length - PASS_LEN))
        return DROP_BAD_PASS;
    // Before the window, so that an overheard copy from elsewhere takes nothing from the original.
    if (!comes_from_neighbour(segment, outer->source_hash))
        return DROP_WRONG_NEIGHBOUR;
    struct arrival arrival = {.cursor = bpf_be64_to_cpu(pass.serial)};
    return admit(segment->ticket.label, WINDOW_OF_SEGMENT, &arrival) == PROCEED ? PROCEED : DROP_USED_PASS;
}

// Exactly the reserved number of passes must follow, and then a Tango header. So every packet runs out of
// passes, and nothing but Tango gets through. Returns SENT_DATA for a user's packet, and PROCEED for others.
static __always_inline int check_chain(struct __sk_buff *skb, const struct segment *segment,
                                       const struct outer *outer) {
    __u32 passes = segment->onward + 1;
    if (outer->length < passes * PASS_LEN + HEADER_LEN)
        return DROP_WRONG_CHAIN;
    struct header header;
#pragma unroll
    for (__u32 depth = 1; depth <= MAX_WAYPOINTS; depth++) {
        if (!load(skb, pass_offset(outer) + depth * PASS_LEN, &header.version_kind, 4))
            break;
        if (depth < passes && header.version_kind == PASS_MARK)
            continue;
        if (depth != passes || !is_well_formed(&header))
            break;
        if (kind_of(&header) != KIND_DATA)
            return PROCEED;
        return segment->barred >> header.class_id & 1 ? DROP_CONSTRAINED : SENT_DATA;
    }
    return DROP_WRONG_CHAIN;
}

// Meters a packet, if its holder's rate has room for it. An account is the time up to which it is spent.
static __always_inline int charge(const struct segment *segment, __u64 bytes, bool is_data, __u64 now) {
    struct tolls *book = element(&tolls, 0);
    __u64 account = segment->account, slot = segment->meter;
    OPAQUE(account);
    OPAQUE(slot);
    if (!book || account >= MAX_PEERS || slot >= MAX_METERS)
        return DROP_NO_MEMORY;
    struct meter *meter = &book->meters[slot];
    __u64 spent = book->accounts[account], cost = bytes * segment->picos_per_byte / 1000;
    if (spent > now + BURST_NS) {
        __sync_fetch_and_add(&meter->over_rate, 1);
        return DROP_OVER_RATE;
    }
    if (spent < now)
        book->accounts[account] = now + cost;
    else
        __sync_fetch_and_add(&book->accounts[account], cost);
    __sync_fetch_and_add(is_data ? &meter->data_packets : &meter->other_packets, 1);
    __sync_fetch_and_add(&meter->bytes, bytes);
    return PROCEED;
}

__noinline int send_on(struct __sk_buff *skb, const struct segment *segment, const struct outer *outer,
                       __u64 now) {
    if (!segment || !outer)
        return DROP_MALFORMED;
    int cargo = check_chain(skb, segment, outer);
    if (cargo != PROCEED && cargo != SENT_DATA)
        return cargo;
    const struct route *route = &segment->route;
    if (!route->destination.family)
        return DROP_NO_PATH;
    __u64 name = SEGMENT_HOP | segment->serial;
    struct hop *hop = element(&hops, stir(0, name) >> (64 - HOP_CACHE_BITS));
    int outcome = hop ? refresh_hop(skb, route, hop, name, now) : DROP_NO_ROUTE;
    if (outcome != PROCEED)
        return outcome;
    __u32 from = outer->destination.family, to = route->destination.family, length = outer->length - PASS_LEN;
    if (outer_length(to) + length > hop->mtu)
        return cargo == SENT_DATA ? DROP_TOO_BIG : DROP_MESSAGE_TOO_BIG;
    outcome = charge(segment, outer_length(to) + length, cargo == SENT_DATA, now);
    if (outcome != PROCEED)
        return outcome;
    if (!reframe(skb, from, to, outer_length(to) - outer_length(from) - PASS_LEN) ||
        !write_outer(skb, route, outer->traffic_class, length))
        return DROP_NO_MEMORY;
    hand_over(skb, hop);
    return SENT_RELAYED;
}

// `start` is the first bytes of the UDP payload, read as if they were a header.
static __always_inline int relay(struct __sk_buff *skb, const struct edge *edge, const struct outer *outer,
                                 const struct header *start) {
    __u64 now = bpf_ktime_get_boot_ns();
    int outcome = may_forward(edge, now);
    if (outcome != PROCEED)
        return outcome;
    __u32 label = low_bits(bpf_ntohl(*(const __be32 *)&start->version_kind), LABEL_BITS);
    const struct segment *segment = bpf_map_lookup_elem(&segments, &label);
    if (!segment)
        return DROP_UNKNOWN_SEGMENT;
    outcome = check_pass(skb, segment, outer);
    return outcome == PROCEED ? send_on(skb, segment, outer, now) : outcome;
}
