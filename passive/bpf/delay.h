// The delay monitor: the time from a SYN to the first ACK, in a counting filter with an XOR accumulator.
//
// A SYN adds its time to several cells. Its ACK reads the time from any cell that holds nothing else. The
// time carries a fingerprint, without which the ACKs of other flows would be taken for first ones.
#pragma once

#include "tcp.h"

#define HASHES 6
#define ONE_ENTRY (1U << CELL_COUNT_SHIFT)
#define TIME_MASK ((1U << CELL_TIME_BITS) - 1)

// Two cells to an element. The daemon sets its size.
MAP(delay_filter, ARRAY, __u32, __u64, 1, BPF_F_MMAPABLE);

// Each hash has a part of the filter to itself, so that an entry never meets itself in a cell.
static __always_inline volatile __u32 *cell_of(const struct tuning *tuning, __u64 key, __u32 hash) {
    __u64 part = tuning->delay_cells / HASHES;
    __u32 index = hash * part + below(stir(key, hash) * (key | 1), part);
    volatile __u32 *pair = element(&delay_filter, index / 2);
    return pair ? pair + (index & 1) : NULL;
}

// A cell that holds only this entry, less its time.
static __always_inline __u32 alone(__u64 key) {
    return ONE_ENTRY | (key & (ONE_ENTRY - 1) & ~TIME_MASK);
}

static __always_inline __u32 tick(const struct tuning *tuning) {
    return (tuning->trial_time ?: bpf_ktime_get_boot_ns()) >> TICK_SHIFT & TIME_MASK;
}

// Takes an entry out, and returns its age in ticks, or -1. A quick search ends at the first empty cell.
// This is a global function, which the verifier checks only once.
__noinline int withdraw(__u64 key, int quick) {
    struct tuning *tuning = element(&tunings, 0);
    if (!tuning)
        return -1;
    __u32 found = 0, empty = 0;
#pragma unroll
    for (__u32 hash = 0; hash < HASHES; hash++) {
        volatile __u32 *cell = cell_of(tuning, key, hash);
        __u32 held = cell ? *cell : 0;
        if (!held && quick)
            return -1;
        empty |= !held;
        if ((held & ~TIME_MASK) == alone(key))
            found = held;
    }
    if (!found)
        return -1;
    __u32 now = tick(tuning), age = (now - found) & TIME_MASK;
    __u32 since_reset = (now - tuning->delay_reset) & TIME_MASK;
    // A reset spares a recent entry in the cells that it has to itself, and empties its others.
    bool spared = age >= since_reset && age - since_reset <= SPARED_TICKS;
    if (empty && !spared)
        return -1;
#pragma unroll
    for (__u32 hash = 0; hash < HASHES; hash++) {
        volatile __u32 *cell = cell_of(tuning, key, hash);
        if (cell && (!spared || *cell == found))
            *cell = (*cell - ONE_ENTRY) ^ (found - ONE_ENTRY);
    }
    return age;
}

static __always_inline void watch_delay(const struct tuning *tuning, const struct tcp_packet *packet,
                                        bool repeated, struct tally *tally) {
    __u32 flags = packet->flags & (TCP_SYN | TCP_ACK | TCP_RST);
    if (flags == TCP_ACK) {
        int age = withdraw(key_of(packet, packet->sequence), packet->payload);
        if (age >= 0)
            __sync_fetch_and_add(&tally->handshakes, (1ULL << HANDSHAKES_SHIFT) + age);
    } else if (flags == TCP_SYN) {
        // The number that the ACK will carry.
        __u64 key = key_of(packet, packet->sequence + 1 + packet->payload);
        // Nobody can tell which of two SYNs an ACK answers (Karn's rule), so a repeated one cancels the
        // first.
        if (withdraw(key, false) >= 0 || repeated)
            return;
        __u32 entry = (alone(key) - ONE_ENTRY) | tick(tuning);
#pragma unroll
        for (__u32 hash = 0; hash < HASHES; hash++) {
            volatile __u32 *cell = cell_of(tuning, key, hash);
            if (cell)
                *cell = (*cell + ONE_ENTRY) ^ entry;
        }
    }
}
