// Tango's packet path for Tofino 1. docs/tofino.md gives the design.
#include <core.p4>
#include <tna.p4>

#include "abi.p4"
#include "headers.p4"
#include "containers.p4"

#include "ingress_parser.p4"
#include "gate.p4"
#include "owners.p4"
#include "classes.p4"
#include "choices.p4"
#include "send.p4"
#include "receive.p4"
#include "lan.p4"
#include "pages.p4"
#include "ingress.p4"

#include "egress_parser.p4"
#include "books.p4"
#include "window.p4"
#include "tunnel.p4"
#include "egress.p4"

Pipeline(IngressFromWire(), Ingress(), IngressToWire(), EgressFromWire(), Egress(), EgressToWire()) pipe;

Switch(pipe) main;
