// Carries tenants' packets between edges, as VXLAN inside the tunnel. The network identifier is the lender's
// number for the exit.
#pragma once

#include "admit.h"

// In the identifier of a packet on its way to a tenant.
#define HOMEWARD 0x100
#define BACKBONE_TTL 64

static __always_inline int enter_backbone(struct __sk_buff *skb) {
    __u32 kind = skb->mark & MARK_KIND, exit = skb->mark & MARK_EXIT;
    struct bpf_tunnel_key key = {.tunnel_ttl = BACKBONE_TTL};
    const struct fact *leg;
    if (kind == EXIT_MARK) {
        leg = ask(OF_EXIT, exit, 0, NULL);
        key.tunnel_id = leg ? leg->label : 0;
    } else {
        struct address destination;
        if (!read_destination(skb, &destination))
            return TC_ACT_SHOT;
        leg = ask(OF_TENANT, holder_of(OF_ALLOTTED, &destination), 0, NULL);
        key.tunnel_id = HOMEWARD | (kind == INBOUND_MARK ? exit : 0);
    }
    if (!leg || !leg->family)
        return TC_ACT_SHOT;
    if (leg->family == 4) {
        key.local_ipv4 = bpf_ntohl(leg->local[0]);
        key.remote_ipv4 = bpf_ntohl(leg->remote[0]);
    } else {
        copy_words(key.local_ipv6, leg->local, sizeof leg->local);
        copy_words(key.remote_ipv6, leg->remote, sizeof leg->remote);
    }
    // The outer packet is routed by this mark too.
    skb->mark = 0;
    return bpf_skb_set_tunnel_key(skb, &key, sizeof key, leg->family == 6 ? BPF_F_TUNINFO_IPV6 : 0)
               ? TC_ACT_SHOT
               : TC_ACT_UNSPEC;
}

static __always_inline int leave_backbone(struct __sk_buff *skb, struct board *board) {
    struct bpf_tunnel_key key = {};
    struct address edge = {4}, destination;
    if (!bpf_skb_get_tunnel_key(skb, &key, sizeof key, 0)) {
        edge.words[0] = bpf_htonl(key.remote_ipv4);
    } else if (!bpf_skb_get_tunnel_key(skb, &key, sizeof key, BPF_F_TUNINFO_IPV6)) {
        edge.family = 6;
        copy_words(edge.words, key.remote_ipv6, sizeof edge.words);
    }
    // The VXLAN socket takes packets from anywhere, and only the tunnel vouches for their source.
    const struct fact *peer = ask(OF_BACKBONE, 0, edge.family, edge.words);
    if (!peer || skb->mark != BACKBONE_MARK)
        return conclude(skb, board, 0, EXIT_DENIED);
    __u32 label = key.tunnel_id & MARK_EXIT, slot = peer->number;
    if (!(key.tunnel_id & HOMEWARD))
        return conclude(skb, board, slot, admit(skb, board, slot, label));

    slot = read_destination(skb, &destination) ? holder_of(OF_ALLOTTED, &destination) : 0;
    if (!ask(OF_LOAN, slot, edge.family, edge.words))
        return conclude(skb, board, 0, EXIT_DENIED);
    const struct fact *exit = ask(OF_LABEL, label, edge.family, edge.words);
    skb->mark = INBOUND_MARK | (exit ? exit->number : 0);
    bpf_skb_change_type(skb, PACKET_HOST);
    return conclude(skb, board, slot, DELIVERED);
}
