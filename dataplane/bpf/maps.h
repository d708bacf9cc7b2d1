// The maps that the daemon uses too, and the working memory that all programs share.
#pragma once

#include "prelude.h"

MAP(edges, ARRAY, __u32, struct edge, 1, BPF_F_MMAPABLE);
MAP(peers, ARRAY, __u32, struct peer, MAX_PEERS, BPF_F_MMAPABLE);
MAP(setups, ARRAY, __u32, struct setup, MAX_SETUPS, 0);
// From a session's id to its peer's slot.
MAP(sessions, HASH, __u32, __u32, (2 * MAX_SESSIONS * MAX_PEERS), BPF_F_NO_PREALLOC);
MAP(addresses, HASH, struct address, __u32, MAX_ADDRESSES, BPF_F_NO_PREALLOC);
MAP(owners, LPM_TRIE, struct prefix, __u32, MAX_PREFIXES, BPF_F_NO_PREALLOC);
MAP(rule_pages, HASH, struct rule_page_key, struct rule_page, (MAX_PEERS * MAX_RULE_PAGES),
    BPF_F_NO_PREALLOC);
MAP(inbounds, HASH, struct inbound_key, struct inbound, (MAX_PEERS * MAX_PATHS), BPF_F_NO_PREALLOC);

// A contiguous copy of a payload, behind three words of either a signed header or a notice.
struct scratch {
    union {
        __u64 words[3];
        struct notice notice;
    };
    __u8 payload[MAX_PAYLOAD + 256];
};

MAP(scratches, PERCPU_ARRAY, __u32, struct scratch, 1, 0);

static __always_inline struct setup *setup_of(const struct peer *peer) {
    return element(&setups, peer->setup - 1);
}

static __always_inline bool address_is(const struct address *address, __u32 role) {
    __u32 *roles = bpf_map_lookup_elem(&addresses, address);
    return roles && *roles & role;
}
