// The tag of a data packet or probe, in either signing mode.
#pragma once

#include "book.h"
#include "siphash.h"

// The payload is the `length` bytes at `offset`, which the caller has checked to be there.
__noinline __u64 packet_tag(struct __sk_buff *skb, const struct signer *signer, const struct header *header,
                            __u32 offset, __u64 length) {
    if (!signer || !header)
        return 0;

    struct scratch *scratch = element(&scratches, 0);
    if (!scratch || length > MAX_PAYLOAD)
        return 0;
    const __u64 *words = (const void *)header;
    scratch->words[0] = words[0] >> 32 | words[1] << 32;
    scratch->words[1] = words[1] >> 32 | words[2] << 32;
    scratch->words[2] = words[2] >> 32;
    // A copy is cheaper than making a packet in pieces contiguous.
    if (length > 0)
        bpf_skb_load_bytes(skb, offset, scratch->payload, length);
    return sip_hash(signer->tag_key, scratch, sizeof scratch->words + length);
}

static __always_inline __u64 signature(struct __sk_buff *skb, const struct signer *signer,
                                       const struct header *header, __u32 offset, __u64 length) {
    return signer->book ? book_tag(signer, header) : packet_tag(skb, signer, header, offset, length);
}
