//! The monitors' memory, and its resets.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU32, AtomicU64};

use tango_dataplane::Error;
use tango_dataplane::kit::{KernelClock, Mapped, Object};

use super::abi;

/// Bytes for each monitor.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Memory {
    pub delay: u32,
    pub loss: u32,
}

/// What one source address may contribute between two resets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Caps {
    pub flows: u32,
    pub losses: u32,
}

impl Memory {
    pub(super) fn entries(self) -> [(&'static str, u32); 2] {
        [("delay_filter", self.delay / 8), ("loss_filter", self.loss / 8)]
    }
}

pub(super) struct Monitors {
    delay: Mapped<[AtomicU32]>,
    loss: Mapped<[AtomicU64]>,
    clock: KernelClock,
}

impl Monitors {
    pub(super) fn new(object: &mut Object, tuning: &abi::Tuning) -> Result<Self, Error> {
        let monitors = Self {
            delay: Mapped::take_slice(object, "delay_filter")?,
            loss: Mapped::take_slice(object, "loss_filter")?,
            clock: KernelClock::new(),
        };
        tuning.delay_cells.store(monitors.delay.len() as u64, SeqCst);
        tuning.loss_words.store(monitors.loss.len() as u64, SeqCst);
        Ok(monitors)
    }

    pub(super) fn reset(&self, tuning: &abi::Tuning) {
        // A flow that met a half-cleared filter would look as if it had resent.
        tuning.loss_words.store(0, SeqCst);
        self.loss.iter().chain(&tuning.sources).for_each(|word| word.store(0, Relaxed));
        tuning.loss_words.store(self.loss.len() as u64, SeqCst);

        let now = match tuning.trial_time.load(Relaxed) {
            0 => self.clock.now().unwrap_or_default(),
            replayed => replayed,
        };
        let tick = (now >> abi::TICK_SHIFT) as u16;
        tuning.delay_reset.store(tick.into(), SeqCst);
        for cell in self.delay.iter() {
            // Handshakes under way are spared, or resets would hide slow paths more than fast ones. So are those
            // that begin during this sweep, whose age is negative.
            let held = cell.load(Relaxed);
            let age = tick.wrapping_sub(held as u16).cast_signed();
            if held >> abi::CELL_COUNT_SHIFT != 1 || !(-SWEEP_TICKS..=abi::SPARED_TICKS as i16).contains(&age)
            {
                cell.store(0, Relaxed);
            }
        }
    }
}

/// More than a sweep takes.
const SWEEP_TICKS: i16 = 256;
