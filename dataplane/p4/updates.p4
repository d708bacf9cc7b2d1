// The class-to-path registers, and the route updates that change them.

// Finds the class and the path in an update. The driver holds the next few pads ready, each with the rank of its
// index, since the chip can't compare 64 bits.
control OpenUpdate(inout ingress_headers_t hdr, inout ingress_state_t md) {
    bit<32> class_code = 0;
    bit<32> path_code = 0;

    action unpad(bit<32> high, bit<32> low, bit<32> choice, bit<32> ceiling) {
        class_code = hdr.tango.tag_high ^ high;
        path_code = hdr.tango.tag_low ^ low;
        md.choice = choice;
        md.ceiling = ceiling;
        md.has_pad = 1;
    }
    table pads {
        key = {
            hdr.tango.session: exact @name("session");
            hdr.tango.era: exact @name("era");
            hdr.tango.number: exact @name("number");
        }
        actions = { unpad; }
        size = 1024;
    }

    action is_class(bit<8> class_index) {
        md.class_index = class_index;
        md.has_class = 1;
    }
    table class_codes {
        key = {
            hdr.tango.session: exact @name("session");
            class_code: exact @name("code");
        }
        actions = { is_class; }
        size = 2048;
    }

    action is_path(bit<32> path) {
        md.choice = md.choice | path;
        md.has_path = 1;
    }
    table path_codes {
        key = {
            hdr.tango.session: exact @name("session");
            path_code: exact @name("code");
        }
        actions = { is_path; }
        size = 2048;
    }

    apply {
        if (pads.apply().hit) {
            class_codes.apply();
            path_codes.apply();
        }
    }
}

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
    action update() {
        raise.execute(md.class_index);
        hdr.work.outcome = RECEIVED_UPDATE_ON_CHIP;
    }
    action refuse() {
        hdr.work.outcome = DROP_BAD_UPDATE;
    }
    // An update whose pad is not on the chip is left to the host.
    table choose {
        key = {
            hdr.work.op: ternary;
            md.has_pad: ternary;
            md.has_class: ternary;
            md.has_path: ternary;
        }
        actions = { follow; assign; update; refuse; NoAction; }
        const default_action = NoAction;
        const entries = {
            (OP_SEND_DATA, _, _, _): follow();
            (OP_ASSIGN, _, _, _): assign();
            (OP_UPDATE, 1, 1, 1): update();
            (OP_UPDATE, 1, _, _): refuse();
        }
    }

    apply {
        choose.apply();
    }
}
