//! What the settings ask of one pairing, worked out once for each change of them.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use sha2::{Digest, Sha256};
use tango_consensus::state::Path;
use tango_dataplane::Rule;
use tango_policy::Tuning;
use tango_wire::handshake::Pairing;
use tango_wire::{ClassId, Identity, PathId, Secret};

use crate::config::{self, Class, Constraint, Settings};

#[derive(Debug)]
pub(crate) struct Plan {
    pub settings: Arc<Settings>,
    pub peer: config::Peer,
    /// This edge's identity, then the one that it is replacing.
    pub(super) identities: Vec<Identity>,
    /// The preferred one first. Empty if the pre-shared key can't be read.
    pub(super) pairings: Vec<Pairing>,
    /// A digest of everything whose change calls for a new session.
    pub(super) terms: u64,
    /// Without their matches, which are in `rules`.
    pub(super) classes: Vec<(ClassId, Class)>,
    /// Peers with the same rules share them.
    pub rules: Arc<Vec<Rule>>,
    /// The addresses that this edge offers the peer as a waypoint.
    pub(super) ingresses: Vec<IpAddr>,
    /// Why no handshake is possible.
    pub fault: Option<String>,
}

impl Plan {
    pub(crate) fn new(
        settings: Arc<Settings>,
        peer: config::Peer,
        identities: &[Identity],
        preshared: Result<Option<Secret>, String>,
    ) -> Self {
        let mut terms = Sha256::new().chain_update(peer.signing.to_string());
        // The default adds nothing, so that sessions stored without a slot keep their terms.
        if !peer.book_slot.is_default() {
            terms.update(peer.book_slot.to_string());
        }
        let mut pairings = Vec::new();
        if let Ok(preshared) = &preshared {
            for (identity, key) in
                identities.iter().flat_map(|ours| peer.public_keys().map(move |k| (ours, k)))
            {
                terms.update([identity.public().0, key.0].concat());
                pairings.push(Pairing::new(identity.clone(), key, preshared.clone()));
            }
            if let Some(preshared) = preshared {
                terms.update(preshared.derive(b"tango 1 terms").expose());
            }
        }
        let bare = |(id, class)| (id, Class { matches: Vec::new(), ..class });
        Self {
            identities: identities.to_vec(),
            pairings,
            terms: first_word(&terms.finalize()),
            classes: settings.classes_for(&peer.name).into_iter().map(bare).collect(),
            rules: Arc::new(settings.rules_for(&peer.name)),
            ingresses: settings.ingresses_for(&peer.name),
            fault: preshared.err(),
            settings,
            peer,
        }
    }

    pub(super) fn tuning(&self) -> Tuning {
        let steering = &self.settings.steering;
        Tuning {
            window: steering.window,
            probe_interval: steering.probe_interval,
            better_windows: steering.better_windows,
            delay_margin: steering.delay_margin,
            jitter_margin: steering.jitter_margin,
            loss_margin: steering.loss_margin,
            missed_probes: steering.missed_probes,
            hold_down: steering.hold_down,
        }
    }

    pub(crate) fn has_carriages(&self) -> bool {
        self.classes.iter().any(|(_, class)| class.has_carriage())
    }

    pub(crate) fn constraints(&self) -> impl Iterator<Item = &Constraint> {
        self.classes.iter().map(|(_, class)| &class.constraint).filter(|constraint| constraint.is_set())
    }

    /// A bit for each class that must not cross these ASes.
    pub(crate) fn classes_barred_from(&self, as_path: Option<&[u32]>) -> u32 {
        let barred = self.classes.iter().filter(|(_, class)| !class.constraint.allows(as_path));
        barred.map(|(id, _)| 1 << id.get()).sum()
    }

    /// Path 0 and the static paths.
    pub(super) fn fixed_paths(&self) -> impl Iterator<Item = (PathId, Path)> {
        let ordinary = self.peer.ordinary_path(&self.settings.edge.endpoints);
        let ordinary = ordinary.map(|(local, remote)| (PathId::ORDINARY, self.path(local, remote, None)));
        let statics = self.peer.paths.iter().map(|path| self.path(path.local, path.remote, path.via));
        ordinary.into_iter().chain(PathId::all().skip(1).zip(statics))
    }

    /// The path to an address that the peer offers, unless this edge can't or shouldn't send there.
    pub(super) fn offered_path(&self, remote: IpAddr) -> Option<Path> {
        let edge = &self.settings.edge;
        let on_link = match remote {
            IpAddr::V4(address) => address.is_link_local() || address.is_broadcast(),
            IpAddr::V6(address) => address.is_unicast_link_local(),
        } || edge.floating.iter().any(|subnet| subnet.contains(&remote));
        let unfit = on_link || remote.is_loopback() || remote.is_multicast() || remote.is_unspecified();
        if unfit || self.is_tunnelled(remote) {
            return None;
        }
        let local = edge.endpoints.iter().find(|local| local.is_ipv4() == remote.is_ipv4())?;
        Some(self.path(*local, remote, None))
    }

    /// Whether an address is behind this edge or any of its peers.
    pub(super) fn is_tunnelled(&self, address: IpAddr) -> bool {
        let peers = self.settings.peers.iter().flat_map(|peer| &peer.prefixes);
        self.settings.edge.prefixes.iter().chain(peers).any(|prefix| prefix.contains(&address))
    }

    fn path(&self, local: IpAddr, remote: IpAddr, via: Option<IpAddr>) -> Path {
        Path {
            source: SocketAddr::new(local, self.settings.edge.port),
            destination: SocketAddr::new(remote, self.peer.port),
            via,
            mtu: None,
            confirmed: false,
            circuit: None,
        }
    }
}

pub(super) fn first_word(digest: &[u8]) -> u64 {
    digest.first_chunk().copied().map_or(0, u64::from_be_bytes)
}
