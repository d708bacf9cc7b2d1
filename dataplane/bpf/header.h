// The Tango header, as docs/protocol.md gives it.
#pragma once

#include "maps.h"

#define WIRE_VERSION 1
#define FLAG_BOOK 1
#define HEADER_LEN 28
#define OFFSET_BITS 40
#define TIMESTAMP_BITS 40
#define TICK_SHIFT 10

enum kind {
    KIND_DATA,
    KIND_PROBE,
    KIND_UPDATE,
    KIND_CONTROL,
    KIND_INIT,
    KIND_RESPONSE
};

// The padding puts the long fields on their natural boundaries. The wire's bytes start at `version_kind`.
struct header {
    __u32 padding;
    __u8 version_kind;
    __u8 flags;
    __u8 path;
    __u8 class_id;
    __be64 session_time;
    __be64 cursor;
    // As it lies in memory.
    __u64 tag;
};

static __always_inline __u64 low_bits(__u64 value, int bits) {
    return value & ((1ULL << bits) - 1);
}

static __always_inline __u32 kind_of(const struct header *header) {
    return header->version_kind & 0xf;
}

static __always_inline __u32 session_of(const struct header *header) {
    return bpf_be64_to_cpu(header->session_time) >> TIMESTAMP_BITS;
}

static __always_inline __u64 timestamp_of(const struct header *header) {
    return low_bits(bpf_be64_to_cpu(header->session_time), TIMESTAMP_BITS);
}

static __always_inline __u64 cursor_of(const struct header *header) {
    return bpf_be64_to_cpu(header->cursor);
}

static __always_inline __u32 tenure_of(__u64 cursor) {
    return cursor >> OFFSET_BITS;
}

// The shorter way round the wrap.
static __always_inline __s64 ticks_after(__u64 later, __u64 earlier) {
    return (__s64)((later - earlier) << (64 - TIMESTAMP_BITS)) >> (64 - TIMESTAMP_BITS);
}

static __always_inline bool is_well_formed(const struct header *header) {
    return header->version_kind >> 4 == WIRE_VERSION && kind_of(header) <= KIND_RESPONSE &&
           header->flags <= FLAG_BOOK && header->path < MAX_PATHS && header->class_id < MAX_CLASSES;
}
