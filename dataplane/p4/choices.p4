// The class-to-path registers. Of two choices for a class, that of the higher rank stays.

control Choices(inout ingress_headers_t hdr, inout ingress_state_t md) {
    Register<bit<32>, bit<8>>(256, 0) choices;
    RegisterAction<bit<32>, bit<8>, bit<32>>(choices) read = {
        void apply(inout bit<32> choice, out bit<32> result) {
            result = choice;
        }
    };
    RegisterAction<bit<32>, bit<8>, bit<32>>(choices) raise = {
        void apply(inout bit<32> choice) {
            if (choice <= md.ceiling) {
                choice = md.choice;
            }
        }
    };

    action follow() {
        md.choice = read.execute(md.class_index);
    }
    action assign() {
        raise.execute(md.class_index);
    }
    table choose {
        key = {
            hdr.work.op: ternary;
            md.has_class: ternary;
            md.has_path: ternary;
        }
        actions = { follow; assign; NoAction; }
        const default_action = NoAction;
        const entries = {
            (OP_ASSIGN, _, _): assign();
            (OP_UPDATE, 1, 1): assign();
            // Data for a peer has not been told from what crosses yet.
            (OP_CROSS, _, _): follow();
        }
    }

    apply {
        choose.apply();
    }
}
