// Decides whether a tenant's packet may take the exit that it has chosen.
#pragma once

#include "facts.h"

// How far a tenant may run ahead of its rate.
#define BURST_NS 100000000

static __always_inline bool pay(struct tally *tally, __u64 cost, __u64 now) {
    __u64 paid_until = tally->paid_until;
    if (paid_until > now + BURST_NS)
        return false;
    // Of cores that find the tenant idle at the same moment, one pays.
    if (paid_until < now)
        tally->paid_until = now + cost;
    else
        __sync_fetch_and_add(&tally->paid_until, cost);
    return true;
}

// A packet that passes is marked for the exit's routing table. Only what passes counts towards the rate.
static __always_inline int admit(struct __sk_buff *skb, struct board *board, __u32 slot, __u64 exit) {
    __u64 now = bpf_ktime_get_boot_ns();
    if (now >= board->forward_until)
        return STANDBY;
    const struct fact *tenant = ask(OF_TENANT, slot, 0, NULL), *way = ask(OF_EXIT, exit, 0, NULL);
    OPAQUE(exit);
    if (!tenant || !way || !(tenant->exits[exit / 64 % 4] >> exit % 64 & 1))
        return EXIT_DENIED;
    struct address source;
    if (!read_source(skb, &source))
        return NOT_IP;
    if (holder_of(OF_ALLOTTED, &source) != slot)
        return FALSE_SOURCE;
    struct tally *tally = tally_of(board, slot);
    __u64 length = skb->len - ETH_HLEN;
    if (tenant->picos_per_byte && !pay(tally, length * tenant->picos_per_byte / 1000, now))
        return OVER_RATE;
    __sync_fetch_and_add(&tally->sent_bytes, length);
    skb->mark = way->number;
    bpf_skb_change_type(skb, PACKET_HOST);
    return SENT;
}
