// Route updates, verified and applied without waiting for the daemon.
#pragma once

#include "header.h"
#include "notices.h"
#include "siphash.h"

struct update_lock {
    struct bpf_spin_lock lock;
};

MAP(update_locks, ARRAY, __u32, struct update_lock, 1, 0);

struct codes {
    __u32 words[MAX_PATHS];
};

_Static_assert(MAX_PATHS == MAX_CLASSES, "both code tables have one type");

// The code's position, or one past the last.
__noinline __u32 decode(const struct codes *codes, __u32 code) {
    __u32 position = 0;
    while (codes && position < MAX_PATHS && codes->words[position] != code)
        position++;
    return position;
}

static __always_inline __u64 pad_at(const struct session *session, __u64 index) {
    struct sip state = sip_start(session->pad_key);
    sip_absorb(&state, index);
    return sip_finish(&state, 0, sizeof index);
}

static __always_inline bool apply(struct class_state *state, __u64 index, __u64 path) {
    struct update_lock *lock = element(&update_locks, 0);
    if (!lock)
        return false;
    bpf_spin_lock(&lock->lock);
    bool newer = index > state->index;
    // A sender that reads between these two takes the old path or the new.
    if (newer) {
        state->path = path;
        state->index = index;
    }
    bpf_spin_unlock(&lock->lock);
    return newer;
}

// The daemon hears of repeats too, to acknowledge them again, as fast as `limiter` allows.
static __always_inline int receive_update(struct peer *peer, const struct setup *setup,
                                          const struct session *session, const struct header *header,
                                          live_u64 *limiter, __u64 now) {
    __u64 index = cursor_of(header);
    __u64 plain = bpf_be64_to_cpu(header->tag) ^ pad_at(session, index);
    __u64 class_id = decode((const void *)session->class_codes, plain >> 32);
    __u32 path = decode((const void *)session->path_codes, plain);
    OPAQUE(class_id);
    if (class_id >= MAX_CLASSES || path >= MAX_PATHS)
        return DROP_BAD_UPDATE;
    if (!setup->has_update_floor || index < setup->update_floor)
        return DROP_OLD_UPDATE;
    if (!apply(&peer->classes[class_id], index, path) && !allow_session(limiter, now))
        return DROP_RATE_LIMITED;
    struct notice notice = {NOTICE_UPDATE, setup->peer_id, class_id, path, index};
    return bpf_ringbuf_output(&notices, &notice, sizeof notice, 0) ? DROP_DAEMON_BUSY : RECEIVED_UPDATE;
}
