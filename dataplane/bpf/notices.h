// What goes up to the daemon, and how fast.
#pragma once

#include "outcome.h"

#define NOTICE_BYTES (1 << 20)
#define SOURCE_LIMITER_BITS 8
#define SECOND_NS 1000000000ULL

struct {
    __uint(type, BPF_MAP_TYPE_RINGBUF);
    __uint(max_entries, NOTICE_BYTES);
} notices SEC(".maps");

// A limiter is the time up to which its allowance is spent.
struct strangers {
    live_u64 all;
    live_u64 by_source[1 << SOURCE_LIMITER_BITS];
};

MAP(strangers, ARRAY, __u32, struct strangers, 1, 0);

// Cores may race here and let a few more through.
static __always_inline bool allow(live_u64 *limiter, __u64 now, __u64 per_second, __u64 burst) {
    __u64 spent = *limiter, cost = SECOND_NS / per_second;
    if (spent > now + burst * cost)
        return false;
    *limiter = (spent > now ? spent : now) + cost;
    return true;
}

// Strangers never fill more than half of the ring, and no one source takes much of their share.
static __always_inline bool allow_stranger(__u32 source_hash, __u64 now) {
    struct strangers *limiters = element(&strangers, 0);
    return limiters &&
           allow(&limiters->by_source[stir(0, source_hash) >> (64 - SOURCE_LIMITER_BITS)], now, 100, 128) &&
           allow(&limiters->all, now, 1000, 1024) &&
           bpf_ringbuf_query(&notices, BPF_RB_AVAIL_DATA) < NOTICE_BYTES / 2;
}

static __always_inline bool allow_session(live_u64 *limiter, __u64 now) {
    return allow(limiter, now, 500, 256);
}

// Passes on the `length` bytes at `offset`.
static __always_inline int notify_message(struct __sk_buff *skb, __u32 kind, __u32 offset, __u64 length) {
    struct scratch *scratch = element(&scratches, 0);
    OPAQUE(length);
    if (!scratch || length < 1 || length > sizeof scratch->payload ||
        bpf_skb_load_bytes(skb, offset, scratch->payload, length))
        return DROP_MALFORMED;
    scratch->notice = (struct notice){.kind = kind};
    if (bpf_ringbuf_output(&notices, scratch, sizeof scratch->notice + length, 0))
        return DROP_DAEMON_BUSY;
    return RECEIVED_MESSAGE;
}
