//! Changes a set of things to another: only what differs, and all of that or none.

use std::collections::BTreeMap;

use crate::Error;

/// Keys are in the order in which things depend on each other, so they are added in that order and removed in
/// the reverse. `put` makes one thing as given, or with `None` removes it. If it fails, what has been done is
/// undone, and `installed` stays as it was.
pub(super) fn transact<K: Ord, V: PartialEq>(
    installed: &mut BTreeMap<K, V>,
    wanted: BTreeMap<K, V>,
    mut put: impl FnMut(&K, Option<&V>) -> Result<(), Error>,
) -> Result<(), Error> {
    let changed = wanted.iter().filter(|(key, value)| installed.get(key) != Some(value)).map(|(key, _)| key);
    let steps: Vec<_> =
        changed.chain(installed.keys().rev().filter(|key| !wanted.contains_key(key))).collect();
    for (at, key) in steps.iter().enumerate() {
        if let Err(error) = put(key, wanted.get(key)) {
            // The step that failed may have been half done.
            for key in steps[..=at].iter().rev() {
                if let Err(error) = put(key, installed.get(key)) {
                    tracing::warn!(%error, "a change to the host could not be undone");
                }
            }
            return Err(error);
        }
    }
    *installed = wanted;
    Ok(())
}

#[cfg(test)]
mod tests {
    use proptest::collection::btree_map;
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn whichever_step_fails_the_host_is_as_before_or_as_wanted(
            before in btree_map(0..8u8, 0..3u8, 0..8),
            wanted in btree_map(0..8u8, 0..3u8, 0..8),
            failing in 0..12,
        ) {
            let (mut host, mut installed, mut calls) = (before.clone(), before.clone(), 0..);
            let outcome = transact(&mut installed, wanted.clone(), |&key, value| {
                assert_ne!(before.get(&key), wanted.get(&key), "what is right is left alone");
                match value {
                    Some(&value) => host.insert(key, value),
                    None => host.remove(&key),
                };
                if calls.next() == Some(failing) { Err(Error("refused".into())) } else { Ok(()) }
            });
            prop_assert_eq!(&host, if outcome.is_ok() { &wanted } else { &before });
            prop_assert_eq!(host, installed);
        }
    }
}
