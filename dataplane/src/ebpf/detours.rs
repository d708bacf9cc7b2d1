//! A peer's circuits and carriages in the kernel.

use aya::maps::{HashMap, MapData};
use bytemuck::Zeroable;
use tango_wire::circuit::{self, PASS_LEN, TWIN_LEN, Ticket};
use tango_wire::{PathId, PeerId, Signing};

use super::abi;
use super::failure::Doing;
use crate::waypoint::{Detours, Fanout};
use crate::{Error, PeerSetup};

const _: () = assert!(
    abi::MAX_WAYPOINTS == circuit::MAX_WAYPOINTS
        && abi::DIGEST_WORDS * 4 == circuit::DIGEST_SPAN
        && abi::MAX_SPREAD == Fanout::WIDEST
);

/// The tickets are too large for a peer's record, which says only how many each path has.
pub(super) struct Circuits(pub(super) HashMap<MapData, abi::InboundKey, abi::Circuit>);

impl Circuits {
    /// A packet that meets one circuit's route and another's tickets is refused by the waypoint.
    pub(super) fn change(&mut self, id: PeerId, old: &Detours, new: &Detours) -> Result<(), Error> {
        let key = |path: &PathId| abi::InboundKey { peer_id: id.0, path: path.get().into() };
        for (path, tickets) in new.circuits.iter().filter(|&(path, new)| old.circuits.get(path) != Some(new))
        {
            if !(1..=abi::MAX_WAYPOINTS).contains(&tickets.len()) {
                let (count, most) = (tickets.len(), abi::MAX_WAYPOINTS);
                return Err(Error(format!("path {path} has {count} waypoints; a circuit has 1 to {most}")));
            }
            let mut circuit = abi::Circuit::zeroed();
            circuit.tickets.iter_mut().zip(tickets).for_each(|(place, ticket)| *place = ticket.into());
            let installed = self.0.insert(key(path), circuit, 0).doing("install a circuit");
            zeroize::Zeroize::zeroize(bytemuck::bytes_of_mut(&mut circuit));
            installed?;
        }
        for path in old.circuits.keys().filter(|path| !new.circuits.contains_key(path)) {
            // Fails only if an earlier try removed it.
            let _ = self.0.remove(&key(path));
        }
        Ok(())
    }
}

impl From<&Ticket> for abi::Ticket {
    fn from(ticket: &Ticket) -> Self {
        Self {
            label: ticket.label.get().into(),
            tag_key: bytemuck::cast(ticket.tag_key()),
            digest_key: bytemuck::cast(*ticket.digest_key()),
        }
    }
}

impl Detours {
    pub(super) fn waypoints(&self, path: PathId) -> u32 {
        self.circuits.get(&path).map_or(0, |tickets| tickets.len() as u32)
    }

    /// The bytes that a path's packets may need beyond the header.
    pub(super) fn overhead(&self, path: PathId) -> usize {
        let twins = self.carriages.values().any(|carriage| matches!(carriage.fanout, Fanout::Duplicate(_)));
        self.waypoints(path) as usize * PASS_LEN + usize::from(twins) * TWIN_LEN
    }
}

/// For a record that already says which paths are usable.
pub(super) fn add_carriages(record: &mut abi::Setup, peer: &PeerSetup) {
    let session = peer.sending.and_then(|id| peer.sessions.get(&id));
    let Some(session) = session.filter(|_| !peer.detours.carriages.is_empty()) else { return };
    record.spread_key = bytemuck::cast(session.keys.send.root().derive(b"tango 1 spread").short());
    for (class, wanted) in &peer.detours.carriages {
        let barred: u32 = wanted.barred.iter().map(|path| 1 << path.get()).sum();
        let open = record.usable & !barred;
        let mut carriage =
            abi::Carriage { barred, fallback: open.trailing_zeros() as u16, ..Zeroable::zeroed() };
        let paths = wanted.fanout.paths().iter().filter(|path| open >> path.get() & 1 != 0);
        for (place, path) in carriage.paths.iter_mut().zip(paths) {
            (*place, carriage.count) = (path.get(), carriage.count + 1);
        }
        if matches!(wanted.fanout, Fanout::Duplicate(_)) {
            // A book signs no payload, so anyone could change the number that the copies share.
            carriage.duplicate = (carriage.count >= 2 && session.signing == Signing::Packet).into();
            carriage.count *= carriage.duplicate;
        }
        record.carriages[class.index()] = carriage;
    }
}
