// Everything that the daemon and the tenants' kernel programs share. The build turns it into Rust.
#pragma once

#include <prelude.h>

// Slot 0 counts what is no tenant's.
#define TENANT_SLOTS 256
#define MAX_FACTS 65536

// The low byte of each is an exit's number. Exit 0 leads nowhere.
#define EXIT_MARK 0x76000000
#define INBOUND_MARK 0x77000000
// On the outside of a backbone packet that came out of the tunnel.
#define BACKBONE_MARK 0x78000000

// What became of a tenant's packet. Each has a counter under its name in lower case.
enum fate {
    SENT,
    DELIVERED,
    FALSE_SOURCE,
    OVER_RATE,
    EXIT_DENIED,
    NOT_IP,
    STANDBY,
};

#define FATES 7

// What a key asks, and what its `scope` and `words` are.
enum question {
    // An exit's number: its mark, or for a borrowed one also the lender's number for it and the leg.
    OF_EXIT,
    // A slot: its rate and exits, and for a peer edge the leg.
    OF_TENANT,
    // An interface and an address: the exit whose next hop that is.
    OF_HOP,
    // An interface and a MAC address, which is zero if the whole interface is the tenant's: the slot.
    OF_STATION,
    // A peer edge's address on the backbone: its slot, or 0 if it only lends.
    OF_BACKBONE,
    // A slot and a lender's address: nothing, but that the tenant borrows there.
    OF_LOAN,
    // A lender's number for an exit, and its address: our number.
    OF_LABEL,
    // A MAC address, with the packet's family: the upstream's exit.
    OF_NEIGHBOUR,
    // In `holders`, an address: the slot of the tenant that may use it.
    OF_ALLOTTED,
    // In `holders`, an address: an exit to the peer that it is behind.
    OF_TUNNELLED,
};

// An IPv4 or MAC address leaves the rest of `words` zero.
struct key {
    __u32 question;
    __u32 scope;
    __u32 family;
    __be32 words[4];
};

struct fact {
    __u32 number;
    __u32 label;
    __u64 picos_per_byte;
    // One bit for each exit.
    __u64 exits[4];
    // The two ends of a leg of the backbone. The family is 0 where there is none.
    __u64 family;
    __be32 local[4];
    __be32 remote[4];
};

struct tally {
    // When the bytes sent so far would have left at the tenant's rate.
    live_u64 paid_until;
    live_u64 sent_bytes;
    live_u64 packets[FATES];
};

struct board {
    // The gate's deadlines, in nanoseconds of CLOCK_BOOTTIME.
    live_u64 answer_until;
    live_u64 forward_until;
    // Exit 0's MAC address as it lies in memory. The last of its six bytes is the exit's number.
    live_u64 mac;
    struct tally tallies[TENANT_SLOTS];
};
