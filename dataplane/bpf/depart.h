// Puts a data packet or probe on its path.
#pragma once

#include "hop.h"
#include "number.h"
#include "outer.h"
#include "pass.h"
#include "signature.h"

// A data packet or probe whose path is chosen. Its payload is the end of the frame.
struct departure {
    __u64 now;
    __u32 kind, path, class_id, traffic_class, length;
    // The family that the kernel takes the frame for.
    __u32 family;
    // If not 0, a clone goes on `path`, and the frame stays to go on the path whose number is one less than
    // this.
    __u32 then;
};

// Numbers, signs and sends. The number comes last of what can fail, so that a refusal here is no loss there.
static __always_inline int depart(struct __sk_buff *skb, const struct edge *edge, struct peer *peer,
                                  const struct setup *setup, const struct departure *departure) {
    __u64 sending = setup->sending, id = departure->path;
    OPAQUE(sending);
    OPAQUE(id);
    if (sending >= MAX_SESSIONS || id >= MAX_PATHS)
        return DROP_NO_PATH;
    const struct session *session = &setup->sessions[sending];
    const struct route *route = &setup->paths[id].route;
    struct outbound *outbound = &peer->paths[id];

    __u64 name = (__u64)setup->serial * MAX_PATHS + id;
    struct hop *hop = element(&hops, stir(0, name) >> (64 - HOP_CACHE_BITS));
    int outcome = hop ? refresh_hop(skb, route, hop, name, departure->now) : DROP_NO_ROUTE;
    if (outcome != PROCEED)
        return outcome;
    // A clone can't wait for its neighbour to resolve.
    if (departure->then && !hop->resolved)
        return DROP_NO_ROUTE;
    __u32 waypoints = setup->paths[id].waypoints, outer = outer_length(route->destination.family);
    __u32 length = departure->length, overhead = outer + waypoints * PASS_LEN + HEADER_LEN;
    if (overhead + length > hop->mtu)
        return DROP_TOO_BIG;
    if (!reframe(skb, departure->family, route->destination.family,
                 ETH_HLEN + overhead + length - skb->len) ||
        !write_outer(skb, route, departure->traffic_class, overhead - outer + length))
        return DROP_NO_MEMORY;

    __u64 cursor, ticks = (departure->now + edge->clock_offset) >> TICK_SHIFT;
    outcome = take_number(edge, outbound, ticks, &cursor);
    if (outcome != PROCEED)
        return outcome;
    struct header header = {
        .version_kind = WIRE_VERSION << 4 | departure->kind,
        .flags = session->send.book,
        .path = id,
        .class_id = departure->class_id,
        .session_time =
            bpf_cpu_to_be64((__u64)session->remote << TIMESTAMP_BITS | low_bits(ticks, TIMESTAMP_BITS)),
        .cursor = bpf_cpu_to_be64(cursor),
    };
    header.tag = signature(skb, &session->send, &header, ETH_HLEN + overhead, length);
    if (!store(skb, ETH_HLEN + overhead - HEADER_LEN, &header.version_kind, HEADER_LEN))
        return DROP_NO_MEMORY;
    if (waypoints)
        outcome = write_passes(skb, setup->peer_id, id, waypoints, ETH_HLEN + outer);
    if (outcome != PROCEED)
        return outcome;
    if (!departure->then)
        hand_over(skb, hop);
    else if (store(skb, 0, &hop->ethernet, ETH_HLEN))
        bpf_clone_redirect(skb, hop->ifindex, 0);
    if (departure->kind == KIND_PROBE)
        return SENT_PROBE;
    __sync_fetch_and_add(&outbound->data_packets, 1);
    __sync_fetch_and_add(&outbound->data_bytes, length);
    return SENT_DATA;
}
