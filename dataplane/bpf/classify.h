// Whose a flow's addresses are, and its class. Each core caches the answers, so that only a flow's first
// packet pays for the number of prefixes and rules.
#pragma once

#include "maps.h"

#define FLOW_CACHE_BITS 12
#define FLOW_WORDS (sizeof(struct flow) / 8)
#define OWNER_NOBODY 0xfffe
#define NO_MATCH -1

struct classified {
    struct flow flow;
    __u64 generation;
    __u16 source_owner;
    __u16 destination_owner;
    __u32 class_id;
};

MAP(flows, PERCPU_ARRAY, __u32, struct classified, 1 << FLOW_CACHE_BITS, 0);

typedef __u64 __attribute__((may_alias)) flow_word;

static __always_inline __u64 word_of(const struct flow *flow, __u32 word) {
    return ((const flow_word *)flow)[word];
}

static __always_inline __u64 hash_flow(const struct flow *flow) {
    __u64 hash = 0;
#pragma unroll
    for (__u32 word = 0; word < FLOW_WORDS; word++)
        hash = stir(hash, word_of(flow, word));
    return hash;
}

static __always_inline __u32 owner_of(__u32 family, const __u64 address[2]) {
    struct prefix key = {.bits = 8 * sizeof key.address, .address.family = family};
    __builtin_memcpy(key.address.words, address, sizeof key.address.words);
    __u32 *owner = bpf_map_lookup_elem(&owners, &key);
    return owner ? *owner : OWNER_NOBODY;
}

static __always_inline bool matches(const struct rule *rule, const struct flow *flow) {
    if ((__u16)(flow->destination_port - rule->destination_port) > rule->destination_span ||
        (__u16)(flow->source_port - rule->source_port) > rule->source_span)
        return false;
    __u64 difference = 0;
#pragma unroll
    for (__u32 word = 0; word < FLOW_WORDS; word++)
        difference |= (word_of(flow, word) & word_of(&rule->mask, word)) ^ word_of(&rule->value, word);
    return !difference;
}

// The class from one page of rules. Past the last page it is the default class.
__noinline int match_page(const struct flow *flow, __u32 rule_set, __u32 number) {
    struct rule_page_key key = {rule_set, number};
    struct rule_page *page = bpf_map_lookup_elem(&rule_pages, &key);
    if (!flow || !page)
        return 0;
    for (__u32 index = 0; index < RULES_PER_PAGE && index < page->count; index++)
        if (matches(&page->rules[index], flow))
            return page->rules[index].class_id;
    return NO_MATCH;
}

__noinline int classify_afresh(struct classified *entry) {
    if (!entry)
        return 0;
    entry->source_owner = owner_of(entry->flow.family, entry->flow.source);
    entry->destination_owner = owner_of(entry->flow.family, entry->flow.destination);
    entry->class_id = 0;
    struct peer *peer = element(&peers, entry->destination_owner);
    struct setup *setup = peer ? setup_of(peer) : NULL;
    if (!setup)
        return 0;
    for (__u32 page = 0; page < MAX_RULE_PAGES; page++) {
        int class_id = match_page(&entry->flow, setup->rule_set, page);
        if (class_id != NO_MATCH) {
            entry->class_id = class_id;
            break;
        }
    }
    return 0;
}

static __always_inline const struct classified *classify(const struct edge *edge, const struct flow *flow,
                                                         __u64 hash) {
    struct classified *entry = element(&flows, hash >> (64 - FLOW_CACHE_BITS));
    if (!entry)
        return NULL;
    __u64 generation = edge->generation;
    __u64 difference = entry->generation ^ generation;
#pragma unroll
    for (__u32 word = 0; word < FLOW_WORDS; word++)
        difference |= word_of(flow, word) ^ word_of(&entry->flow, word);
    if (difference) {
        entry->flow = *flow;
        entry->generation = generation;
        classify_afresh(entry);
    }
    return entry;
}
