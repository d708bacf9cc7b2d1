// The four tc programs. docs/dataplane.md shows where each is attached.

#include "gate.h"
#include "receive.h"
#include "send.h"

char licence[] SEC("license") = "Dual MIT/GPL";

// Ingress of the veth pair's far end.
SEC("classifier") int tango_send(struct __sk_buff *skb) {
    struct edge *edge = element(&edges, 0);
    // The host greets every link with multicast of its own, which is nobody's traffic.
    if (!edge || skb->pkt_type != PACKET_HOST)
        return TC_ACT_STOLEN;
    return conclude(send_data(skb, edge));
}

// Egress of the far end. It runs within the daemon's system call, so the answer is there on return.
SEC("classifier") int tango_request(struct __sk_buff *skb) {
    struct edge *edge = element(&edges, 0);
    if (!edge || skb->mark != REQUEST_MARK)
        return conclude(NOT_OURS);
    int outcome = serve(skb, edge);
    edge->answer = outcome;
    return conclude(outcome);
}

// Ingress of each WAN interface.
SEC("classifier") int tango_receive(struct __sk_buff *skb) {
    struct edge *edge = element(&edges, 0);
    return conclude(edge ? receive(skb, edge) : NOT_OURS);
}

// Egress of the LAN and WAN interfaces.
SEC("classifier") int tango_gate(struct __sk_buff *skb) {
    struct edge *edge = element(&edges, 0);
    return conclude(edge ? guard(skb, edge) : NOT_OURS);
}
