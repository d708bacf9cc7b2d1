// Where in the books a packet's signatures are.
//
// Each volume has a ring of pages in each book. The low bits of its salt are where the ring starts, and the high
// bits tell its pages from those that the ring's last owner left.

control Pages(inout work_h work, in ingress_state_t md) {
    Hash<bit<8>>(HashAlgorithm_t.IDENTITY) low_byte;

#define SLOT_ACTION(shift) action slot_##shift() { work.time_label = work.stamp >> shift; }
    SLOT_ACTION(10)
    SLOT_ACTION(12)
    SLOT_ACTION(14)
    SLOT_ACTION(16)
    SLOT_ACTION(18)
    table find_slot {
        key = { md.slot_shift: ternary; }
        actions = { slot_10; slot_12; slot_14; slot_16; slot_18; }
        const entries = {
            12: slot_12();
            14: slot_14();
            16: slot_16();
            18: slot_18();
            _: slot_10();
        }
    }

    action find_word() {
        work.time_word = low_byte.get({work.time_label});
    }
    action find_pages() {
        work.time_label = work.time_label >> 2;
        work.sequence_label = work.number >> 7;
    }
    action wrap() {
        work.time_index = work.time_label & md.ring_mask;
        work.sequence_index = work.sequence_label & md.ring_mask;
    }
    action place() {
        work.time_index = work.time_index ^ md.salt;
        work.time_label = work.time_label ^ md.salt;
        work.sequence_index = work.sequence_index ^ md.salt;
        work.sequence_label = work.sequence_label ^ md.salt;
    }

    apply {
        find_slot.apply();
        find_word();
        find_pages();
        wrap();
        place();
    }
}
