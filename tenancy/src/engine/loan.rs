//! This gateway's session with a peer edge whose tenant it is. A path's identifier is the lender's exit.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{Ipv4Addr, Ipv6Addr};
use std::time::Instant;

use ipnet::IpNet;
use tango_bgp_adapter::guard::tenants::Approved;
use tango_bgp_adapter::rib::{Key, News, Rib};
use tango_bgp_adapter::{Asn, Community, Route};
use tokio::sync::mpsc;

use super::GRACE;
use super::tables::alias;
use crate::Way;
use crate::communities::ONLY_TO;
use crate::speaker::{Event, Update, end_of_rib, write_updates};

pub(super) struct Loan {
    /// The number of the present connection.
    pub call: Option<u64>,
    open: Option<Open>,
    /// The lender's, once it has been heard.
    asn: Option<Asn>,
    /// Its routes outlive a session until then, as either edge's failover ends one.
    expiry: Option<Instant>,
    lent: BTreeSet<u8>,
    active: bool,
}

struct Open {
    sender: mpsc::Sender<Vec<u8>>,
    /// `None` until the first have gone.
    sent: Option<BTreeMap<Key, Route>>,
}

impl Loan {
    pub(super) fn new() -> Self {
        Self { call: None, open: None, asn: None, expiry: None, lent: BTreeSet::new(), active: false }
    }

    pub(super) fn set_active(&mut self, active: bool) {
        if std::mem::replace(&mut self.active, active) != active {
            self.switch(None);
        }
    }

    /// Ends the present connection, in favour of another or of none.
    pub(super) fn switch(&mut self, call: Option<u64>) {
        (self.call, self.open, self.expiry) = (call, None, Some(Instant::now() + GRACE));
    }

    /// `changed` is given the lender's exit and the prefix.
    pub(super) fn hear(&mut self, event: Event, own: Asn, rib: &mut Rib, changed: &mut Vec<(u8, IpNet)>) {
        match event {
            Event::Up(terms, sender) => {
                (self.open, self.asn, self.expiry) =
                    (Some(Open { sender, sent: None }), Some(terms.asn), None);
                self.apply(News::Listing, rib, changed);
            }
            Event::Update(update) if update.is_end_of_rib() => self.apply(News::Listed, rib, changed),
            Event::Update(Update { withdrawn, announced, mut route }) => {
                route.local_pref = route.local_pref.filter(|_| self.asn == Some(own));
                let usable = Some(route).filter(|route| !route.as_path.contains(&own));
                for ((prefix, id), route) in withdrawn
                    .into_iter()
                    .map(|key| (key, None))
                    .chain(announced.into_iter().map(|key| (key, usable.clone())))
                {
                    if let Ok(exit) = u8::try_from(id) {
                        self.lent.insert(exit);
                        self.apply(
                            News::Route { neighbour: alias(exit), key: (prefix, 0), route },
                            rib,
                            changed,
                        );
                    }
                }
            }
            Event::Down(cause) => {
                tracing::debug!(cause, "a session with a lender has ended");
                self.switch(None);
            }
            Event::Refresh | Event::Room => {}
        }
    }

    pub(super) fn expire(&mut self, rib: &mut Rib, changed: &mut Vec<(u8, IpNet)>) {
        if self.expiry.take_if(|expiry| Instant::now() >= *expiry).is_some() {
            [News::Listing, News::Listed].into_iter().for_each(|news| self.apply(news, rib, changed));
        }
    }

    fn apply(&self, news: News, rib: &mut Rib, changed: &mut Vec<(u8, IpNet)>) {
        rib.apply(news, |neighbour, prefix| {
            changed
                .extend(self.lent.iter().find(|&&exit| alias(exit) == neighbour).map(|&exit| (exit, prefix)))
        });
    }

    /// Whether the lender has our AS, and the AS of each neighbour that it lends. `None` while in doubt.
    pub(super) fn observed(&self, own: Asn, rib: &Rib) -> Option<(bool, BTreeMap<u8, Option<Asn>>)> {
        let neighbour = |&exit: &u8| {
            let route = rib.get(alias(exit), rib.prefixes(alias(exit)).next()?)?;
            Some((exit, route.as_path.iter().copied().find(|&asn| Some(asn) != self.asn)))
        };
        (rib.is_current() && self.expiry.is_none())
            .then(|| (self.asn == Some(own), self.lent.iter().filter_map(neighbour).collect()))
    }

    /// Tells the lender what has changed in the announcements for its neighbours. Its own guard checks them.
    pub(super) fn announce(&mut self, lender: &str, approved: &Approved, exits: &BTreeMap<u8, Way>) {
        let (Some(Open { sender, sent }), Some(asn), own) = (&mut self.open, self.asn, approved.asn()) else {
            return;
        };
        let mut wanted = BTreeMap::new();
        for (&prefix, held) in approved.routes() {
            for (&number, way) in exits {
                let Way::Borrowed { peer, exit } = way else { continue };
                let Some(mut route) = held
                    .as_ref()
                    .filter(|_| peer == lender)
                    .and_then(|(_, export)| export.route(own, number))
                else {
                    continue;
                };
                route.as_path.drain(..usize::from(asn == own));
                route.communities.push(Community::Large(asn, ONLY_TO, (*exit).into()));
                route.next_hop = Some(if prefix.addr().is_ipv4() {
                    Ipv4Addr::UNSPECIFIED.into()
                } else {
                    Ipv6Addr::UNSPECIFIED.into()
                });
                wanted.insert((prefix, u32::from(*exit)), route);
            }
        }
        let (Ok(room), true) = (sender.try_reserve(), sent.as_ref() != Some(&wanted)) else { return };
        let (before, mut out) = (sent.take(), Vec::new());
        for &key in wanted.keys().chain(before.iter().flat_map(BTreeMap::keys)).collect::<BTreeSet<_>>() {
            if wanted.get(&key) != before.as_ref().and_then(|before| before.get(&key)) {
                write_updates(&mut out, wanted.get(&key), &[key], true);
            }
        }
        out.extend(before.is_none().then(|| end_of_rib(true)).into_iter().flatten());
        room.send(out);
        *sent = Some(wanted);
    }
}
