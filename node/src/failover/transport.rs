//! Carries the succession's messages: signed hellos between members, and announcements to neighbours.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use nix::sys::socket::SockaddrStorage;
use tango_consensus::raft::{ClusterId, Status};
use tango_consensus::succession::{Claim, Hello, Message, Signer, Succession};
use tango_wire::Secret;

use super::frames::{Binding, Frame};
use super::links::Links;
use super::sockets::{Inlet, Neighbours};
use super::timer::now;
use crate::daemon::{Events, Wiring};

/// Anyone can cause a complaint, and hellos would repeat it many times a second.
const COMPLAINT_GAP: Duration = Duration::from_secs(30);

#[derive(Default)]
struct Throttle(Option<Instant>);

impl Throttle {
    fn allows(&mut self) -> bool {
        let due = self.0.is_none_or(|last| last.elapsed() >= COMPLAINT_GAP);
        if due {
            self.0 = Some(Instant::now());
        }
        due
    }
}

pub(super) struct Transport {
    /// `None` on a lone gateway.
    hellos: Option<Inlet>,
    /// `None` on a witness.
    neighbours: Option<Neighbours>,
    key: Secret,
    /// `None` until this member is in a cluster.
    signer: Option<(ClusterId, Signer)>,
    addresses: BTreeMap<String, SocketAddr>,
    pub(super) links: Links,
    events: Events,
    unreadable: Throttle,
    unsent: Throttle,
    rivals: Throttle,
}

impl Transport {
    pub(super) fn open(wiring: &Wiring, forwards: bool) -> anyhow::Result<Self> {
        let mut members = wiring.config.cluster.iter().flat_map(|cluster| &cluster.members);
        let own = members.find(|member| member.name == wiring.holder.gateway);
        Ok(Self {
            hellos: own.map(|own| Inlet::hellos(own.address)).transpose()?,
            neighbours: forwards.then(Neighbours::open).transpose()?,
            key: wiring.key.derive(Signer::LABEL),
            signer: None,
            addresses: BTreeMap::new(),
            links: Links::default(),
            events: wiring.events.clone(),
            unreadable: Throttle::default(),
            unsent: Throttle::default(),
            rivals: Throttle::default(),
        })
    }

    pub(super) fn set_cluster(&mut self, status: &Status) {
        if self.signer.as_ref().map(|(id, _)| *id) != status.cluster_id {
            self.signer = status.cluster_id.map(|id| (id, Signer::new(&self.key, &id.0)));
        }
        self.addresses = status.members.iter().map(|member| (member.name.clone(), member.address)).collect();
    }

    pub(super) async fn readable(&self) {
        let neighbours = self.neighbours.as_ref();
        tokio::select! {
            () = Inlet::readable(self.hellos.as_ref()) => {}
            () = Inlet::readable(neighbours.map(|sockets| &sockets.claims)) => {}
            () = Inlet::readable(neighbours.map(|sockets| &sockets.arp)) => {}
            () = Inlet::readable(neighbours.and_then(|sockets| sockets.discovery.as_ref())) => {}
        }
    }

    /// Passes on everything that has arrived.
    pub(super) fn drain(&mut self, succession: &mut Succession) {
        let signer = self.signer.as_ref().map(|(_, signer)| signer);
        if let Some(hellos) = &self.hellos {
            hellos.drain(|bytes, from| {
                let arrived = now();
                match (signer.map(|signer| signer.verify(bytes)), from) {
                    (Some(Ok(message)), _) => succession.hear(arrived, &message),
                    (Some(Err(cause)), Some(from)) if self.unreadable.allows() => {
                        tracing::warn!("ignoring a hello from {from}: {cause}");
                    }
                    _ => {}
                }
            });
        }
        let Some(Neighbours { claims, arp, discovery }) = &self.neighbours else { return };
        // Another edge may share the segment, so a claim that doesn't verify is no cause for complaint.
        claims.drain(|bytes, _| {
            if let Some(Ok(claim @ Message::Claim(_))) = signer.map(|signer| signer.verify(bytes)) {
                succession.hear(now(), &claim);
            }
        });
        let mut rival = None;
        let mut consider = |binding: Option<Binding>| {
            let links = &self.links.0;
            if let Some(binding) = binding
                && links.iter().any(|link| link.floating.contains(&binding.address))
                && links.iter().all(|link| link.mac != Some(binding.mac))
            {
                rival = Some(binding);
            }
        };
        arp.drain(|bytes, _| consider(Binding::from_arp(bytes)));
        if let Some(discovery) = discovery {
            discovery.drain(|bytes, from| {
                let source = from.as_ref().and_then(SockaddrStorage::as_sockaddr_in6);
                consider(source.and_then(|source| Binding::from_neighbour_discovery(source.ip(), bytes)));
            });
        }
        if let Some(Binding { address, mac }) = rival
            && succession.hear_rival(now())
            && self.rivals.allows()
        {
            let mac = mac.map(|byte| format!("{byte:02x}")).join(":");
            self.events.emit(
                "address_conflict",
                None,
                format!("{mac} claims {address}: announcing it again"),
            );
        }
    }

    pub(super) fn send(&mut self, hello: Hello) {
        let (Some(socket), Some((_, signer)), Some(&address)) =
            (&self.hellos, &self.signer, self.addresses.get(&hello.to))
        else {
            return;
        };
        if let Err(error) = socket.send_to(&signer.sign(&Message::Hello(hello)), address)
            && self.unsent.allows()
        {
            tracing::warn!("can't send hellos to {address}: {error}");
        }
    }

    /// The claim goes first, so that a former active has stepped aside before it sees its addresses taken.
    pub(super) fn announce(&mut self, claim: Claim) {
        let Some(neighbours) = &self.neighbours else { return };
        let signer = self.signer.as_ref().filter(|_| self.hellos.is_some());
        let claim = signer.map(|(_, signer)| Frame::claim(signer.sign(&Message::Claim(claim))));
        for link in self.links.0.iter().filter(|link| link.up) {
            let Some(mac) = link.mac else { continue };
            let announcements: Vec<_> =
                link.floating.iter().map(|&address| Frame::announcement(address, mac)).collect();
            for frame in claim.iter().chain(&announcements) {
                if let Err(error) = neighbours.send(link.index, frame)
                    && self.unsent.allows()
                {
                    tracing::warn!(
                        "can't announce the floating addresses on interface {}: {error}",
                        link.index
                    );
                }
            }
        }
    }
}
