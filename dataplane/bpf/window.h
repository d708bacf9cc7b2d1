// The replay windows and measurements of one inbound path.
#pragma once

#include "header.h"
#include "outcome.h"

// In book mode, a number this far ahead is believed only at the end of a run of valid bits.
#define FAR_AHEAD 1024
#define RUN_LENGTH 16
// The most numbers that may be lost between two packets of a run.
#define RUN_GAP 64

// A packet whose timestamp has verified.
struct arrival {
    __u64 cursor, timestamp, spell, received_elsewhere;
    __s64 age;
    __u32 kind;
    __u16 book, bad_bit;
};

struct blank {
    __u8 bytes[sizeof(struct inbound)];
};

MAP(blanks, ARRAY, __u32, struct blank, 1, 0);

// The tenure's window. A tenure that has none takes that of the lower of the two others.
static __always_inline struct window *window_for(struct inbound *path, __u32 tenure) {
    struct window *a = &path->windows[0], *b = &path->windows[1];
    if (tenure_of(a->top) == tenure)
        return a;
    return tenure_of(b->top) == tenure || b->top < a->top ? b : a;
}

static __always_inline bool completes_run(struct inbound *path, __u64 cursor) {
    // Repeats and stragglers neither lengthen a run nor break it.
    if (path->run && path->candidate - cursor <= RUN_GAP)
        return false;
    path->run = cursor - path->candidate <= RUN_GAP ? path->run + 1 : 1;
    path->candidate = cursor;
    if (path->run < RUN_LENGTH)
        return false;
    path->run = 0;
    return true;
}

static __always_inline bool is_behind(const struct window *window, __u64 cursor) {
    return cursor / 64 + WINDOW_BLOCKS <= window->top / 64;
}

static __always_inline bool mark_seen(struct window *window, __u64 cursor) {
    __u64 slot = cursor / 64 % WINDOW_BLOCKS, bit = 1ULL << cursor % 64;
    __u32 lap = cursor / 64 / WINDOW_BLOCKS;
    __u64 seen = window->laps[slot] == lap ? window->seen[slot] : 0;
    window->laps[slot] = lap;
    window->seen[slot] = seen | bit;
    return !(seen & bit);
}

static __always_inline void measure(struct inbound *path, const struct arrival *arrival, bool restart) {
    __s64 change = arrival->age - path->last_age;
    if (!restart)
        path->jitter_sum += change < 0 ? -change : change;
    path->last_age = arrival->age;
    path->age_sum += arrival->age;
    path->packets += 1;
    path->last_timestamp = arrival->timestamp;
    if (arrival->kind == KIND_DATA) {
        path->data_packets += 1;
        path->data_age_sum += arrival->age;
    } else {
        path->last_probe = arrival->timestamp + 1;
    }
}

static __always_inline int admit_locked(struct inbound *path, const struct arrival *arrival) {
    __u64 cursor = arrival->cursor;
    if (arrival->bad_bit) {
        path->run = 0;
        return DROP_BAD_SEQUENCE_SIGNATURE;
    }
    if (cursor <= arrival->received_elsewhere)
        return DROP_REPLAYED;
    struct window *window = window_for(path, tenure_of(cursor));
    if (tenure_of(cursor) < tenure_of(window->top))
        return DROP_OLD_TENURE;

    // What was skipped at a takeover, by either edge, is no loss.
    bool new_tenure = tenure_of(cursor) > tenure_of(window->top);
    bool restart = cursor > window->top && (new_tenure || window->spell != arrival->spell ||
                                            window->top < arrival->received_elsewhere);
    if (new_tenure)
        for (int slot = 0; slot < WINDOW_BLOCKS; slot++)
            ((live_u64 *)window->seen)[slot] = 0;

    if (is_behind(window, cursor)) {
        // Fresh timestamps far behind mean that lucky guesses led the window astray. A run leads it back.
        bool fresh = ticks_after(arrival->timestamp, path->last_timestamp) > 0;
        if (!arrival->book || !fresh || !completes_run(path, cursor))
            return DROP_BEHIND_WINDOW;
        restart = true;
    } else if (arrival->book && !restart && cursor > window->top + FAR_AHEAD &&
               !completes_run(path, cursor)) {
        return DROP_UNCONFIRMED_JUMP;
    }
    if (!mark_seen(window, cursor))
        return DROP_REPLAYED;

    if (restart) {
        window->first = window->top = cursor;
        window->spell = arrival->spell;
        path->expected += 1;
    } else if (cursor > window->top) {
        path->expected += cursor - window->top;
        window->top = cursor;
    } else if (cursor < window->first) {
        path->expected += 1;
    } else {
        path->stragglers += 1;
    }
    measure(path, arrival, restart);
    return PROCEED;
}

// Accepts and measures a packet if it is new.
__noinline int admit(__u32 peer_id, __u32 path_id, const struct arrival *arrival) {
    struct inbound_key key = {peer_id, path_id};
    struct inbound *path = bpf_map_lookup_elem(&inbounds, &key);
    if (!path) {
        struct blank *blank = element(&blanks, 0);
        if (blank)
            bpf_map_update_elem(&inbounds, &key, blank, BPF_NOEXIST);
        path = bpf_map_lookup_elem(&inbounds, &key);
    }
    if (!path || !arrival)
        return DROP_NO_MEMORY;
    bpf_spin_lock(&path->lock);
    int outcome = admit_locked(path, arrival);
    bpf_spin_unlock(&path->lock);
    return outcome;
}
