//! A peer's entries for the way in: its sessions, their volumes, and the pads and codes of its route updates.

use tango_wire::update::{Codes, pad};
use tango_wire::{Cursor, DirectionKeys, PeerId, SessionId, TICK_NANOS};

use super::{Sheet, Tables, class_index, exact, owner};
use crate::PeerSetup;
use crate::tofino::abi;
use crate::tofino::layout::{Held, Seat, floor};
use crate::tofino::tracks::{Way, era_of};

/// Any sender that is neither nobody nor a peer.
const UNANCHORED: u8 = 1;

impl Tables<'_> {
    pub(super) fn receiving(&self, entries: &mut Sheet, id: PeerId, peer: &PeerSetup, seat: &Held<Seat>) {
        for (&session, setup) in &peer.sessions {
            let sender = setup.anchor.map_or(UNANCHORED, |_| owner(seat.id));
            entries.add(
                "sessions",
                &[("session", exact(session.get()))],
                "from_sender",
                &[("sender", sender.into())],
            );
            entries.updates(session, &setup.keys.receive, seat);
        }
        for (key, volume) in
            self.layout.volumes.iter().filter(|(key, _)| (key.track.peer, key.track.way) == (id, Way::In))
        {
            let Some((session, track)) =
                peer.sessions.get(&key.session).zip(self.layout.tracks.get(&key.track))
            else {
                continue;
            };
            let lead = session.anchor.unwrap_or(0).div_euclid(TICK_NANOS as i64) + abi::AGE_BIAS;
            let data = [
                ("track", track.id.into()),
                ("slot_shift", session.slot.shift().into()),
                ("salt", volume.books.place.salt.into()),
                ("ring_mask", volume.books.place.mask.into()),
                ("lead", (lead as u32).into()),
                ("floor", floor(peer, key.track).into()),
            ];
            let (session, era, path) =
                (exact(key.session.get()), exact(key.track.era), exact(key.track.path.get()));
            entries.add(
                "volumes",
                &[("session", session), ("era", era), ("path", path)],
                "open_volume",
                &data,
            );
        }
    }
}

impl Sheet {
    fn updates(&mut self, session: SessionId, keys: &DirectionKeys, seat: &Held<Seat>) {
        let key = |field, value: u32| [("session", exact(session.get())), (field, exact(value))];
        let codes = Codes::derive(keys);
        for (number, (class, path)) in (0..).zip(codes.classes.into_iter().zip(codes.paths)) {
            self.add(
                "class_codes",
                &key("code", class),
                "is_class",
                &[("class_index", class_index(seat.id, number).into())],
            );
            self.add("path_codes", &key("code", path), "is_path", &[("path", number.into())]);
        }
        for index in seat.state.pads.clone().map(Cursor) {
            let (pad, choice) = (u128::from(pad(keys, index)), u128::from(seat.state.ranks.base(index)));
            let data = [
                ("high", pad >> 32),
                ("low", pad & 0xffff_ffff),
                ("choice", choice),
                ("ceiling", choice | 31),
            ];
            let [session, era] = key("era", era_of(index));
            self.add("pads", &[session, era, ("number", exact(index.0 as u32))], "unpad", &data);
        }
    }
}
