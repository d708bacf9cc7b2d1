//! A way in to the readers of GoBGP's messages, for `fuzz/`.

use prost::Message;
use tango_proto::gobgp as api;

use super::codec::{self, Attributes};

/// Reads `bytes` as a path of GoBGP's table. It must not panic.
pub fn read_path(bytes: &[u8]) {
    let Ok(path) = api::Path::decode(bytes) else { return };
    let _ = (codec::neighbour(&path), codec::route(&path));
    // The paths that Tango adds have no local preference.
    let attributes = Attributes { local_pref: None, ..Attributes::of(&path) };
    if let Some(prefix) = codec::prefix(&path) {
        let written = attributes.to_path(prefix);
        assert_eq!((codec::prefix(&written), &Attributes::of(&written)), (Some(prefix), &attributes));
    }
    attributes.sighting();
}
