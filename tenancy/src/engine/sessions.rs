//! Which sessions the engine has, and what each is shown.

use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnet::IpNet;
use tango_bgp_adapter::Asn;
use tokio::net::TcpStream;

use super::Engine;
use super::client::{Address, Client};
use super::door::Door;
use super::loan::Loan;
use super::tables::Look;
use crate::host::Intent;
use crate::speaker::{self, Event, Local, router_id};
use crate::{BACKBONE_PORT, Record, Seat, TUNNEL, Tenant, Way};

const BGP_PORT: u16 = 179;
/// A dead gateway's routes do a router no harm, as their next hops live on.
const ROUTER_HOLD_SECONDS: u16 = 30;
/// A keepalive is what tells a lender that the other edge has a new active.
const BACKBONE_HOLD_SECONDS: u16 = 9;

impl Engine {
    pub(super) fn tend(&mut self) {
        let Some(intent) = self.installed.intent.clone() else { return };
        self.clients.retain(|name, _| intent.setup.tenants.contains_key(name));
        for (name, tenant) in &intent.setup.tenants {
            let address = self.address(intent.setup.asn(), name, tenant);
            let client = self.clients.entry(name.clone()).or_insert_with(Client::new);
            client.tend(address, &mut self.switchboard);
            if let Some((outbox, _)) = &mut client.open {
                outbox.show(&self.tables, looks(&intent, &self.inputs.record, tenant), &intent.setup.premium);
            }
        }

        let lenders = &intent.setup.lenders;
        self.loans.retain(|peer, _| lenders.contains_key(peer));
        self.tables.borrowed.retain(|peer, _| lenders.contains_key(peer));
        for peer in lenders.keys() {
            let (loan, mut changed) = (self.loans.entry(peer.clone()).or_insert_with(Loan::new), Vec::new());
            loan.set_active(self.inputs.active);
            loan.expire(self.tables.borrowed.entry(peer.clone()).or_default(), &mut changed);
            loan.announce(peer, &self.inputs.approved, &intent.exits);
            self.touch_borrowed(&intent, peer, changed);
        }
        let with_ipv6 = (!lenders.is_empty()).then(|| lenders.values().any(|leg| leg.remote.is_ipv6()));
        if with_ipv6 != self.door.as_ref().filter(|(_, door)| door.is_ok()).map(|(with_ipv6, _)| *with_ipv6)
            || with_ipv6.is_none()
        {
            self.door = None;
            let refusal = |error| {
                format!("can't listen for lenders on TCP port {BACKBONE_PORT}: {error}: free the port")
            };
            self.door = with_ipv6.map(|with_ipv6| (with_ipv6, Door::open(with_ipv6).map_err(refusal)));
        }
    }

    /// Every gateway has a session with a router. Only the active can reach a peer edge.
    fn address(&self, asn: Asn, name: &str, tenant: &Tenant) -> Option<Address> {
        let (device, from, to, hold_seconds) = match &tenant.seat {
            Seat::Router { addresses, .. } => {
                let port = self.installed.ports.get(name)?.as_ref().ok()?;
                (port.interface.clone(), port.local, (*addresses.first()?, BGP_PORT), ROUTER_HOLD_SECONDS)
            }
            Seat::Edge { leg, .. } if self.inputs.active => {
                (TUNNEL.into(), leg.local, (leg.remote, BACKBONE_PORT), BACKBONE_HOLD_SECONDS)
            }
            Seat::Edge { .. } => return None,
        };
        let local = Local { asn, id: router_id(from), hold_seconds, expects: Some(tenant.asn) };
        Some(Address {
            device,
            from,
            to: to.into(),
            local,
            is_edge: matches!(tenant.seat, Seat::Edge { .. }),
        })
    }

    pub(super) fn admit(&mut self, stream: TcpStream, from: IpAddr) {
        let Some(Intent { setup, .. }) = self.installed.intent.as_deref() else { return };
        let Some((peer, leg)) = setup.lenders.iter().find(|(_, leg)| leg.remote == from) else { return };
        if let Some(loan) = self.loans.get_mut(peer).filter(|_| self.inputs.active) {
            let events = self.switchboard.connect();
            loan.switch(Some(events.0));
            let local = Local {
                asn: setup.asn(),
                id: router_id(leg.local),
                hold_seconds: BACKBONE_HOLD_SECONDS,
                expects: None,
            };
            tokio::spawn(speaker::converse(stream, local, events));
        }
    }

    pub(super) fn hear(&mut self, call: u64, event: Event) {
        let (Some(intent), is_up) = (self.installed.intent.clone(), matches!(event, Event::Up(..))) else {
            return;
        };
        if let Some((name, client)) = self.clients.iter_mut().find(|(_, client)| client.call == Some(call)) {
            client.hear(event, intent.setup.rules.tenants.get(name), &self.tables);
        } else if let Some((peer, loan)) = self.loans.iter_mut().find(|(_, loan)| loan.call == Some(call)) {
            let (peer, mut changed) = (peer.clone(), Vec::new());
            loan.hear(
                event,
                intent.setup.asn(),
                self.tables.borrowed.entry(peer.clone()).or_default(),
                &mut changed,
            );
            self.touch_borrowed(&intent, &peer, changed);
        }
        // Before End-of-RIB can be sent.
        if is_up {
            self.tend();
        }
    }

    fn touch_borrowed(&mut self, intent: &Intent, lender: &str, changed: Vec<(u8, IpNet)>) {
        let ours = intent.exits.iter().filter_map(|(&number, way)| match way {
            Way::Borrowed { peer, exit } if peer == lender => Some((*exit, number)),
            _ => None,
        });
        let ours: BTreeMap<_, _> = ours.collect();
        self.touch(changed.into_iter().filter_map(|(exit, prefix)| Some((*ours.get(&exit)?, prefix))));
    }
}

fn looks(Intent { setup, exits, .. }: &Intent, record: &Record, tenant: &Tenant) -> BTreeMap<u8, Look> {
    let (own, internal) = (setup.asn(), tenant.asn == setup.asn());
    let look = |(&number, way): (&u8, &Way)| {
        let is_path = matches!(way, Way::Path { .. });
        // What the active lacks, no standby offers.
        let exit =
            record.exits.get(&number).filter(|exit| exit.way == *way && tenant.may_use(way) && exit.up)?;
        let (copies, origin) =
            (record.copies(setup, exit, internal), exit.asn.filter(|_| is_path && !exit.internal));
        let (next_hops, measured) = (tenant.next_hops(number), record.copies_to_peers(setup, exit, internal));
        Some((number, Look { way: way.clone(), next_hops, own, copies, measured, origin, internal }))
    };
    exits.iter().filter_map(look).collect()
}
