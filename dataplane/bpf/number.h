// Takes numbers under the lease.
#pragma once

#include "outcome.h"

// The lease's end is read before the number is taken, and the daemon writes them in the opposite order, so a
// number is never judged by a later lease than its own.
static __always_inline int take_number(const struct edge *edge, struct outbound *outbound, __u64 ticks,
                                       __u64 *cursor) {
    __u64 bank = edge->bank & 1;
    __u64 end = edge->grants[bank].end;
    if (!end)
        return DROP_NO_GRANT;
    if (ticks >= edge->grants[bank].until_ticks)
        return DROP_LEASE_END;
    *cursor = __sync_fetch_and_add(&outbound->next[bank], 1);
    return *cursor < end ? PROCEED : DROP_LEASE_END;
}
