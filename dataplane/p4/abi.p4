// What the program and its driver share. A test compares these constants with the driver's.

// Frames between the driver and the chip.
const bit<16> ETHERTYPE_RECORDS = 0x88b5;

// What a port is cabled to. The recirculation port counts as the CPU's.
const bit<8> ROLE_LAN = 1;
const bit<8> ROLE_WAN = 2;
const bit<8> ROLE_HOST = 3;
const bit<8> ROLE_CPU = 4;

// Whose an inner address is. A peer is OWNER_PEER plus its seat.
const bit<8> OWNER_NOBODY = 0;
const bit<8> OWNER_EDGE = 0x40;
const bit<8> OWNER_PEER = 0x80;

// What a pass does. Each family has one bit.
const bit<8> OP_CROSS = 0x00;
const bit<8> OP_MESSAGE = 0x08;
const bit<8> OP_UPDATE = 0x0a;
const bit<8> OP_SEND_DATA = 0x10;
const bit<8> OP_SEND_PROBE = 0x11;
const bit<8> OP_RECEIVE_DATA = 0x20;
const bit<8> OP_RECEIVE_PROBE = 0x21;
const bit<8> OP_LOAD_TIME = 0x40;
const bit<8> OP_LOAD_SEQUENCE = 0x42;
const bit<8> OP_GATE = 0x44;
const bit<8> OP_ASSIGN = 0x46;
const bit<8> OP_PEEK = 0x47;

#define FAMILY_MESSAGE 8w0x08
#define FAMILY_SEND 8w0x10
#define FAMILY_RECEIVE 8w0x20
#define FAMILY_RECORD 8w0x40
#define ANY_SEND FAMILY_SEND &&& FAMILY_SEND
#define ANY_RECEIVE FAMILY_RECEIVE &&& FAMILY_RECEIVE
#define ANY_RECORD FAMILY_RECORD &&& FAMILY_RECORD
#define IS(field, bit) ((field & bit) == bit)

// What became of a packet. Each but the first has a counter.
const bit<8> PROCEED = 0;
const bit<8> SENT_DATA = 1;
const bit<8> SENT_PROBE = 2;
const bit<8> RECEIVED_DATA = 3;
const bit<8> RECEIVED_PROBE = 4;
const bit<8> RECEIVED_UPDATE_ON_CHIP = 5;
const bit<8> SENT_BOOK_PAGE = 6;
const bit<8> DROP_GATE_SHUT = 32;
const bit<8> DROP_NO_PEER = 33;
const bit<8> DROP_FOREIGN_SOURCE = 34;
const bit<8> DROP_NO_ROUTE = 35;
const bit<8> DROP_NO_GRANT = 36;
const bit<8> DROP_LEASE_END = 37;
const bit<8> DROP_TOO_BIG = 38;
const bit<8> DROP_UNKNOWN_SESSION = 39;
const bit<8> DROP_WRONG_SIGNING = 40;
const bit<8> DROP_NO_ANCHOR = 41;
const bit<8> DROP_LATE = 42;
const bit<8> DROP_EARLY = 43;
const bit<8> DROP_BOOK_DRY = 44;
// The timestamp verified, and the sequence book had no page for the number.
const bit<8> DROP_SEQUENCE_BOOK_DRY = 45;
const bit<8> DROP_BAD_TIME_SIGNATURE = 46;
const bit<8> DROP_BAD_SEQUENCE_SIGNATURE = 47;
const bit<8> DROP_REPLAYED = 48;
const bit<8> DROP_BEHIND_WINDOW = 49;
const bit<8> DROP_BAD_INNER = 50;
const bit<8> DROP_INNER_SOURCE = 51;
const bit<8> DROP_INNER_DESTINATION = 52;
const bit<8> DROP_CONGESTION = 53;
const bit<8> DROP_BAD_UPDATE = 54;
const bit<8> DROP_RATE_LIMITED = 55;

#define OUTCOMES 64
// The bit that every drop has.
#define DROPS 8w32

// A page is 128 bits of a book: 4 time signatures, or the bits of 128 sequence numbers.
#define PAGE_INDEX_BITS 15
#define PAGES (1 << PAGE_INDEX_BITS)
// A track is one path and direction in one era, which is the high half of a cursor.
#define TRACKS 256
// A volume is a track's two books under one session's key.
#define VOLUMES 256
#define PREFIXES 512
#define RULES 512

// One order from the driver. A frame holds several, and each pass takes off the first.
header record_h {
    bit<8> op;
    // 1 if another record follows.
    bit<8> more;
    // The owner that a probe is for.
    bit<8> peer;
    // The track to report on, or the class to assign.
    bit<8> item;
    // A page's place, or the highest choice that an assignment replaces.
    bit<32> index;
    // A page's label, or a choice: a rank times 32, plus a path.
    bit<32> label;
}

// Follows OP_LOAD_TIME and OP_LOAD_SEQUENCE.
header page_h {
    bit<32> word0;
    bit<32> word1;
    bit<32> word2;
    bit<32> word3;
}

// Follows OP_GATE. Moments are bits 16 to 47 of the chip's clock.
header gate_h {
    bit<32> opens;
    bit<32> shuts;
    bit<32> lease_ends;
    // The edge's clock less the chip's, in ticks.
    bit<32> clock_offset;
}

// What ingress tells egress. With the totals, it is also the report that answers a probe or a frame of records.
header work_h {
    bit<8> op;
    bit<8> outcome;
    bit<8> track;
    bit<8> volume;
    bit<8> class_id;
    bit<8> more;
    // The sequence bit that a packet carries, or 2 for a tag that is neither.
    bit<8> claimed_bit;
    // Which of its page's words the time signature is.
    bit<8> time_word;
    bit<8> unused;
    bit<8> traffic_class;
    bit<16> length;
    // The low half of the timestamp. For a record, the moment at which it ran.
    bit<32> stamp;
    // The low half of the cursor.
    bit<32> number;
    // In ticks, plus a bias that makes the ages from 0 to 2^21 the acceptable ones.
    bit<32> age;
    bit<32> signature;
    bit<32> time_index;
    bit<32> time_label;
    bit<32> sequence_index;
    bit<32> sequence_label;
}

// A track's running totals, which wrap.
header totals_h {
    // One more than the highest number before this pass.
    bit<32> next;
    bit<32> packets;
    // Of ages if the track is inbound, and of lengths if it is outbound.
    bit<32> sum;
    bit<32> stragglers;
}
