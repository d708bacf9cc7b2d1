// SipHash-2-4.
#pragma once

#include "maps.h"

// The words that one turn of the loop absorbs, and the turns in one call, which are enough for 1,500 bytes.
#define BLOCK_WORDS 4
#define STRIDE_BLOCKS 48

struct sip {
    __u64 v0, v1, v2, v3;
};

struct stride {
    __u64 blocks[STRIDE_BLOCKS][BLOCK_WORDS];
};

#define STRIDES (sizeof(struct scratch) / sizeof(struct stride))
_Static_assert((__builtin_offsetof(struct scratch, payload) + MAX_PAYLOAD) / 8 / BLOCK_WORDS <=
                   STRIDES * STRIDE_BLOCKS,
               "the strides must cover the longest payload");

// BPF has no rotation. Written in C, the rounds come out a fifth longer, with copies between registers.
#define ROTATE(v, bits)                                                                                      \
    "%[t] = %[" #v "]; %[t] >>= 64 - " #bits "; %[" #v "] <<= " #bits "; %[" #v "] |= %[t];"

static __always_inline void sip_round(struct sip *s) {
    __u64 t;
    // clang-format off
    asm("%[v0] += %[v1];" "%[v2] += %[v3];"
        ROTATE(v1, 13)    ROTATE(v3, 16)
        "%[v1] ^= %[v0];" "%[v3] ^= %[v2];"
        ROTATE(v0, 32)
        "%[v2] += %[v1];" "%[v0] += %[v3];"
        ROTATE(v1, 17)    ROTATE(v3, 21)
        "%[v1] ^= %[v2];" "%[v3] ^= %[v0];"
        ROTATE(v2, 32)
        : [v0] "+r"(s->v0), [v1] "+r"(s->v1), [v2] "+r"(s->v2), [v3] "+r"(s->v3), [t] "=&r"(t));
    // clang-format on
}

static __always_inline struct sip sip_start(const __u64 key[2]) {
    return (struct sip){key[0] ^ 0x736f6d6570736575, key[1] ^ 0x646f72616e646f6d, key[0] ^ 0x6c7967656e657261,
                        key[1] ^ 0x7465646279746573};
}

static __always_inline void sip_absorb(struct sip *s, __u64 word) {
    s->v3 ^= word;
    sip_round(s);
    sip_round(s);
    s->v0 ^= word;
}

// `tail` holds the bytes after the last whole word, of `length` in all.
static __always_inline __u64 sip_finish(struct sip *s, __u64 tail, __u64 length) {
    sip_absorb(s, tail | length << 56);
    s->v2 ^= 0xff;
#pragma unroll
    for (int round = 0; round < 4; round++)
        sip_round(s);
    return s->v0 ^ s->v1 ^ s->v2 ^ s->v3;
}

// A global function, which the verifier checks once however long the packet. Hence the null checks.
__noinline int sip_absorb_stride(struct sip *state, const struct stride *stride, __u64 blocks) {
    if (!state || !stride)
        return 0;
    struct sip s = *state;
#pragma nounroll
    for (__u64 block = 0; block < STRIDE_BLOCKS && block < blocks; block++) {
#pragma unroll
        for (int word = 0; word < BLOCK_WORDS; word++)
            sip_absorb(&s, stride->blocks[block][word]);
    }
    *state = s;
    return 0;
}

// The hash of the first `length` bytes of the scratch space.
static __always_inline __u64 sip_hash(const __u64 key[2], const struct scratch *scratch, __u64 length) {
    const struct stride *strides = (const void *)scratch;
    __u64 blocks = length / 8 / BLOCK_WORDS;
    const __u64 *rest = (const __u64 *)scratch + blocks * BLOCK_WORDS;
    struct sip state = sip_start(key);
#pragma nounroll
    for (__u32 stride = 0; stride < STRIDES; stride++) {
        sip_absorb_stride(&state, &strides[stride], blocks);
        if (blocks <= STRIDE_BLOCKS)
            break;
        blocks -= STRIDE_BLOCKS;
    }
    struct sip last = state;
#pragma nounroll
    for (__u64 word = 0; word < length / 8 % BLOCK_WORDS; word++)
        sip_absorb(&last, *rest++);
    return sip_finish(&last, *rest & ((1ULL << length % 8 * 8) - 1), length);
}
