// Everything that the daemon and the selector share. build.rs turns this file into Rust.
#pragma once

#include <prelude.h>

#define MAX_DESTINATIONS 2048
// Destinations, and the prefixes within them that are left alone.
#define MAX_MATCHES 65536
#define MAX_SLOTS 256
#define MAX_NEXT_HOPS 8
#define SOURCE_CELLS 16384
// What a match gives in place of a destination's index.
#define LEFT_ALONE 0xffff
// A packet's mark is its exit, shifted by this much.
#define MARK_SHIFT 16

// A slot is one word. Its low byte is the exit, or 0 for the host's own routes. Then comes the tally's index.
#define SLOT_TALLY_SHIFT 8
#define SLOT_WATCHED 0x10000
// Grows whenever the rest changes, which makes the slot's flows new to the monitors.
#define SLOT_EPOCH_SHIFT 32

// A cell of the delay monitor: a count, then the XOR of its entries' fingerprints and of their times.
#define CELL_COUNT_SHIFT 28
#define CELL_TIME_BITS 16
// Times are in ticks of 2^17 ns, so they wrap after 8.6 s.
#define TICK_SHIFT 17
// For how many ticks after its SYN a handshake outlives a reset.
#define SPARED_TICKS 8192
// A tally's handshakes are counted above the sum of their ticks, so that one read has both.
#define HANDSHAKES_SHIFT 40

struct tuning {
    live_u64 key;
    // Grows with each change to the matches.
    live_u64 generation;
    live_u64 delay_cells;
    // The tick of the delay monitor's last reset.
    live_u64 delay_reset;
    // Zero while the loss monitor is being reset.
    live_u64 loss_words;
    live_u64 flows_per_source;
    live_u64 losses_per_source;
    live_u64 capped;
    // Stands in for the clock when a capture is replayed.
    live_u64 trial_time;
    // Since the last reset: a source's flows in the low half, and its retransmissions in the high.
    live_u64 sources[SOURCE_CELLS];
};

// The totals of one destination through one next hop.
struct tally {
    live_u64 bytes;
    live_u64 segments;
    live_u64 resent;
    live_u64 handshakes;
};

struct destination {
    // Zero leaves it to the host's routes.
    live_u64 slot_count;
    live_u64 slots[MAX_SLOTS];
    struct tally tallies[MAX_NEXT_HOPS];
};
