//! The eBPF dataplane, as the conformance suite needs it described.

use std::time::Duration;

use tango_dataplane::{Dataplane, PeerSetup};
use tango_wire::book::Slot;
use tango_wire::{Cursor, Signing};

use crate::fixtures::namespace::Namespace;
use crate::fixtures::setups;
use crate::fixtures::site::Site;

pub(crate) const MODES: &[Signing] = &setups::MODES;
pub(crate) const SLOT: Slot = Slot::Ms1;
pub(crate) const NUMBERS: u64 = Cursor::OFFSETS;
pub(crate) const SLOW: bool = false;
pub(crate) const LAG: Duration = Duration::ZERO;
pub(crate) const CLOCK_ERROR: Duration = Duration::ZERO;

pub(crate) type Equipment = ();

pub(crate) fn start(router: &Namespace, peer: PeerSetup) -> (Site<dyn Dataplane>, Equipment) {
    (Site::new(1, router, peer).erase(), ())
}
