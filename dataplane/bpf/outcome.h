// The one place where an outcome becomes a count and a verdict.
#pragma once

#include "maps.h"

#include <linux/pkt_cls.h>

// The packet is none of Tango's business, and goes on to other filters and the host.
#define NOT_OURS -2

#define OUTCOMES (DROP_DAEMON_BUSY + 1)

MAP(counters, PERCPU_ARRAY, __u32, __u64, OUTCOMES, 0);

// Whoever returns an outcome that sends the packet on has already called a redirect helper.
static __always_inline int conclude(int outcome) {
    if (outcome == NOT_OURS)
        return TC_ACT_UNSPEC;
    __u64 *counter = element(&counters, outcome);
    if (counter)
        *counter += 1;
    switch (outcome) {
    case SENT_DATA:
    case SENT_PROBE:
    case SENT_MESSAGE:
    case SENT_RELAYED:
    case RECEIVED_DATA:
        return TC_ACT_REDIRECT;
    case RECEIVED_PROBE:
    case RECEIVED_MESSAGE:
    case RECEIVED_UPDATE:
    case RECEIVED_TWIN:
        return TC_ACT_STOLEN;
    default:
        return TC_ACT_SHOT;
    }
}
