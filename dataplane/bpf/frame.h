// Reads and writes headers in place. Helpers would do, but on a machine with return mitigations each call
// costs more than the work that it does.
#pragma once

#include "prelude.h"

// No header that the programs look at starts further in.
#define MAX_HEADER_OFFSET 0x3fff

static __always_inline __be16 ethertype_of(__u32 family) {
    return family == 4 ? bpf_htons(ETH_P_IP) : bpf_htons(ETH_P_IPV6);
}

// NULL unless all `size` bytes are in the frame's contiguous head.
static __always_inline void *peek(struct __sk_buff *skb, __u64 offset, const __u32 size) {
    void *data, *end;
    // The verifier wants these read whole, straight from the context, and afresh after a helper resizes.
    asm volatile("%0 = *(u32 *)(%2 + %3); %1 = *(u32 *)(%2 + %4)"
                 : "=&r"(data), "=r"(end)
                 : "r"(skb), "i"(offsetof(struct __sk_buff, data)), "i"(offsetof(struct __sk_buff, data_end))
                 : "memory");
    if (!__builtin_constant_p(offset))
        OPAQUE(offset);
    if (offset > MAX_HEADER_OFFSET)
        return NULL;
    return data + offset + size <= end ? data + offset : NULL;
}

// `size` is a constant. A plain memcpy would go byte by byte.
static __always_inline void copy_words(void *to, const void *from, const __u32 size) {
    __builtin_memcpy(__builtin_assume_aligned(to, 4), __builtin_assume_aligned(from, 4), size);
}

// Both return whether they could. The caller's side is aligned to 4 bytes.
static __always_inline bool load(struct __sk_buff *skb, __u32 offset, void *to, const __u32 size) {
    const void *from = peek(skb, offset, size);
    if (!from)
        return !bpf_skb_load_bytes(skb, offset, to, size);
    copy_words(to, from, size);
    return true;
}

static __always_inline bool store(struct __sk_buff *skb, __u32 offset, const void *from, const __u32 size) {
    void *to = peek(skb, offset, size);
    if (!to)
        return !bpf_skb_store_bytes(skb, offset, from, size, 0);
    copy_words(to, from, size);
    return true;
}
