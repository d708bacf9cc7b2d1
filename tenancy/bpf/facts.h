// The maps, and the questions that the programs ask of them.
#pragma once

#include "abi.h"

#include <frame.h>
#include <linux/if_packet.h>
#include <linux/ip.h>
#include <linux/ipv6.h>
#include <linux/pkt_cls.h>

#define MARK_KIND 0xffff0000
#define MARK_EXIT 0xff
#define MAC_EXIT_SHIFT 40

_Static_assert(EXIT_MARK == PATH_MARK, "the dataplane reads a path from an exit's mark");
_Static_assert(FATES == STANDBY + 1, "every fate has a counter");

struct span {
    __u32 bits;
    struct key key;
};

MAP(boards, ARRAY, __u32, struct board, 1, BPF_F_MMAPABLE);
MAP(facts, HASH, struct key, struct fact, MAX_FACTS, BPF_F_NO_PREALLOC);
MAP(holders, LPM_TRIE, struct span, __u32, MAX_FACTS, BPF_F_NO_PREALLOC);

static __always_inline const struct fact *ask(__u32 question, __u32 scope, __u32 family,
                                              const __be32 *words) {
    struct key key = {question, scope, family};
    if (words)
        copy_words(key.words, words, sizeof key.words);
    return bpf_map_lookup_elem(&facts, &key);
}

static __always_inline const struct fact *ask_by_mac(__u32 question, __u32 scope, __u32 family, __u64 mac) {
    __be32 words[4] = {mac, mac >> 32};
    return ask(question, scope, family, words);
}

// 0 if nobody holds the address.
static __always_inline __u32 holder_of(__u32 question, const struct address *address) {
    struct span span = {8 * sizeof span.key, {question, 0, address->family}};
    copy_words(span.key.words, address->words, sizeof address->words);
    __u32 *holder = bpf_map_lookup_elem(&holders, &span);
    return holder ? *holder : 0;
}

static __always_inline bool read_address(struct __sk_buff *skb, struct address *address, __u32 at4,
                                         __u32 at6) {
    *address = (struct address){};
    if (skb->protocol == bpf_htons(ETH_P_IP)) {
        address->family = 4;
        return !bpf_skb_load_bytes(skb, ETH_HLEN + at4, address->words, 4);
    }
    address->family = 6;
    return skb->protocol == bpf_htons(ETH_P_IPV6) &&
           !bpf_skb_load_bytes(skb, ETH_HLEN + at6, address->words, 16);
}

// Both return whether the frame holds an IP packet.
static __always_inline bool read_source(struct __sk_buff *skb, struct address *address) {
    return read_address(skb, address, offsetof(struct iphdr, saddr), offsetof(struct ipv6hdr, saddr));
}

static __always_inline bool read_destination(struct __sk_buff *skb, struct address *address) {
    return read_address(skb, address, offsetof(struct iphdr, daddr), offsetof(struct ipv6hdr, daddr));
}

// `at` is 0 for the destination, or ETH_ALEN for the source.
static __always_inline __u64 read_mac(struct __sk_buff *skb, __u32 at) {
    __u64 mac = 0;
    bpf_skb_load_bytes(skb, at, &mac, ETH_ALEN);
    return mac;
}

static __always_inline __u64 mac_of(const struct board *board, __u64 exit) {
    return board->mac | (exit & MARK_EXIT) << MAC_EXIT_SHIFT;
}

// Only the active may be seen with an exit's MAC address, or switches would send its frames elsewhere.
static __always_inline bool may_answer(const struct board *board) {
    return bpf_ktime_get_boot_ns() < board->answer_until;
}

static __always_inline struct tally *tally_of(struct board *board, __u64 slot) {
    OPAQUE(slot);
    return &board->tallies[slot % TENANT_SLOTS];
}

// The one place where a fate becomes a count and a verdict.
static __always_inline int conclude(struct __sk_buff *skb, struct board *board, __u32 slot, __u64 fate) {
    struct tally *tally = tally_of(board, slot);
    OPAQUE(fate);
    if (fate < FATES)
        __sync_fetch_and_add(&tally->packets[fate], skb->gso_segs ? skb->gso_segs : 1);
    return fate == SENT || fate == DELIVERED ? TC_ACT_UNSPEC : TC_ACT_SHOT;
}
