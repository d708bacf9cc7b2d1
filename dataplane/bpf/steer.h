// Which path a packet takes.
#pragma once

#include "header.h"

#define FLOWLET_BITS 14

// One word a flow, so that cores share it without a lock: the tick of its last packet in the high 48 bits,
// then 11 more bits of its hash, then its path.
MAP(flowlets, ARRAY, __u32, __u64, 1 << FLOWLET_BITS, 0);

static __always_inline bool is_usable(const struct setup *setup, __u64 path) {
    return path < MAX_PATHS && setup->usable >> path & 1;
}

// The path that a tenant has chosen for its packet, or a number that is no path's.
static __always_inline __u32 chosen_path(const struct __sk_buff *skb) {
    return (skb->mark ^ PATH_MARK) / 256 - 1;
}

static __always_inline __u32 path_of_class(const struct setup *setup, struct class_state *state,
                                           const struct assignment *committed, __u64 now) {
    __u64 path = state->index > committed->index ? state->path : committed->path;
    if (!is_usable(setup, path))
        path = setup->lowest_path;
    if (state->riding != path) {
        state->moved_at = now;
        state->riding = path;
    }
    return path;
}

// After its class moves, a flow stays behind until it pauses, the limit passes or its path fails.
static __always_inline __u32 steer(const struct edge *edge, struct peer *peer, const struct setup *setup,
                                   __u64 class_id, __u64 hash, __u64 now) {
    OPAQUE(class_id);
    class_id %= MAX_CLASSES;
    struct class_state *state = &peer->classes[class_id];
    __u32 path = path_of_class(setup, state, &setup->assignments[class_id], now);
    live_u64 *flowlet = element(&flowlets, hash >> (64 - FLOWLET_BITS));
    if (!flowlet)
        return path;
    __u64 current = now >> TICK_SHIFT << 16 | (hash >> 32 & 0xffe0);
    if (now < state->moved_at + edge->flowlet_limit) {
        __u64 last = *flowlet;
        bool same_flow = !((last ^ current) & 0xffe0);
        bool paused = now >= (last >> 16 << TICK_SHIFT) + edge->flowlet_gap;
        if (same_flow && !paused && is_usable(setup, last % MAX_PATHS))
            path = last % MAX_PATHS;
    }
    *flowlet = current | path;
    return path;
}
