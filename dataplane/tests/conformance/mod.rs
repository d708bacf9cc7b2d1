//! What any `Dataplane` must do, shown with real traffic and with packets made by hand.
//!
//! Edge x runs the dataplane under test and edge y runs eBPF. A test target that includes this module describes
//! its dataplane in a module `subject`, which has:
//!
//! | Item | Meaning |
//! |---|---|
//! | `MODES` | The ways it can sign, strongest first |
//! | `SLOT`, `NUMBERS` | The slot of its sessions, and the sequence numbers in its leases |
//! | `SLOW` | Whether it passes only hundreds of packets a second |
//! | `LAG` | How long an order takes to act, or a reading to show. With zero, no test waits for either |
//! | `CLOCK_ERROR` | How far its clock may be from the edge's |
//! | `start`, `Equipment` | Makes edge 1, active in tenure 1, and whatever must outlive its dataplane |

mod classes;
mod forwarding;
mod gate;
mod headers;
mod leases;
mod measurements;
pub(crate) mod network;
mod no_path;
mod refusals;
mod sizes;
mod updates;
mod uplinks;
pub(crate) mod wiretap;

use std::fmt::Debug;
use std::thread::sleep;
use std::time::Instant;

use tango_dataplane::{Grant, SessionSetup};
use tango_wire::{SessionId, Signing};

use crate::fixtures::setups::{self, FAMILIES, Family};
use crate::fixtures::traffic::PATIENCE;
use crate::subject::{LAG, MODES, NUMBERS, SLOT, SLOW};

/// How much of something a test uses.
fn volume<T>(full: T, if_slow: T) -> T {
    if SLOW { if_slow } else { full }
}

/// Every mode and every outer family, each at least once.
fn variants() -> impl Iterator<Item = (Signing, Family)> {
    MODES.iter().copied().cycle().zip(FAMILIES)
}

pub(crate) fn grant(tenure: u32) -> Grant {
    Grant { sequence_numbers: NUMBERS, ..setups::grant(tenure) }
}

fn session(ours: u8, theirs: u8, generation: u8, signing: Signing) -> (SessionId, SessionSetup) {
    let (id, session) = setups::session(ours, theirs, generation, signing);
    (id, SessionSetup { slot: SLOT, ..session })
}

/// Lets what is under way finish.
pub(crate) fn settle() {
    sleep(LAG);
}

/// Asserts a reading of what has already happened: at once, unless the subject's readings lag.
#[track_caller]
pub(crate) fn assert_reads<T: PartialEq + Debug>(mut read: impl FnMut() -> T, wanted: T) {
    if !LAG.is_zero() {
        // A stale reading might be right by chance.
        settle();
        let start = Instant::now();
        while start.elapsed() < PATIENCE {
            if read() == wanted {
                return;
            }
            sleep(LAG / 10);
        }
    }
    assert_eq!(read(), wanted);
}
