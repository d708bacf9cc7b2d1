//! The types of `bpf/abi.h`, and conversions into them.

// Some constants and fields matter only to the kernel programs.
#![allow(dead_code, clippy::undocumented_unsafe_blocks)]

use std::net::IpAddr;

use tango_bgp_adapter::attributes::octets;
use tango_dataplane::kit::Live;

use crate::{Leg, Mac};

include!(concat!(env!("OUT_DIR"), "/abi.rs"));

// SAFETY: every field is a `live_u64`, or an array or struct of them.
unsafe impl Live for Board {}

/// A key of the kernel's maps, in a form that can be ordered and read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Question {
    question: u32,
    scope: u32,
    family: u32,
    words: [u32; 4],
}

impl Question {
    pub(super) fn new(question: u32, scope: impl Into<u32>) -> Self {
        Self { question, scope: scope.into(), family: 0, words: [0; 4] }
    }

    pub(super) fn at(self, address: IpAddr) -> Self {
        Self { family: family(address), words: words(&octets(address)), ..self }
    }

    pub(super) fn by(self, mac: Mac, family: u32) -> Self {
        Self { family, words: words(&mac), ..self }
    }

    pub(super) fn key(self) -> Key {
        let Self { question, scope, family, words } = self;
        Key { question, scope, family, words }
    }
}

impl Fact {
    pub(super) fn of(number: impl Into<u32>) -> Self {
        Self { number: number.into(), ..bytemuck::Zeroable::zeroed() }
    }

    pub(super) fn over(self, Leg { local, remote }: Leg) -> Self {
        Self {
            family: family(local).into(),
            local: words(&octets(local)),
            remote: words(&octets(remote)),
            ..self
        }
    }
}

pub(super) fn family(address: IpAddr) -> u32 {
    if address.is_ipv4() { 4 } else { 6 }
}

fn words(bytes: &[u8]) -> [u32; 4] {
    bytemuck::cast::<[u8; 16], _>(std::array::from_fn(|at| bytes.get(at).copied().unwrap_or(0)))
}
