//! Bounds the log by its bytes. openraft counts only entries, and one entry may hold a hundred peers' positions.

use std::convert::Infallible;

use futures::future::pending;
use openraft::EntryPayload;

use super::shared::Shared;
use super::types::Entry;

/// Once the applied entries weigh more than this, the log is cut.
const MOST_BYTES: usize = 1 << 20;
/// A cut keeps this much, so that a member that lags a little needs no snapshot.
const KEPT_BYTES: usize = MOST_BYTES / 4;

pub(super) async fn run(shared: &Shared) -> Infallible {
    let mut applied = shared.machine.applied.subscribe();
    while applied.changed().await.is_ok() {
        let Some(last) = applied.borrow().index() else { continue };
        let (cut, covered) = shared.store.read(|contents| {
            let sizes = contents.log.range(..=last).map(|(&index, entry)| (index, size(entry)));
            (last_to_drop(sizes), contents.snapshot.as_ref().and_then(|snapshot| snapshot.index()))
        });
        let Some((cut, raft)) = cut.zip(shared.running()) else { continue };
        // A purge stops at the snapshot, and the next commit brings this round again for the rest. An error
        // says that Raft has stopped, which is the supervisor's business.
        let _ = raft.trigger().purge_log(cut).await;
        if covered < Some(cut) {
            let _ = raft.trigger().snapshot().await;
        }
    }
    pending().await
}

fn size(entry: &Entry) -> usize {
    match &entry.payload {
        EntryPayload::Normal(proposal) => proposal.size as usize,
        EntryPayload::Blank | EntryPayload::Membership(_) => 0,
    }
}

/// `sizes` are by index, oldest first. `None` while the log is light enough.
fn last_to_drop(sizes: impl DoubleEndedIterator<Item = (u64, usize)>) -> Option<u64> {
    let (mut total, mut cut) = (0, None);
    for (index, size) in sizes.rev() {
        total += size;
        cut = cut.or((total > KEPT_BYTES).then_some(index));
    }
    cut.filter(|_| total > MOST_BYTES)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_heavy_log_keeps_only_its_light_end() {
        let cut = |kibibytes: &[usize]| {
            last_to_drop(kibibytes.iter().enumerate().map(|(index, size)| (index as u64, size << 10)))
        };
        assert_eq!(cut(&[100; 10]), None);
        assert_eq!(cut(&[100; 11]), Some(8));
        assert_eq!(cut(&[1, 4000, 1, 1]), Some(1));
        assert_eq!(cut(&[1, 4000]), Some(1));
    }
}
