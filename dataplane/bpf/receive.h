// The way in: everything that arrives on a WAN interface.
#pragma once

#include "addressee.h"
#include "classify.h"
#include "ecn.h"
#include "gate.h"
#include "mss.h"
#include "outer.h"
#include "relay.h"
#include "signature.h"
#include "twin.h"
#include "update.h"
#include "window.h"

#include <linux/if_packet.h>

#define SECOND_TICKS ((__s64)(SECOND_NS >> TICK_SHIFT))

struct packet {
    struct outer outer;
    struct header header;
    __u64 now;
};

static __always_inline __u32 payload_offset(const struct packet *packet) {
    return ETH_HLEN + outer_length(packet->outer.destination.family) + HEADER_LEN;
}

// The session's index in the setup, or one past the last.
static __always_inline __u32 find_session(const struct setup *setup, __u32 id) {
    __u32 index = 0;
    while (index < MAX_SESSIONS && !(setup->sessions[index].present && setup->sessions[index].id == id))
        index++;
    return index;
}

// Checks that a data packet or probe is the peer's, timely and new.
static __always_inline int authenticate(struct __sk_buff *skb, const struct edge *edge,
                                        const struct setup *setup, const struct session *session,
                                        const struct packet *packet) {
    const struct header *header = &packet->header;
    if (header->flags != session->receive.book)
        return DROP_WRONG_SIGNING;
    __u64 wrong = header->tag ^ signature(skb, &session->receive, header, payload_offset(packet),
                                          packet->outer.length - HEADER_LEN);
    if (wrong && !session->receive.book)
        return DROP_BAD_TAG;
    if ((__u32)wrong)
        return DROP_BAD_TIME_SIGNATURE;
    if (!session->has_anchor)
        return DROP_NO_ANCHOR;

    struct arrival arrival = {
        .cursor = cursor_of(header),
        .timestamp = timestamp_of(header),
        .spell = edge->spell,
        .received_elsewhere = setup->received_elsewhere[header->path % MAX_PATHS],
        .age = ticks_after((packet->now + edge->clock_offset + session->anchor) >> TICK_SHIFT,
                           timestamp_of(header)),
        .kind = kind_of(header),
        .book = header->flags,
        .bad_bit = wrong != 0,
    };
    if (arrival.age > SECOND_TICKS)
        return DROP_LATE;
    if (arrival.age < -SECOND_TICKS)
        return DROP_EARLY;
    if (tenure_of(arrival.cursor) < setup->lowest_tenure)
        return DROP_OLD_TENURE;
    return admit(setup->peer_id, header->path, &arrival);
}

// Hands the inner packet to the host through the veth pair, which is where its source is routed.
static __always_inline int deliver(struct __sk_buff *skb, const struct edge *edge, const struct setup *setup,
                                   __u32 slot, const struct packet *packet) {
    __u32 offset = payload_offset(packet), length = packet->outer.length - HEADER_LEN;
    if (!packet->header.flags && is_twin(skb, offset, length)) {
        int outcome = admit_twin(skb, setup->peer_id, offset);
        if (outcome != PROCEED)
            return outcome;
        offset += TWIN_LEN, length -= TWIN_LEN;
    }
    struct inner inner;
    int outcome = read_inner(skb, offset, length, &inner);
    if (outcome != PROCEED)
        return outcome;
    __u64 hash = hash_flow(&inner.flow);
    const struct classified *classified = classify(edge, &inner.flow, hash);
    if (!classified || classified->source_owner != slot)
        return DROP_INNER_SOURCE;
    if (classified->destination_owner != OWNER_EDGE)
        return DROP_INNER_DESTINATION;

    if (!reframe(skb, packet->outer.destination.family, inner.flow.family, ETH_HLEN - offset))
        return DROP_NO_MEMORY;
    __be64 address = bpf_cpu_to_be64((__u64)VETH_ADDRESS << 16);
    struct ethhdr ethernet __attribute__((aligned(8))) = {.h_proto = ethertype_of(inner.flow.family)};
    __builtin_memcpy(ethernet.h_dest, &address, ETH_ALEN);
    if (!store(skb, 0, &ethernet, sizeof ethernet))
        return DROP_NO_MEMORY;
    outcome = merge_ecn(skb, &inner, packet->outer.traffic_class);
    if (outcome != PROCEED)
        return outcome;
    if (inner.is_syn)
        clamp_mss(skb, &inner, setup->mtu);
    // The hash that came with the packet is the same for every flow on its path.
    bpf_set_hash(skb, hash >> 32);
    bpf_redirect(edge->far_ifindex, 0);
    return RECEIVED_DATA;
}

static __always_inline int pass_up(struct __sk_buff *skb, __u32 kind, const struct packet *packet) {
    return notify_message(skb, kind, payload_offset(packet) - HEADER_LEN, packet->outer.length);
}

static __always_inline int receive_from_stranger(struct __sk_buff *skb, const struct packet *packet) {
    if (kind_of(&packet->header) < KIND_CONTROL)
        return DROP_UNKNOWN_SESSION;
    if (!allow_stranger(packet->outer.source_hash, packet->now))
        return DROP_RATE_LIMITED;
    return pass_up(skb, NOTICE_STRANGER, packet);
}

// A peer has several, so that junk in its name on one path leaves the other paths' messages alone.
static __always_inline live_u64 *limiter_of(struct peer *peer, const struct outer *outer) {
    const __be32 *to = outer->destination.words;
    __u64 hash = stir(stir(0, outer->source_hash), to[0] ^ to[1] ^ to[2] ^ to[3]);
    return &peer->limiters[(hash >> 56) % PEER_LIMITERS];
}

static __always_inline int receive(struct __sk_buff *skb, const struct edge *edge) {
    // A switch floods frames for the active to its standbys too, and a tagged frame is another interface's.
    if (skb->pkt_type != PACKET_HOST || skb->vlan_present)
        return NOT_OURS;
    struct packet packet = {};
    int outcome = read_outer(skb, edge->port, &packet.outer);
    if (outcome == NOT_OURS)
        return outcome;
    if (outcome == PROCEED &&
        !(load(skb, payload_offset(&packet) - HEADER_LEN, &packet.header.version_kind, HEADER_LEN) &&
          is_well_formed(&packet.header)))
        outcome = DROP_MALFORMED;
    __u32 kind = kind_of(&packet.header), id = session_of(&packet.header);
    __u32 slot = addressee_of(edge, &packet.outer.destination, id);
    if (slot == ANOTHER_HOST)
        return NOT_OURS;
    // A pass is no header, so it has come this far as a malformed one.
    if (outcome != PROCEED)
        return packet.header.version_kind == PASS_MARK ? relay(skb, edge, &packet.outer, &packet.header)
                                                       : outcome;
    packet.now = bpf_ktime_get_boot_ns();

    struct peer *peer = kind <= KIND_CONTROL ? element(&peers, slot) : NULL;
    const struct setup *setup = peer ? setup_of(peer) : NULL;
    __u64 index = setup ? find_session(setup, id) : MAX_SESSIONS;
    OPAQUE(index);
    if (!setup || index >= MAX_SESSIONS)
        return receive_from_stranger(skb, &packet);
    const struct session *session = &setup->sessions[index];

    if (kind == KIND_CONTROL)
        return allow_session(limiter_of(peer, &packet.outer), packet.now)
                   ? pass_up(skb, NOTICE_CONTROL, &packet)
                   : DROP_RATE_LIMITED;
    if (kind == KIND_UPDATE)
        return receive_update(peer, setup, session, &packet.header, limiter_of(peer, &packet.outer),
                              packet.now);

    outcome = may_forward(edge, packet.now);
    if (outcome == PROCEED)
        outcome = authenticate(skb, edge, setup, session, &packet);
    if (outcome != PROCEED)
        return outcome;
    if (!(peer->heard >> packet.header.path & 1))
        __sync_fetch_and_or(&peer->heard, 1ULL << packet.header.path);
    return kind == KIND_PROBE ? RECEIVED_PROBE : deliver(skb, edge, setup, slot, &packet);
}
