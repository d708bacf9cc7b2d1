// The number that both copies of a duplicated packet carry, between the header and the inner packet.
#pragma once

#include "frame.h"
#include "number.h"
#include "window.h"

#define TWIN_MARK 0x10000000
#define TWIN_LEN 12

// The wire's bytes start at `mark`.
struct twin {
    __u32 padding;
    __be32 mark;
    __be64 number;
};

// For an inner packet that lies directly behind the Ethernet header.
__noinline int make_twin(struct __sk_buff *skb) {
    struct edge *edge = element(&edges, 0);
    if (!edge)
        return DROP_NO_GRANT;
    __u64 number;
    int outcome = take_number(edge, &edge->serials[SERIAL_TWIN], 0, &number);
    if (outcome != PROCEED)
        return outcome;
    struct twin twin = {0, bpf_htonl(TWIN_MARK), bpf_cpu_to_be64(number)};
    return !bpf_skb_adjust_room(skb, TWIN_LEN, BPF_ADJ_ROOM_MAC, 0) &&
                   store(skb, ETH_HLEN, &twin.mark, TWIN_LEN)
               ? PROCEED
               : DROP_NO_MEMORY;
}

static __always_inline bool is_twin(struct __sk_buff *skb, __u32 offset, __u32 length) {
    __be32 mark;
    return length >= TWIN_LEN && load(skb, offset, &mark, sizeof mark) && mark == bpf_htonl(TWIN_MARK);
}

// Lets the first copy through. One that is too late to tell is taken for the second.
__noinline int admit_twin(struct __sk_buff *skb, __u32 peer_id, __u32 offset) {
    struct twin twin;
    if (!load(skb, offset, &twin.mark, TWIN_LEN))
        return DROP_BAD_INNER;
    struct arrival arrival = {.cursor = bpf_be64_to_cpu(twin.number)};
    int outcome = admit(peer_id, WINDOW_OF_TWINS, &arrival);
    return outcome == PROCEED || outcome == DROP_NO_MEMORY ? outcome : RECEIVED_TWIN;
}
