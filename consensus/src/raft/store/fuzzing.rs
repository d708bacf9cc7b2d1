//! A way in to the store's private parsers, for `fuzz/`.

use super::contents::{Change, Contents};
use super::directory::Head;
use crate::ClusterKey;
use crate::raft::envelope::unwrap;

/// Reads `bytes` as a head file, as an image and as a record of changes. It must not panic.
pub fn read_record(bytes: &[u8], key: &ClusterKey) {
    let _ = unwrap::<Head>("store", bytes);
    let mut contents = unwrap("image", bytes).unwrap_or_else(|_| Contents::empty(key));
    for change in unwrap::<Vec<Change>>("changes", bytes).unwrap_or_default() {
        contents.apply(change);
    }
    contents.replay();
}
