// The way out: users' packets, and the daemon's probes and messages.
#pragma once

#include "carriage.h"
#include "classify.h"
#include "depart.h"
#include "gate.h"
#include "mss.h"
#include "steer.h"

static __always_inline int send_data(struct __sk_buff *skb, const struct edge *edge) {
    struct departure departure = {
        .now = bpf_ktime_get_boot_ns(), .kind = KIND_DATA, .length = skb->len - ETH_HLEN};
    int outcome = may_forward(edge, departure.now);
    if (outcome != PROCEED)
        return outcome;
    // Its segments would all carry one sequence number.
    if (skb->gso_size)
        return DROP_UNSEGMENTED;
    struct inner inner;
    outcome = read_inner(skb, ETH_HLEN, departure.length, &inner);
    if (outcome != PROCEED)
        return outcome;

    __u64 hash = hash_flow(&inner.flow);
    const struct classified *classified = classify(edge, &inner.flow, hash);
    struct peer *peer = classified ? element(&peers, classified->destination_owner) : NULL;
    const struct setup *setup = peer ? setup_of(peer) : NULL;
    if (!setup)
        return DROP_NO_PEER;
    if (classified->source_owner != OWNER_EDGE)
        return DROP_FOREIGN_SOURCE;
    if (!setup->usable)
        return DROP_NO_PATH;

    departure.class_id = classified->class_id;
    departure.family = inner.flow.family;
    departure.traffic_class = inner.traffic_class;
    departure.path = steer(edge, peer, setup, departure.class_id, hash, departure.now);
    if (is_usable(setup, chosen_path(skb)))
        departure.path = chosen_path(skb);
    // The host has already refused or fragmented what is over the route's MTU, but never below IPv6's
    // minimum.
    if (departure.length > setup->paths[departure.path % MAX_PATHS].mtu) {
        departure.path = setup->widest_path;
        if (departure.length > setup->paths[departure.path % MAX_PATHS].mtu)
            return DROP_TOO_BIG;
    }
    if (inner.is_syn)
        clamp_mss(skb, &inner, setup->mtu);
    outcome = carry(skb, setup, &departure);
    if (outcome != PROCEED)
        return outcome;
    outcome = depart(skb, edge, peer, setup, &departure);
    if (!departure.then)
        return outcome;
    conclude(outcome);
    departure.path = departure.then - 1;
    departure.then = 0;
    departure.family = skb->protocol == bpf_htons(ETH_P_IP) ? 4 : 6;
    return depart(skb, edge, peer, setup, &departure);
}

static __always_inline int send_probe(struct __sk_buff *skb, const struct edge *edge, __u32 slot,
                                      __u32 path) {
    struct departure departure = {
        .now = bpf_ktime_get_boot_ns(), .kind = KIND_PROBE, .path = path, .family = 4};
    int outcome = may_forward(edge, departure.now);
    if (outcome != PROCEED)
        return outcome;
    struct peer *peer = element(&peers, slot);
    const struct setup *setup = peer ? setup_of(peer) : NULL;
    return setup ? depart(skb, edge, peer, setup, &departure) : DROP_NO_PEER;
}

static __always_inline int send_message(struct __sk_buff *skb, const struct request *request) {
    const struct route *route = &request->route;
    // The stack has no room for a hop, so it borrows a place in the cache, under no route's name.
    struct hop *hop = element(&hops, 0);
    if (!hop)
        return DROP_NO_ROUTE;
    hop->expires = 0;
    int outcome = find_hop(skb, route, hop);
    if (outcome != PROCEED)
        return outcome;
    __u32 passes = request->waypoints * PASS_LEN;
    __u32 length = passes + skb->len - ETH_HLEN - sizeof *request;
    __u32 overhead = outer_length(route->destination.family);
    if (overhead + length > hop->mtu)
        return DROP_MESSAGE_TOO_BIG;
    if (!reframe(skb, 4, route->destination.family, overhead + passes - sizeof *request) ||
        !write_outer(skb, route, 0, length))
        return DROP_NO_MEMORY;
    if (passes)
        outcome = write_passes(skb, request->peer_id, request->path, request->waypoints, ETH_HLEN + overhead);
    if (outcome != PROCEED)
        return outcome;
    hand_over(skb, hop);
    return SENT_MESSAGE;
}

// The daemon's frames claim to be IPv4, whatever their route.
static __always_inline int serve(struct __sk_buff *skb, const struct edge *edge) {
    struct request request;
    if (bpf_skb_load_bytes(skb, ETH_HLEN, &request, sizeof request))
        return DROP_MALFORMED;
    skb->mark = 0;
    return request.kind == REQUEST_PROBE ? send_probe(skb, edge, request.slot, request.path)
                                         : send_message(skb, &request);
}
