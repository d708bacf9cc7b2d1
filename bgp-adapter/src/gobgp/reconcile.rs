//! Makes GoBGP hold the approved announcements, starting from whatever it holds.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use tango_proto::gobgp as api;

use super::codec::{self, Attributes, OURS};
use super::{Error, GoBgp};
use crate::guard::Approved;
use crate::{Announcement, Asn, Target};

/// How the provider reaches this gateway. None of it travels beyond the provider.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Attachment {
    /// Floating next hops, at most one for each family.
    pub next_hops: Vec<IpAddr>,
    /// Sent in a family with no floating next hop, along with the gateway's own address.
    pub med: u32,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Reconciled {
    pub announced: Vec<IpNet>,
    pub withdrawn: Vec<IpNet>,
    /// Prefixes for which someone else has put a route into GoBGP. That route stays, and ours stays out.
    pub foreign: Vec<IpNet>,
    /// Tenants' routes that GoBGP would not take. They hold up no other.
    pub refused: Vec<Error>,
}

impl GoBgp {
    /// Changes nothing that is already right. If gobgpd runs as another AS, withdraws everything and fails.
    pub async fn reconcile(&self, approved: &Approved, attachment: &Attachment) -> Result<Reconciled, Error> {
        let (expected, actual) = (approved.asn(), self.asn().await?);
        let targets: Vec<_> = approved.routes().keys().copied().map(Target::Prefix).collect();
        let held = self.list(&targets).await?;

        let mut done = Reconciled::default();
        for (&prefix, announcement) in approved.routes() {
            let local =
                held.iter().filter(|(held, path)| *held == prefix && codec::neighbour(path).is_none());
            let (ours, others): (Vec<_>, Vec<_>) =
                local.map(|(_, path)| path).partition(|path| path.identifier == OURS);
            if !others.is_empty() {
                done.foreign.push(prefix);
            }
            let wanted = announcement.as_ref().filter(|_| expected == actual && others.is_empty());
            let wanted = wanted.map(|announcement| attachment.attributes(expected, prefix, announcement));
            match (wanted, ours.first().map(|path| Attributes::of(path))) {
                (Some(wanted), present) if present.as_ref() != Some(&wanted) => {
                    self.add(prefix, &wanted).await?;
                    done.announced.push(prefix);
                }
                (None, Some(present)) => {
                    self.delete(prefix, &present).await?;
                    done.withdrawn.push(prefix);
                }
                _ => {}
            }
        }
        if expected == actual { Ok(done) } else { Err(Error::WrongAsn { expected, actual }) }
    }

    /// Takes Tango's routes for these prefixes out of GoBGP. Only announcing needs the guard's approval.
    pub async fn withdraw(&self, prefixes: &[IpNet]) -> Result<(), Error> {
        let targets: Vec<_> = prefixes.iter().copied().map(Target::Prefix).collect();
        for (prefix, path) in self.list(&targets).await? {
            if codec::neighbour(&path).is_none() && path.identifier == OURS {
                self.delete(prefix, &Attributes::of(&path)).await?;
            }
        }
        Ok(())
    }

    async fn add(&self, prefix: IpNet, attributes: &Attributes) -> Result<(), Error> {
        let request = api::AddPathRequest { path: Some(attributes.to_path(prefix)), ..Default::default() };
        self.call(&format!("announce {prefix}"), self.client.clone().add_path(request)).await.map(drop)
    }

    pub(super) async fn delete(&self, prefix: IpNet, attributes: &Attributes) -> Result<(), Error> {
        let path = attributes.to_path(prefix);
        let request = api::DeletePathRequest { family: path.family, path: Some(path), ..Default::default() };
        self.call(&format!("withdraw {prefix}"), self.client.clone().delete_path(request)).await.map(drop)
    }
}

impl Attachment {
    pub(super) fn attributes(&self, own: Asn, prefix: IpNet, announcement: &Announcement) -> Attributes {
        let floating = self.next_hops.iter().copied().find(|hop| hop.is_ipv4() == prefix.addr().is_ipv4());
        // GoBGP replaces an unspecified next hop with its own end of each session.
        let this_gateway = match prefix {
            IpNet::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
            IpNet::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
        };
        Attributes {
            // GoBGP puts the first copy of our number in front.
            as_path: announcement.as_path(own).split_off(1),
            communities: announcement.communities(own),
            next_hop: floating.or(Some(this_gateway)),
            med: floating.is_none().then_some(self.med),
            local_pref: None,
        }
    }
}
