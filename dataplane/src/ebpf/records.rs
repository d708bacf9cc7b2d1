//! A peer's setup in the form that the kernel programs read.

use bytemuck::Zeroable;
use tango_wire::update::Codes;
use tango_wire::{DirectionKeys, HEADER_LEN, PathId, PeerId, SessionId, Signing};

use super::abi;
use crate::{Error, PathSetup, PeerSetup, SessionSetup};

/// Names things in the kernel's caches. They start at 1, since an empty cache entry is all zeros.
#[derive(Default)]
pub(super) struct Serials(u32);

impl Serials {
    pub(super) fn next(&mut self) -> u32 {
        self.0 = self.0.checked_add(1).unwrap_or(1);
        self.0
    }
}

/// Everything but `serial` and `rule_set`. Sessions whose keys are in `previous` keep their cached book pages.
pub(super) fn setup(
    id: PeerId,
    peer: &PeerSetup,
    previous: Option<(&PeerSetup, &abi::Setup)>,
    serials: &mut Serials,
) -> Result<abi::Setup, Error> {
    if peer.sessions.len() > abi::MAX_SESSIONS {
        let count = peer.sessions.len();
        return Err(Error(format!("{count} sessions are too many; the limit is {}", abi::MAX_SESSIONS)));
    }
    let mut record = abi::Setup {
        peer_id: id.0,
        sending: abi::MAX_SESSIONS as u32,
        lowest_tenure: peer.tenure.get().saturating_sub(1).max(1),
        has_update_floor: peer.update_floor.is_some().into(),
        update_floor: peer.update_floor.map_or(0, |floor| floor.0),
        assignments: [abi::Assignment { index: 0, path: abi::NO_PATH as u64 }; abi::MAX_CLASSES],
        ..Zeroable::zeroed()
    };
    for (index, (&id, session)) in peer.sessions.iter().enumerate() {
        let keyed = previous.and_then(|previous| same_keys(previous, id, session));
        record.sessions[index] = abi::Session {
            present: 1,
            id: id.get(),
            remote: session.remote.get(),
            has_anchor: session.anchor.is_some().into(),
            anchor: session.anchor.unwrap_or(0),
            ..keyed.unwrap_or_else(|| keys(session, serials))
        };
        if peer.sending == Some(id) {
            record.sending = index as u32;
        }
    }
    if let Some(sending) = peer.sending.filter(|sending| !peer.sessions.contains_key(sending)) {
        return Err(Error(format!(
            "session {sending} is to be sent in, but is not among the peer's sessions"
        )));
    }
    for (class, assignment) in &peer.assignments {
        record.assignments[class.index()] =
            abi::Assignment { index: assignment.index.0, path: assignment.path.get().into() };
    }
    for (path, cursor) in &peer.received_elsewhere {
        record.received_elsewhere[path.index()] = cursor.0;
    }
    add_paths(&mut record, peer)?;
    super::detours::add_carriages(&mut record, peer);
    Ok(record)
}

fn add_paths(record: &mut abi::Setup, peer: &PeerSetup) -> Result<(), Error> {
    let inner_mtu = |id: PathId, path: &PathSetup| inner_mtu(path, peer.detours.overhead(id));
    for (&id, path) in &peer.paths {
        let (mtu, waypoints) = (inner_mtu(id, path), peer.detours.waypoints(id));
        record.paths[id.index()] = abi::Path { route: (&path.route).try_into()?, mtu, waypoints };
    }
    let usable = peer.paths.iter().filter(|(_, path)| path.usable && peer.sending.is_some());
    let mtus = usable.map(|(&id, path)| (inner_mtu(id, path), u32::from(id.get())));
    record.usable = mtus.clone().map(|(_, id)| 1 << id).sum();
    record.lowest_path = record.usable.trailing_zeros();
    record.widest_path = mtus.clone().max().map_or(0, |(_, id)| id);
    record.mtu = mtus.min().map_or(0, |(mtu, _)| mtu);
    Ok(())
}

fn inner_mtu(path: &PathSetup, extra: usize) -> u32 {
    let ip_and_udp = if path.route.destination.is_ipv4() { 28 } else { 48 };
    usize::from(path.mtu).saturating_sub(ip_and_udp + HEADER_LEN + extra).min(abi::MAX_PAYLOAD) as u32
}

fn same_keys(
    (peer, record): (&PeerSetup, &abi::Setup),
    id: SessionId,
    session: &SessionSetup,
) -> Option<abi::Session> {
    let old = peer.sessions.get(&id)?;
    (old.keys == session.keys && old.signing == session.signing && old.slot == session.slot).then_some(())?;
    record.sessions.iter().find(|old| old.present != 0 && old.id == id.get()).copied()
}

fn keys(session: &SessionSetup, serials: &mut Serials) -> abi::Session {
    let mut signer = |keys: &DirectionKeys| abi::Signer {
        serial: serials.next(),
        book: (session.signing == Signing::Book).into(),
        slot_shift: session.slot.shift() as u16,
        tag_key: bytemuck::cast(keys.tag.short()),
        book_key: bytemuck::cast(*keys.book.expose()),
    };
    let codes = Codes::derive(&session.keys.receive);
    abi::Session {
        send: signer(&session.keys.send),
        receive: signer(&session.keys.receive),
        pad_key: bytemuck::cast(session.keys.receive.pad.short()),
        class_codes: codes.classes,
        path_codes: codes.paths,
        ..Zeroable::zeroed()
    }
}
