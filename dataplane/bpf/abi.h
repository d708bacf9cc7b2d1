// Everything that the daemon and the kernel programs share. build.rs turns this file into Rust, so it keeps
// to numeric defines, enums and structs without padding, one item a line.
#pragma once

#include <linux/bpf.h>

// A word that one side writes while the other reads it. The daemon maps these into its memory.
typedef volatile __u64 live_u64;

#define MAX_PEERS 256
// Room for every peer's setup, and for replaced ones that a packet in flight may still be reading.
#define MAX_SETUPS 384
#define MAX_PATHS 32
#define MAX_CLASSES 32
#define MAX_SESSIONS 4
#define MAX_PREFIXES 65536
#define MAX_ADDRESSES 4096
#define MAX_PAYLOAD 9216
#define RULES_PER_PAGE 32
#define MAX_RULE_PAGES 128
#define WINDOW_BLOCKS 128
#define PEER_LIMITERS 32

#define MAX_WAYPOINTS 3
#define MAX_SEGMENTS 256
// Room for every segment's, and for those of removed ones that a packet in flight may still be raising.
#define MAX_METERS 384
#define MAX_SOURCES 40
#define MAX_SPREAD 8
#define DIGEST_WORDS 384
#define SERIAL_PASS 0
#define SERIAL_TWIN 1
// Replay windows that are no path's: that of a peer's twins, and that of a segment, under its label.
#define WINDOW_OF_TWINS 32
#define WINDOW_OF_SEGMENT 33

#define NO_PATH 0xff
// The owner of the edge's own prefixes. Any other owner is a peer's slot.
#define OWNER_EDGE 0xffff
#define ADDRESS_OUTER 1
#define ADDRESS_FLOATING 2
// Marks the frames that carry a request.
#define REQUEST_MARK 0x74616e67
// A packet with this in the high half of its mark has chosen a path: one less than the next byte.
#define PATH_MARK 0x76000000
// The Ethernet address of both ends of the veth pair.
#define VETH_ADDRESS 0x0274616e676f

// What became of a packet. Each has a counter under its name in lower case.
enum outcome {
    SENT_DATA,
    SENT_PROBE,
    SENT_MESSAGE,
    SENT_RELAYED,
    RECEIVED_DATA,
    RECEIVED_PROBE,
    RECEIVED_MESSAGE,
    RECEIVED_UPDATE,
    RECEIVED_TWIN,
    DROP_GATE_SHUT,
    DROP_GATE_NEIGHBOUR,
    DROP_NO_CLOCK,
    DROP_NO_MEMORY,
    DROP_BAD_INNER,
    DROP_NO_PEER,
    DROP_FOREIGN_SOURCE,
    DROP_NO_PATH,
    DROP_NO_ROUTE,
    DROP_FORWARDING_OFF,
    DROP_NO_GRANT,
    DROP_LEASE_END,
    DROP_TOO_BIG,
    DROP_MESSAGE_TOO_BIG,
    DROP_UNSEGMENTED,
    DROP_OUTER_FRAGMENT,
    DROP_MALFORMED,
    DROP_UNKNOWN_SESSION,
    DROP_WRONG_SIGNING,
    DROP_BAD_TAG,
    DROP_BAD_TIME_SIGNATURE,
    DROP_BAD_SEQUENCE_SIGNATURE,
    DROP_NO_ANCHOR,
    DROP_LATE,
    DROP_EARLY,
    DROP_OLD_TENURE,
    DROP_REPLAYED,
    DROP_BEHIND_WINDOW,
    DROP_UNCONFIRMED_JUMP,
    DROP_INNER_SOURCE,
    DROP_INNER_DESTINATION,
    DROP_CONGESTION,
    DROP_BAD_UPDATE,
    DROP_OLD_UPDATE,
    DROP_CONSTRAINED,
    DROP_UNKNOWN_SEGMENT,
    DROP_BAD_PASS,
    DROP_USED_PASS,
    DROP_WRONG_NEIGHBOUR,
    DROP_WRONG_CHAIN,
    DROP_OVER_RATE,
    DROP_RATE_LIMITED,
    DROP_DAEMON_BUSY,
};

// `family` is 4, 6, or 0 for no address. An IPv4 address fills the first word and leaves the rest zero.
struct address {
    __u32 family;
    __be32 words[4];
};

struct route {
    struct address source;
    struct address destination;
    struct address next_hop;
    __be16 source_port;
    __be16 destination_port;
};

struct grant {
    // The first cursor past the lease, or 0 for no lease.
    live_u64 end;
    live_u64 until_ticks;
};

struct outbound {
    // The next cursor under each grant. It runs on past the lease's end, where it is refused.
    live_u64 next[2];
    live_u64 data_packets;
    live_u64 data_bytes;
};

// Times are nanoseconds of CLOCK_BOOTTIME.
struct edge {
    live_u64 answer_until;
    live_u64 forward_until;
    // Grows each time that forwarding resumes.
    live_u64 spell;
    live_u64 has_clock;
    live_u64 clock_offset;
    // In network order.
    live_u64 port;

    live_u64 far_ifindex;
    live_u64 first_wan_ifindex;
    live_u64 flowlet_gap;
    live_u64 flowlet_limit;
    // Grows when addresses, sessions, prefixes or rules change, which empties the caches of them.
    live_u64 generation;
    // Which of `grants`, and of each path's `next`, is in force.
    live_u64 bank;
    struct grant grants[2];
    // The outcome of the last request.
    live_u64 answer;
    // Number passes and twins, as a path's counters number its packets.
    struct outbound serials[2];
};

struct class_state {
    // From the highest route update.
    live_u64 index;
    live_u64 path;
    // Where the class's last packet belonged, and since when.
    live_u64 riding;
    live_u64 moved_at;
};

// What lasts as long as the peer does.
struct peer {
    // One more than an index into `setups`, or 0 for a free slot.
    live_u64 setup;
    // One bit for each path that has a `struct inbound` with a packet in it.
    live_u64 heard;
    live_u64 limiters[PEER_LIMITERS];
    struct outbound paths[MAX_PATHS];
    struct class_state classes[MAX_CLASSES];
};

struct signer {
    // Names these keys in the page cache. Never reused.
    __u32 serial;
    __u16 book;
    // A time signature lasts 2 to the power of this many ticks.
    __u16 slot_shift;
    __u64 tag_key[2];
    __u32 book_key[8];
};

struct session {
    __u32 present;
    __u32 id;
    __u32 remote;
    __u32 has_anchor;
    __s64 anchor;
    struct signer send;
    struct signer receive;
    __u64 pad_key[2];
    __u32 class_codes[MAX_CLASSES];
    __u32 path_codes[MAX_PATHS];
};

struct path {
    struct route route;
    // The largest inner packet.
    __u32 mtu;
    // How many passes its packets carry.
    __u32 waypoints;
};

// All zeros for a class that simply rides its path.
struct carriage {
    // One bit for each path.
    __u32 barred;
    // The lowest path that is usable and not barred, or MAX_PATHS.
    __u16 fallback;
    // Whether `paths` are to duplicate on. Otherwise they are to spread over.
    __u8 duplicate;
    __u8 count;
    __u8 paths[MAX_SPREAD];
};

struct assignment {
    __u64 index;
    __u64 path;
};

// One version of what the daemon wants for a peer. It is never changed while a peer points to it.
struct setup {
    __u32 serial;
    __u32 peer_id;
    // One bit for each path that may carry data; none if there is no session to send in.
    __u32 usable;
    __u32 lowest_path;
    __u32 widest_path;
    // The largest inner packet that every usable path carries.
    __u32 mtu;
    // An index into `sessions`, or MAX_SESSIONS for none.
    __u32 sending;
    __u32 lowest_tenure;
    __u32 rule_set;
    __u32 has_update_floor;
    __u64 update_floor;
    struct session sessions[MAX_SESSIONS];
    struct path paths[MAX_PATHS];
    struct assignment assignments[MAX_CLASSES];
    __u64 received_elsewhere[MAX_PATHS];
    __u64 spread_key[2];
    struct carriage carriages[MAX_CLASSES];
};

// An inner packet's addresses, then a word of small fields. A rule masks and compares all five words.
struct flow {
    __u64 source[2];
    __u64 destination[2];
    __u16 source_port;
    __u16 destination_port;
    __u8 family;
    __u8 protocol;
    __u8 dscp;
    __u8 has_ports;
};

struct rule {
    // Each range is its first port and how many more follow.
    __u16 source_port;
    __u16 source_span;
    __u16 destination_port;
    __u16 destination_span;
    struct flow mask;
    struct flow value;
    __u64 class_id;
};

struct rule_page_key {
    __u32 rule_set;
    __u32 page;
};

struct rule_page {
    __u64 count;
    struct rule rules[RULES_PER_PAGE];
};

struct inbound_key {
    __u32 peer_id;
    __u32 path;
};

// The numbers seen in one tenure, in blocks of 64. A slot holds the block whose lap is in `laps`.
struct window {
    // The highest cursor accepted, or 0 for an unused window.
    __u64 top;
    // Where, and in which spell, counting last restarted.
    __u64 first;
    __u64 spell;
    __u64 seen[WINDOW_BLOCKS];
    __u32 laps[WINDOW_BLOCKS];
};

struct inbound {
    struct bpf_spin_lock lock;
    // How many valid bits in a row have led up to `candidate`, far from the window.
    __u32 run;
    __u64 candidate;
    __u64 packets;
    __u64 data_packets;
    __u64 expected;
    __u64 stragglers;
    __s64 age_sum;
    __s64 data_age_sum;
    __u64 jitter_sum;
    __s64 last_age;
    __u64 last_timestamp;
    // One more than the timestamp, or 0 before the first probe.
    __u64 last_probe;
    struct window windows[2];
};

struct ticket {
    __u64 label;
    __u64 tag_key[2];
    __u32 digest_key[DIGEST_WORDS];
};

struct circuit {
    struct ticket tickets[MAX_WAYPOINTS];
};

struct segment {
    struct ticket ticket;
    __u64 picos_per_byte;
    struct route route;
    // Names the route in the cache of hops. Never reused.
    __u32 serial;
    // How many passes follow this waypoint's.
    __u32 onward;
    // One bit for each class.
    __u32 barred;
    // Indices into `struct tolls`.
    __u32 account;
    __u32 meter;
    __u32 source_count;
    __u32 sources[MAX_SOURCES];
};

struct meter {
    live_u64 data_packets;
    live_u64 other_packets;
    live_u64 bytes;
    live_u64 over_rate;
};

struct tolls {
    live_u64 accounts[MAX_PEERS];
    struct meter meters[MAX_METERS];
};

enum request_kind {
    REQUEST_MESSAGE,
    REQUEST_PROBE,
};

// Follows the Ethernet header of a frame from the daemon. A message follows it in turn.
struct request {
    __u32 kind;
    __u32 slot;
    __u32 path;
    // For a message on a circuit, with `path`.
    __u32 peer_id;
    __u32 waypoints;
    struct route route;
};

enum notice_kind {
    // A handshake, or a control message of no known session.
    NOTICE_STRANGER,
    NOTICE_CONTROL,
    NOTICE_UPDATE,
};

// Starts each record in the ring buffer. A message follows it.
struct notice {
    __u32 kind;
    __u32 peer_id;
    __u32 class_id;
    __u32 path;
    __u64 index;
};
