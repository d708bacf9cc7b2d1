//! A way in to the speaker's readers, for `fuzz/`.

use tango_bgp_adapter::Route;

use super::message::{self, HEADER};
use super::{Update, write_updates};

/// Reads `bytes` as a header, and as the body of an OPEN and of an UPDATE. It must not panic.
pub fn read_message(bytes: &[u8]) {
    if let Some(Ok((_, length))) = bytes.first_chunk().map(|header| message::read_header(*header)) {
        assert!(HEADER + length <= message::LARGEST, "an oversized message was taken");
    }
    let _ = message::read_open(bytes);
    [false, true].into_iter().filter_map(|add_path| Update::read(bytes, [add_path; 2])).for_each(pass_on);
}

/// A route that is taken must reach the next router as it came, unless it is too big and so withdrawn.
fn pass_on(Update { announced, mut route, .. }: Update) {
    let Some(&key) = announced.first() else { return };
    let mut out = Vec::new();
    write_updates(&mut out, Some(&Route { next_hop: Some(key.0.addr()), ..route.clone() }), &[key], true);
    assert!(out.len() <= message::LARGEST, "an oversized message was written");
    let heard = Update::read(&out[HEADER..], [true; 2]).expect("what was written can be read");
    if heard.withdrawn != [key] {
        route.opaque.sort_by_key(|attribute| attribute.code);
        assert_eq!((heard.announced, heard.route), (vec![key], route));
    }
}
