// Answers ARP and neighbour solicitations for the virtual next hops.
#pragma once

#include "facts.h"

#include <linux/in.h>

#define ARP_REQUEST 1
#define ARP_REPLY 2
#define SOLICITATION 135
#define ADVERTISEMENT 136
// From a router, solicited, and overriding.
#define ADVERTISEMENT_FLAGS 0xe0
#define TARGET_LINK_ADDRESS 2

struct arp {
    __be16 hardware, protocol;
    __u8 mac_length, address_length;
    __be16 operation;
    __u8 sender_mac[ETH_ALEN], sender[4], target_mac[ETH_ALEN], target[4];
};

struct discovery {
    struct ipv6hdr ip;
    __u8 type, code;
    __u16 checksum;
    __u8 flags, reserved[3];
    __be32 target[4];
    __u8 option, eighths, mac[ETH_ALEN];
};

static __always_inline int send_back(struct __sk_buff *skb, __u64 from) {
    __u64 to = read_mac(skb, ETH_ALEN);
    if (bpf_skb_store_bytes(skb, 0, &to, ETH_ALEN, 0) ||
        bpf_skb_store_bytes(skb, ETH_ALEN, &from, ETH_ALEN, 0))
        return TC_ACT_SHOT;
    return bpf_redirect(skb->ifindex, 0);
}

// Both return PROCEED for a frame that asks nothing about a virtual next hop.
static __always_inline int answer_arp(struct __sk_buff *skb, const struct board *board) {
    struct arp arp __attribute__((aligned(4)));
    if (bpf_skb_load_bytes(skb, ETH_HLEN, &arp, sizeof arp) || arp.protocol != bpf_htons(ETH_P_IP) ||
        arp.mac_length != ETH_ALEN || arp.address_length != sizeof arp.target ||
        arp.operation != bpf_htons(ARP_REQUEST))
        return PROCEED;
    __be32 target[4] = {};
    __builtin_memcpy(target, arp.target, sizeof arp.target);
    const struct fact *hop = ask(OF_HOP, skb->ifindex, 4, target);
    if (!hop)
        return PROCEED;
    __u64 mac = mac_of(board, hop->number);
    arp.operation = bpf_htons(ARP_REPLY);
    __builtin_memcpy(arp.target_mac, arp.sender_mac, ETH_ALEN);
    __builtin_memcpy(arp.target, arp.sender, sizeof arp.target);
    __builtin_memcpy(arp.sender_mac, &mac, ETH_ALEN);
    __builtin_memcpy(arp.sender, target, sizeof arp.sender);
    if (!may_answer(board) || bpf_skb_store_bytes(skb, ETH_HLEN, &arp, sizeof arp, 0))
        return TC_ACT_SHOT;
    return send_back(skb, mac);
}

static __always_inline int answer_solicitation(struct __sk_buff *skb, const struct board *board) {
    struct discovery packet __attribute__((aligned(8))) = {};
    if (bpf_skb_load_bytes(skb, ETH_HLEN, &packet, offsetof(struct discovery, option)) ||
        packet.ip.version != 6 || packet.ip.nexthdr != IPPROTO_ICMPV6 || packet.type != SOLICITATION ||
        packet.code || packet.ip.hop_limit != 255 || !packet.ip.saddr.in6_u.u6_addr32[0])
        return PROCEED;
    const struct fact *hop = ask(OF_HOP, skb->ifindex, 6, packet.target);
    if (!hop)
        return PROCEED;
    __u64 mac = mac_of(board, hop->number);
    const __u32 length = sizeof packet - sizeof packet.ip;
    packet.ip.payload_len = bpf_htons(length);
    packet.ip.daddr = packet.ip.saddr;
    copy_words(&packet.ip.saddr, packet.target, sizeof packet.target);
    packet.type = ADVERTISEMENT;
    packet.checksum = 0;
    packet.flags = ADVERTISEMENT_FLAGS;
    packet.option = TARGET_LINK_ADDRESS;
    packet.eighths = 1;
    __builtin_memcpy(packet.mac, &mac, ETH_ALEN);
    // The addresses run straight on into the message, which leaves two words of the pseudo-header.
    __u32 sum =
        bpf_csum_diff(NULL, 0, (__be32 *)&packet.ip.saddr, sizeof packet - offsetof(struct ipv6hdr, saddr),
                      bpf_htonl(length + IPPROTO_ICMPV6));
    sum = (sum & 0xffff) + (sum >> 16);
    packet.checksum = ~(sum + (sum >> 16));
    if (!may_answer(board) || bpf_skb_change_tail(skb, ETH_HLEN + sizeof packet, 0) ||
        bpf_skb_store_bytes(skb, ETH_HLEN, &packet, sizeof packet, 0))
        return TC_ACT_SHOT;
    return send_back(skb, mac);
}
