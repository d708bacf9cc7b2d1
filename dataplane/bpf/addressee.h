// Whom a packet from the WAN is for. Each core caches the answers, which saves two hash lookups a packet.
#pragma once

#include "maps.h"

#define ADDRESSEE_CACHE_BITS 10
#define NO_SESSION MAX_PEERS
#define ANOTHER_HOST (MAX_PEERS + 1)

struct addressee {
    __u64 generation;
    struct address address;
    __u32 session;
    __u32 slot;
};

MAP(addressees, PERCPU_ARRAY, __u32, struct addressee, 1 << ADDRESSEE_CACHE_BITS, 0);

__noinline int find_addressee(struct addressee *entry) {
    if (!entry)
        return 0;
    __u32 *slot = bpf_map_lookup_elem(&sessions, &entry->session);
    entry->slot = !address_is(&entry->address, ADDRESS_OUTER) ? ANOTHER_HOST : slot ? *slot : NO_SESSION;
    return 0;
}

// The slot of the peer that has the session, or had it: its setup has the last word.
static __always_inline __u32 addressee_of(const struct edge *edge, const struct address *address,
                                          __u32 session) {
    const __be32 *words = address->words;
    __u64 hash = stir(session, words[0] ^ words[1] ^ words[2] ^ words[3]);
    struct addressee *entry = element(&addressees, hash >> (64 - ADDRESSEE_CACHE_BITS));
    if (!entry)
        return ANOTHER_HOST;
    __u64 generation = edge->generation;
    __u64 difference = (entry->generation ^ generation) | (entry->session ^ session) |
                       (entry->address.family ^ address->family);
#pragma unroll
    for (int word = 0; word < 4; word++)
        difference |= entry->address.words[word] ^ words[word];
    if (difference) {
        *entry = (struct addressee){generation, *address, session};
        find_addressee(entry);
    }
    return entry->slot;
}
