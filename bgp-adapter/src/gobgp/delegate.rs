//! Makes GoBGP send each neighbour what the guard has approved of tenants' announcements.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::net::IpAddr;

use ipnet::IpNet;
use tango_proto::gobgp::{self as api, reset_peer_request::SoftResetDirection};

use super::codec::{self, Attributes, OURS};
use super::policy::{Tag, Treatment};
use super::{Attachment, Error, GoBgp, Reconciled};
use crate::guard::tenants::Approved;
use crate::{Announcement, Community, Route, Target, attributes};

/// On every route until its statements replace it. Should they be missing, GoBGP sends it all the same, but it
/// stops at the neighbour.
const NO_ADVERTISE: Community = Community::Standard(0xffff, 0xff02);

struct Wanted<'a> {
    route: Route,
    tag: Tag,
    treatment: Treatment<'a>,
}

impl GoBgp {
    /// Changes nothing that is already right. `neighbours` gives the address of each exit that is one.
    ///
    /// A route's tag is a digest of all that is sent, so a change is one step: the new route takes the old
    /// one's place while both have their statements, and GoBGP works out who needs a withdrawal.
    pub async fn delegate(
        &self,
        approved: &Approved,
        neighbours: &BTreeMap<u8, IpAddr>,
        attachment: &Attachment,
    ) -> Result<Reconciled, Error> {
        let mut done = Reconciled::default();
        if approved.routes().is_empty() {
            return Ok(done);
        }
        let targets: Vec<_> = approved.routes().keys().copied().map(Target::Prefix).collect();
        let (mut held, mut wanted) = (BTreeMap::new(), wanted(approved, neighbours, attachment));
        for (prefix, path) in
            self.list(&targets).await?.iter().filter(|(_, path)| codec::neighbour(path).is_none())
        {
            if path.identifier == OURS {
                held.insert(*prefix, Attributes::of(path));
            } else if wanted.remove(prefix).is_some() {
                done.foreign.push(*prefix);
            }
        }
        let mut hooked = match self.hooked().await {
            Err(Error::NoHook) => {
                done.refused.extend((!std::mem::take(&mut wanted).is_empty()).then_some(Error::NoHook));
                BTreeMap::new()
            }
            hooked => hooked?,
        };

        let (mut ready, mut repaired) = (BTreeSet::new(), false);
        for (&prefix, Wanted { route, tag, treatment }) in &wanted {
            let present = held.get(&prefix).is_some_and(|held| held.communities.contains(&tag.0));
            if ready.insert(*tag) && hooked.remove(&tag.name()).is_none() {
                self.hook(*tag, treatment).await?;
                repaired |= present;
            }
            if !present {
                match self.add_route(prefix, route).await {
                    Ok(()) => done.announced.push(prefix),
                    Err(error) => {
                        done.refused.push(error);
                        continue;
                    }
                }
            }
            held.remove(&prefix);
        }
        // The edge may since have taken a tenant's prefix for its own, whose route has no tag.
        for (prefix, attributes) in held.iter().filter(|(_, held)| held.communities.contains(&NO_ADVERTISE)) {
            self.delete(*prefix, attributes).await?;
            done.withdrawn.push(*prefix);
        }
        for (tag, statements) in hooked {
            self.unhook(tag, statements).await?;
        }
        if repaired {
            let direction = SoftResetDirection::Out.into();
            let request = api::ResetPeerRequest { address: String::new(), soft: true, direction };
            self.call("send its routes again", self.client.clone().reset_peer(request)).await?;
        }
        Ok(done)
    }

    async fn add_route(&self, prefix: IpNet, route: &Route) -> Result<(), Error> {
        let bare = Attributes::default().to_path(prefix);
        let path = api::Path { pattrs: Vec::new(), pattrs_binary: attributes::encode(route), ..bare };
        let request = api::AddPathRequest { path: Some(path), ..Default::default() };
        self.call(&format!("announce {prefix}"), self.client.clone().add_path(request)).await.map(drop)
    }
}

fn wanted<'a>(
    approved: &'a Approved,
    neighbours: &BTreeMap<u8, IpAddr>,
    attachment: &Attachment,
) -> BTreeMap<IpNet, Wanted<'a>> {
    let (own, mut wanted) = (approved.asn(), BTreeMap::new());
    for (&prefix, (_, export)) in
        approved.routes().iter().filter_map(|(prefix, held)| Some((prefix, held.as_ref()?)))
    {
        let treatment: Treatment = export
            .variants
            .iter()
            .filter_map(|(exit, variant)| Some((*neighbours.get(exit)?, variant)))
            .collect();
        if treatment.is_empty() {
            continue;
        }
        let Attributes { next_hop, med, .. } = attachment.attributes(own, prefix, &Announcement::default());
        let mut route = Route { next_hop, med, ..export.shared.clone() };
        let digest = BuildHasherDefault::<DefaultHasher>::new().hash_one((&route, &treatment));
        let tag = Tag(Community::Large(own, (digest >> 32) as u32, digest as u32));
        route.communities = vec![NO_ADVERTISE, tag.0];
        wanted.insert(prefix, Wanted { route, tag, treatment });
    }
    wanted
}
