//! The words that the programs and the daemon share: the gate's deadlines, and the counts.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock, mpsc};
use std::time::Duration;

use tango_dataplane::kit::{KernelClock, Mapped};

use super::{Order, abi};
use crate::{Error, Mac};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    /// By their fate.
    pub packets: BTreeMap<&'static str, u64>,
    pub sent_bytes: u64,
}

pub(super) struct Board {
    pub(super) words: Mapped<abi::Board>,
    pub(super) clock: KernelClock,
    /// Told when this gateway starts to answer.
    pub(super) host: mpsc::Sender<Order>,
}

impl Board {
    pub(super) fn is_answering(&self) -> bool {
        self.clock.now().is_ok_and(|now| now < self.words.answer_until.load(SeqCst))
    }

    pub(super) fn set_mac(&self, [a, b, c, d, e, _]: Mac) {
        self.words.mac.store(u64::from_le_bytes([a, b, c, d, e, 0, 0, 0]), SeqCst);
    }

    pub(super) fn counts(&self, slot: u8) -> Counts {
        let abi::Tally { packets, sent_bytes, .. } = &self.words.tallies[usize::from(slot)];
        let packets = abi::FATE_NAMES.iter().zip(packets).map(|(&fate, count)| (fate, count.load(SeqCst)));
        Counts { packets: packets.collect(), sent_bytes: sent_bytes.load(SeqCst) }
    }

    pub(super) fn clear(&self, slot: u8) {
        let abi::Tally { packets, sent_bytes, paid_until } = &self.words.tallies[usize::from(slot)];
        packets.iter().chain([sent_bytes, paid_until]).for_each(|word| word.store(0, SeqCst));
    }
}

/// The dataplane's gate, which opens and shuts that of the tenants' programs with it once they are loaded.
pub struct Gate {
    dataplane: Arc<dyn tango_dataplane::Gate>,
    pub(super) board: OnceLock<Arc<Board>>,
}

impl Gate {
    pub fn new(dataplane: Arc<dyn tango_dataplane::Gate>) -> Self {
        Self { dataplane, board: OnceLock::new() }
    }
}

impl tango_dataplane::Gate for Gate {
    fn has_lost_switch(&self) -> bool {
        self.dataplane.has_lost_switch()
    }

    fn open(&self, answer: Duration, forward: Duration) -> Result<(), Error> {
        self.dataplane.open(answer, forward)?;
        let Some(board) = self.board.get() else { return Ok(()) };
        let now = board.clock.now()?;
        let deadline = |span: Duration| now.saturating_add(span.as_nanos().try_into().unwrap_or(u64::MAX));
        board.words.forward_until.store(deadline(forward), SeqCst);
        if board.words.answer_until.swap(deadline(answer), SeqCst) <= now && !answer.is_zero() {
            let _ = board.host.send(Order::Claim);
        }
        Ok(())
    }
}
