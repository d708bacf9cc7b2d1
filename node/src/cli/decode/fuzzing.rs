//! The decoder without its files and streams.

use std::io::sink;

use super::packet::{Datagram, Packet};
use super::{Output, capture};

pub(crate) fn describe(bytes: &[u8]) {
    let _ = capture::read("the input", bytes, |frame| {
        let Some(datagram) = frame.ip()?.and_then(Datagram::find) else { return Ok(()) };
        let Ok(packet) = Packet::decode(1, frame.time, &datagram) else { return Ok(()) };
        [false, true].into_iter().try_for_each(|json| Output { json }.write(&mut sink(), &packet, &packet))
    });
}
