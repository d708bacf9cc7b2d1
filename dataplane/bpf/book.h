// Signature books. A page is 64 bytes of a book's ChaCha20 keystream: 16 time signatures or 512 sequence
// bits. Each core keeps the pages in use and refills one when a packet turns to it.
#pragma once

#include "header.h"

#define BOOK_TIME 0
#define BOOK_SEQUENCE 1
#define PAGES_PER_BLOCK 64
#define PAGE_CACHE_BITS 11

struct page {
    // The keys' serial, the tenure, the path and the book.
    __u64 volume;
    __u64 number;
    __u32 words[16];
};

MAP(pages, PERCPU_ARRAY, __u32, struct page, 1 << PAGE_CACHE_BITS, 0);

static __always_inline __u32 rotate32(__u32 word, int bits) {
    return word << bits | word >> (32 - bits);
}

// The state is volatile to keep it in place: sixteen words would only spill from ten registers.
static __always_inline void quarter_round(volatile __u32 *x, int i, int j, int k, int l) {
    __u32 a = x[i], b = x[j], c = x[k], d = x[l];
    d = rotate32(d ^ (a += b), 16);
    b = rotate32(b ^ (c += d), 12);
    d = rotate32(d ^ (a += b), 8);
    b = rotate32(b ^ (c += d), 7);
    x[i] = a, x[j] = b, x[k] = c, x[l] = d;
}

// Adds the cipher's input to the page's words.
static __always_inline void add_input(struct page *page, const struct signer *signer) {
    volatile __u32 *x = page->words;
    x[0] += 0x61707865, x[1] += 0x3320646e, x[2] += 0x79622d32, x[3] += 0x6b206574;
#pragma unroll
    for (int word = 0; word < 8; word++)
        x[4 + word] += signer->book_key[word];
    x[12] += page->number % PAGES_PER_BLOCK;
    x[13] += (page->volume & 1) | (page->volume & 0xfe) << 7;
    x[14] += bpf_htonl((__u32)page->volume >> 8);
    x[15] += bpf_htonl(page->number / PAGES_PER_BLOCK);
}

__noinline int refill(struct page *page, const struct signer *signer) {
    if (!page || !signer)
        return 0;
    __builtin_memset(page->words, 0, sizeof page->words);
    add_input(page, signer);
#pragma nounroll
    for (int round = 0; round < 20; round += 2) {
        quarter_round(page->words, 0, 4, 8, 12);
        quarter_round(page->words, 1, 5, 9, 13);
        quarter_round(page->words, 2, 6, 10, 14);
        quarter_round(page->words, 3, 7, 11, 15);
        quarter_round(page->words, 0, 5, 10, 15);
        quarter_round(page->words, 1, 6, 11, 12);
        quarter_round(page->words, 2, 7, 8, 13);
        quarter_round(page->words, 3, 4, 9, 14);
    }
    add_input(page, signer);
    return 0;
}

// The `index`-th 32-bit word of one of the books for the header's path and tenure.
static __always_inline __u32 book_word(const struct signer *signer, const struct header *header, __u32 book,
                                       __u64 index) {
    __u64 volume = (__u64)signer->serial << 32 | tenure_of(cursor_of(header)) << 8 | header->path << 1 | book;
    __u64 number = index / 16;
    // Neighbouring pages have different places, so that packets reordered across a page's end evict nothing.
    struct page *page = element(&pages, (stir(0, volume) >> (64 - PAGE_CACHE_BITS)) ^ (number & 1));
    if (!page)
        return 0;
    if (page->volume != volume || page->number != number) {
        page->volume = volume;
        page->number = number;
        refill(page, signer);
    }
    return page->words[index % 16];
}

// The time signature is in the low half and the sequence bit in the high half.
static __always_inline __u64 book_tag(const struct signer *signer, const struct header *header) {
    __u64 offset = low_bits(cursor_of(header), OFFSET_BITS);
    __u64 bit = book_word(signer, header, BOOK_SEQUENCE, offset / 32) >> offset % 32 & 1;
    return book_word(signer, header, BOOK_TIME, timestamp_of(header) >> signer->slot_shift) | bit << 56;
}
