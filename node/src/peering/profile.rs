//! An edge's profile: its classes' objectives, which the receiver decides by, and its tunnel addresses.

use std::net::IpAddr;
use std::time::Duration;

use prost::Message;
use sha2::{Digest, Sha256};
use tango_policy::{Limits, Objective};
use tango_proto::peer::{self as pb, objective::Kind};
use tango_wire::{ClassId, MAX_PATHS, PathId};

use super::messages::{from_ppm, read_address, to_micros, to_ppm, write_address};
use super::outbound::Outbound;
use super::plan::{Plan, first_word};
use crate::config;

/// The peer's profile.
#[derive(Debug, Default)]
pub(super) struct Profile {
    pub encoded: Vec<u8>,
    pub objectives: Vec<(ClassId, Objective<PathId>)>,
    /// For each of `objectives`, a bit for each path that its class must not take.
    pub barred: Vec<u32>,
    pub addresses: Vec<IpAddr>,
}

impl Profile {
    /// Leaves out what it doesn't understand, and reads an unknown objective as the lowest delay.
    pub(super) fn decode(encoded: Vec<u8>) -> Self {
        let message = pb::Profile::decode(&encoded[..]).unwrap_or_default();
        Self {
            objectives: ClassId::all().zip(message.classes.iter().map(read_objective)).collect(),
            barred: message.classes.iter().map(|class| class.barred).collect(),
            addresses: message
                .addresses
                .iter()
                .filter_map(|bytes| read_address(bytes))
                .take(MAX_PATHS)
                .collect(),
            encoded,
        }
    }
}

pub(super) fn ours(plan: &Plan, outbound: &Outbound, addresses: &[IpAddr]) -> pb::Profile {
    let objective = |(_, class): &(ClassId, config::Class)| pb::Objective {
        barred: outbound.barred(class).map(|path| 1 << path.get()).sum(),
        ..write_objective(class.objective)
    };
    pb::Profile {
        classes: plan.classes.iter().map(objective).collect(),
        addresses: plan.ingresses.iter().chain(addresses).take(MAX_PATHS - 1).map(write_address).collect(),
    }
}

pub(super) fn digest(encoded: &[u8]) -> u64 {
    first_word(&Sha256::digest(encoded))
}

fn write_objective(objective: config::Objective) -> pb::Objective {
    let of = |kind: Kind| pb::Objective { kind: kind.into(), ..Default::default() };
    match objective {
        config::Objective::Delay => of(Kind::Delay),
        config::Objective::Loss => of(Kind::Loss),
        config::Objective::Jitter => of(Kind::Jitter),
        config::Objective::Pinned(path) => pb::Objective { pinned_path: path.into(), ..of(Kind::Pinned) },
        config::Objective::Limit { max_delay, max_jitter, max_loss } => pb::Objective {
            max_delay_micros: max_delay.map(to_micros),
            max_jitter_micros: max_jitter.map(to_micros),
            max_loss_ppm: max_loss.map(to_ppm),
            ..of(Kind::Limit)
        },
    }
}

fn read_objective(objective: &pb::Objective) -> Objective<PathId> {
    let micros = |micros: u32| Duration::from_micros(micros.into());
    match objective.kind() {
        Kind::Delay => Objective::Delay,
        Kind::Loss => Objective::Loss,
        Kind::Jitter => Objective::Jitter,
        Kind::Pinned => PathId::new(objective.pinned_path).map_or(Objective::Delay, Objective::Pinned),
        Kind::Limit => Objective::Limit(Limits {
            delay: objective.max_delay_micros.map(micros),
            jitter: objective.max_jitter_micros.map(micros),
            loss: objective.max_loss_ppm.map(from_ppm),
        }),
    }
}
