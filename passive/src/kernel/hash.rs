//! The selector's hash again, to say where a flow goes without sending it.

use std::net::{IpAddr, SocketAddr};

fn stir(hash: u64, word: u64) -> u64 {
    (hash.rotate_left(32) ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

/// An address as the kernel programs hold it.
pub(super) fn padded(address: IpAddr) -> [u8; 16] {
    match address {
        IpAddr::V4(v4) => (u128::from(v4.to_bits()) << 96).to_be_bytes(),
        IpAddr::V6(v6) => v6.octets(),
    }
}

/// A flow's slot, out of `slots`. A protocol without ports has port 0.
pub fn slot_of(key: u64, protocol: u8, source: SocketAddr, destination: SocketAddr, slots: usize) -> usize {
    let [from, to] = [source, destination].map(|end| {
        let words = u128::from_le_bytes(padded(end.ip()));
        stir(stir(key, words as u64), (words >> 64) as u64)
    });
    let rest = u64::from(protocol) << 32 | u64::from(source.port()) << 16 | u64::from(destination.port());
    let hash = stir(stir(from, to), rest);
    let hash = (hash ^ hash >> 32).wrapping_mul(0xd6e8_feb8_6659_fd93);
    (((hash >> 32) * slots as u64) >> 32) as usize
}
