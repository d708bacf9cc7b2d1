// The tenants' tc programs. docs/tenants.md shows where each is attached.

#include "answer.h"
#include "backbone.h"

#define VLAN_ID 0xfff

char licence[] SEC("license") = "Dual MIT/GPL";

// The host takes a frame of VLAN 0 for untagged, and hands any other to that VLAN's interface.
static __always_inline bool is_another_links(const struct __sk_buff *skb) {
    return skb->vlan_present && skb->vlan_tci & VLAN_ID;
}

// Ingress of each interface with tenants.
SEC("classifier") int tenant_in(struct __sk_buff *skb) {
    struct board *board = element(&boards, 0);
    if (!board || is_another_links(skb))
        return TC_ACT_UNSPEC;
    int verdict = skb->protocol == bpf_htons(ETH_P_ARP)    ? answer_arp(skb, board)
                  : skb->protocol == bpf_htons(ETH_P_IPV6) ? answer_solicitation(skb, board)
                                                           : PROCEED;
    if (verdict != PROCEED)
        return verdict;

    const struct fact *station = ask(OF_STATION, skb->ifindex, 0, NULL);
    if (!station)
        station = ask_by_mac(OF_STATION, skb->ifindex, 0, read_mac(skb, ETH_ALEN));
    __u64 to = read_mac(skb, 0), exit = to >> MAC_EXIT_SHIFT;
    if (to == mac_of(board, exit)) {
        __u32 slot = station ? station->number : 0;
        return conclude(skb, board, slot, admit(skb, board, slot, exit));
    }
    // By the gateway's own MAC address, a tenant reaches the gateway and nothing beyond it.
    if (station)
        skb->mark = EXIT_MARK;
    return TC_ACT_UNSPEC;
}

// Egress of each interface with tenants.
SEC("classifier") int tenant_out(struct __sk_buff *skb) {
    struct board *board = element(&boards, 0);
    if (board && (skb->mark & MARK_KIND) == INBOUND_MARK && skb->mark & MARK_EXIT && may_answer(board)) {
        __u64 mac = mac_of(board, skb->mark);
        bpf_skb_store_bytes(skb, ETH_ALEN, &mac, ETH_ALEN, 0);
    }
    return TC_ACT_UNSPEC;
}

// Ingress of each WAN interface.
SEC("classifier") int tenant_wan(struct __sk_buff *skb) {
    struct board *board = element(&boards, 0);
    struct address destination;
    if (!board || skb->pkt_type != PACKET_HOST || is_another_links(skb) ||
        !read_destination(skb, &destination))
        return TC_ACT_UNSPEC;
    __u32 slot = holder_of(OF_ALLOTTED, &destination);
    if (!slot)
        return TC_ACT_UNSPEC;
    const struct fact *neighbour = ask_by_mac(OF_NEIGHBOUR, 0, destination.family, read_mac(skb, ETH_ALEN));
    skb->mark = INBOUND_MARK | (neighbour ? neighbour->number : 0);
    return conclude(skb, board, slot, DELIVERED);
}

// Ingress of the tunnel device, where every source has been verified as its peer's.
SEC("classifier") int tenant_tunnel(struct __sk_buff *skb) {
    struct board *board = element(&boards, 0);
    struct address source, destination;
    if (!board || !read_source(skb, &source) || !read_destination(skb, &destination))
        return TC_ACT_UNSPEC;
    __u32 slot = holder_of(OF_ALLOTTED, &destination);
    if (slot) {
        skb->mark = INBOUND_MARK | holder_of(OF_TUNNELLED, &source);
        return conclude(skb, board, slot, DELIVERED);
    }
    if (ask(OF_BACKBONE, 0, source.family, source.words))
        skb->mark = BACKBONE_MARK;
    return TC_ACT_UNSPEC;
}

// Egress of the backbone device.
SEC("classifier") int backbone_out(struct __sk_buff *skb) {
    return enter_backbone(skb);
}

// Ingress of the backbone device.
SEC("classifier") int backbone_in(struct __sk_buff *skb) {
    struct board *board = element(&boards, 0);
    return board ? leave_backbone(skb, board) : TC_ACT_SHOT;
}
