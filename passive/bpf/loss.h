// The loss monitor: a counting Bloom filter of each flow's next sequence number.
//
// All four counters of an entry are in one word, so a packet costs two accesses to memory. Two cores that
// write one word in the same few nanoseconds lose an entry, which costs one count and saves every lock.
#pragma once

#include "tcp.h"

// In place of a sequence number: the entry that says that a flow is being watched.
#define KNOWN (1ULL << 32)
#define ONE_LOSS (1ULL << 32)

// The daemon sets its size.
MAP(loss_filter, ARRAY, __u32, __u64, 1, BPF_F_MMAPABLE);

struct entry {
    live_u64 *word;
    // A one in each of its counters, of which there is one in each quarter of the word.
    __u64 ones;
};

static __always_inline struct entry entry_of(const struct tcp_packet *packet, __u64 words, __u64 sequence) {
    __u64 key = key_of(packet, sequence);
    __u64 ones = 1ULL << (key & 12) | 1ULL << (16 + (key >> 4 & 12)) | 1ULL << (32 + (key >> 8 & 12)) |
                 1ULL << (48 + (key >> 12 & 12));
    return (struct entry){element(&loss_filter, below(key, words)), ones};
}

static __always_inline bool holds(__u64 word, __u64 ones) {
    word |= word >> 2;
    return ((word | word >> 1) & ones) == ones;
}

static __always_inline bool contains(struct entry entry) {
    return entry.word && holds(*entry.word, entry.ones);
}

static __always_inline bool take(struct entry entry) {
    if (!entry.word)
        return false;
    __u64 word = *entry.word;
    if (!holds(word, entry.ones))
        return false;
    *entry.word = word - entry.ones;
    return true;
}

// A counter that is full stays so.
static __always_inline void insert(struct entry entry) {
    if (!entry.word)
        return;
    __u64 word = *entry.word, full = word & word >> 2;
    *entry.word = word + (entry.ones & ~(full & full >> 1));
}

// What the delay monitor may make of a segment.
enum novelty {
    FRESH,
    REPEATED,
    OVER_CAP,
};

static __always_inline enum novelty watch_loss(struct tuning *tuning, const struct tcp_packet *packet,
                                               struct tally *tally) {
    __u64 words = tuning->loss_words, used = *packet->source;
    __u32 flags = packet->flags, length = packet->payload + (flags & (TCP_SYN | TCP_FIN) ? 1 : 0);
    // Its new segments go uncounted too, so that the cap makes no path look better than it is.
    if (used / ONE_LOSS >= tuning->losses_per_source)
        return OVER_CAP;
    if (!words || (!length && !(flags & TCP_RST)))
        return FRESH;

    bool expected = !(flags & TCP_SYN) && take(entry_of(packet, words, packet->sequence));
    if (flags & TCP_RST)
        return FRESH;
    struct entry next = entry_of(packet, words, packet->sequence + length);
    bool awaited = false;
    if (!expected) {
        struct entry known = entry_of(packet, words, KNOWN);
        bool is_known = contains(known);
        awaited = is_known && contains(next);
        if (!is_known || (flags & TCP_SYN && !awaited)) {
            // Nothing can be said of the first packet that is seen, at a flow's start or after a reset.
            if ((__u32)used >= tuning->flows_per_source) {
                __sync_fetch_and_add(&tuning->capped, flags & TCP_SYN ? 1 : 0);
                return OVER_CAP;
            }
            __sync_fetch_and_add(packet->source, 1);
            if (!is_known)
                insert(known);
        } else if (awaited && packet->payload == 1 && length == 1) {
            // A keep-alive, or a probe of a shut window.
            return REPEATED;
        } else {
            // A run of retransmissions counts once, whether it comes as one GSO packet or as many.
            __sync_fetch_and_add(&tally->resent, 1);
            __sync_fetch_and_add(packet->source, ONE_LOSS);
            __sync_fetch_and_add(&tuning->capped, used / ONE_LOSS + 1 == tuning->losses_per_source);
        }
    }
    if (!awaited && !(flags & TCP_FIN))
        insert(next);
    __sync_fetch_and_add(&tally->segments, packet->count);
    return awaited ? REPEATED : FRESH;
}
