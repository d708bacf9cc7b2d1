// What every program needs, in this crate or another. It declares no maps.
#pragma once

#include "abi.h"

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>
#include <linux/if_ether.h>
#include <stdbool.h>

#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "SipHash and ChaCha20 read their words in place, which needs a little-endian machine"
#endif

#define AF_INET 2
#define AF_INET6 10

// A step went well and the packet goes on to the next.
#define PROCEED -1

// Makes the compiler forget what it knows of a value, so that the bound check after it reaches the verifier.
#define OPAQUE(value) asm volatile("" : "+r"(value))

#define MAP(name, map_type, key_type, value_type, entries, flags)                                            \
    struct {                                                                                                 \
        __uint(type, BPF_MAP_TYPE_##map_type);                                                               \
        __type(key, key_type);                                                                               \
        __type(value, value_type);                                                                           \
        __uint(max_entries, entries);                                                                        \
        __uint(map_flags, flags);                                                                            \
    } name SEC(".maps")

struct prefix {
    __u32 bits;
    struct address address;
};

static __always_inline void *element(void *map, __u32 index) {
    return bpf_map_lookup_elem(map, &index);
}

// Spreads a word over the high bits. Only for caches, where a collision costs nothing but time.
static __always_inline __u64 stir(__u64 hash, __u64 word) {
    return ((hash >> 32 | hash << 32) ^ word) * 0x9e3779b97f4a7c15;
}
