// The passes that take a packet through waypoints, as docs/waypoints.md gives them.
#pragma once

#include "frame.h"
#include "header.h"
#include "number.h"
#include "siphash.h"

#define PASS_MARK (WIRE_VERSION << 4 | 8)
#define PASS_LEN 20
#define LABEL_BITS 24
#define DIGEST_SPAN (4 * DIGEST_WORDS)
#define DIGEST_BLOCK 32
#define MAX_SPANS ((HEADER_LEN + MAX_PAYLOAD + MAX_WAYPOINTS * PASS_LEN) / DIGEST_SPAN + 1)

// The wire's bytes start at `mark_label`.
struct pass {
    __u32 padding;
    __be32 mark_label;
    __be64 serial;
    // As it lies in memory.
    __u64 authenticator;
};

MAP(circuits, HASH, struct inbound_key, struct circuit, (MAX_PEERS * MAX_PATHS), BPF_F_NO_PREALLOC);

// NH, UMAC's universal hash. It takes an eighth of the instructions that SipHash would.
__noinline __u64 digest(struct __sk_buff *skb, const struct ticket *ticket, __u32 offset, __u64 length) {
    __u32 *words = element(&scratches, 0);
    if (!ticket || !words || length > DIGEST_SPAN)
        return 0;
    OPAQUE(length);
    if (length < 1)
        return 0;
    __builtin_memset(__builtin_assume_aligned((void *)words + length / 8 * 8, 8), 0, DIGEST_BLOCK + 8);
    bpf_skb_load_bytes(skb, offset, words, length);
    const __u32 *key = ticket->digest_key;
    __u64 sum = 0;
#pragma nounroll
    for (__u64 done = 0; done < DIGEST_SPAN && done < length; done += DIGEST_BLOCK, words += 8, key += 8) {
#pragma unroll
        for (int word = 0; word < 4; word++)
            sum += (__u64)(words[word] + key[word]) * (words[word + 4] + key[word + 4]);
    }
    return sum;
}

// Binds a pass to the `length` bytes at `offset`, which the caller has checked to be there.
static __always_inline __u64 authenticator(struct __sk_buff *skb, const struct ticket *ticket,
                                           const struct pass *pass, __u32 offset, __u64 length) {
    struct sip state = sip_start(ticket->tag_key);
    sip_absorb(&state, pass->mark_label | length << 32);
    sip_absorb(&state, pass->serial);
    __u64 words = 2;
#pragma nounroll
    for (; words < 2 + MAX_SPANS && length > 0; words++) {
        __u64 span = length < DIGEST_SPAN ? length : DIGEST_SPAN;
        sip_absorb(&state, digest(skb, ticket, offset, span));
        offset += span, length -= span;
    }
    return sip_finish(&state, 0, 8 * words);
}

// Fills in the room at `offset` for a path's passes. Each covers all that follows it, so the last comes
// first.
__noinline int write_passes(struct __sk_buff *skb, __u32 peer_id, __u32 path, __u64 waypoints, __u32 offset) {
    struct edge *edge = element(&edges, 0);
    const struct circuit *circuit = bpf_map_lookup_elem(&circuits, &(struct inbound_key){peer_id, path});
    if (!edge || !circuit || waypoints > MAX_WAYPOINTS)
        return DROP_NO_PATH;
    __u64 serial;
    int outcome = take_number(edge, &edge->serials[SERIAL_PASS], 0, &serial);
    if (outcome != PROCEED)
        return outcome;
#pragma nounroll
    for (__u32 done = 0; done < MAX_WAYPOINTS; done++) {
        __u64 hop = waypoints - done - 1;
        OPAQUE(hop);
        if (hop >= MAX_WAYPOINTS)
            break;
        const struct ticket *ticket = &circuit->tickets[hop];
        __u32 body = offset + (hop + 1) * PASS_LEN;
        struct pass pass = {0, bpf_htonl(PASS_MARK << LABEL_BITS | ticket->label), bpf_cpu_to_be64(serial)};
        pass.authenticator = authenticator(skb, ticket, &pass, body, skb->len - body);
        if (!store(skb, body - PASS_LEN, &pass.mark_label, PASS_LEN))
            return DROP_NO_MEMORY;
    }
    return PROCEED;
}
