// The selector: it hashes a flow to a slot, marks its packets for the slot's next hop, and feeds the
// monitors. The kernel then routes by the mark, so the firewall, TTLs and path MTU errors work as for any
// packet.

#include "delay.h"
#include "loss.h"

#include <linux/if_packet.h>
#include <linux/pkt_cls.h>

#define CACHED_ADDRESSES 8192

char licence[] SEC("license") = "Dual MIT/GPL";

MAP(destinations, ARRAY, __u32, struct destination, MAX_DESTINATIONS, BPF_F_MMAPABLE);
MAP(matches, LPM_TRIE, struct prefix, __u32, MAX_MATCHES, BPF_F_NO_PREALLOC);
// 48 bits of an address's hash above what it matched. Being one word, an element needs no lock.
MAP(recent, ARRAY, __u32, __u64, CACHED_ADDRESSES, 0);

static __always_inline __u32 match(const struct tuning *tuning, const struct flow *flow, __u64 address) {
    __u64 tag = mix(stir(address, tuning->generation << 8 | flow->family));
    live_u64 *cached = element(&recent, tag % CACHED_ADDRESSES);
    if (!cached)
        return LEFT_ALONE;
    __u64 word = *cached ^ (tag & ~(__u64)LEFT_ALONE);
    if (word <= LEFT_ALONE)
        return word;
    struct prefix key = {8 * sizeof key.address, {flow->family}};
    __builtin_memcpy(key.address.words, flow->destination, sizeof key.address.words);
    __u32 *found = bpf_map_lookup_elem(&matches, &key);
    __u32 index = found ? *found : LEFT_ALONE;
    *cached = (tag & ~(__u64)LEFT_ALONE) | index;
    return index;
}

static __always_inline void steer(struct __sk_buff *skb, struct tuning *tuning) {
    struct inner inner;
    if (read_inner(skb, ETH_HLEN, skb->len - ETH_HLEN, &inner) != PROCEED)
        return;
    const struct flow *flow = &inner.flow;
    __u64 key = tuning->key, to = stir(stir(key, flow->destination[0]), flow->destination[1]);
    struct destination *destination = element(&destinations, match(tuning, flow, to));
    if (!destination || !destination->slot_count)
        return;

    __u64 from = stir(stir(key, flow->source[0]), flow->source[1]);
    __u64 rest = (__u64)flow->protocol << 32 | (__u32)flow->source_port << 16 | flow->destination_port;
    __u64 hash = mix(stir(stir(from, to), rest));
    __u64 index = below(hash, destination->slot_count);
    OPAQUE(index);
    __u64 slot = destination->slots[index % MAX_SLOTS];
    skb->mark = (slot & 0xff) << MARK_SHIFT;
    struct tally *tally = &destination->tallies[(slot >> SLOT_TALLY_SHIFT) % MAX_NEXT_HOPS];

    struct tcp_packet packet = {stir(hash, slot), &tuning->sources[mix(from) % SOURCE_CELLS], .count = 1};
    bool tcp = flow->protocol == IPPROTO_TCP && flow->has_ports && read_tcp(skb, &inner, &packet);
    // Each segment of a GSO packet has headers of its own on the wire.
    __u32 length = skb->len - ETH_HLEN;
    __u32 headers = packet.count > 1 && length > packet.payload ? length - packet.payload : 0;
    __sync_fetch_and_add(&tally->bytes, length + (packet.count - 1) * headers);
    if (!tcp || !(slot & SLOT_WATCHED))
        return;
    enum novelty novelty = watch_loss(tuning, &packet, tally);
    // The ACK of a handshake that began under the cap still counts.
    if (novelty != OVER_CAP || !(packet.flags & TCP_SYN))
        watch_delay(tuning, &packet, novelty == REPEATED, tally);
}

// Ingress of the LAN interface. It drops nothing, and leaves a packet that has a mark to whoever set it.
SEC("classifier") int tango_select(struct __sk_buff *skb) {
    struct tuning *tuning = element(&tunings, 0);
    bool is_ip = skb->protocol == ethertype_of(4) || skb->protocol == ethertype_of(6);
    if (tuning && is_ip && skb->pkt_type == PACKET_HOST && !skb->mark && !skb->vlan_present)
        steer(skb, tuning);
    return TC_ACT_UNSPEC;
}
