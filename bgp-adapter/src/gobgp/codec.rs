//! Paths to and from GoBGP's messages.

use std::collections::BTreeSet;
use std::net::IpAddr;

use ipnet::IpNet;
use prost::Message;
use prost_types::Any;
use tango_proto::gobgp::{self as api, as_segment};

use crate::announcement::MARKER_FUNCTION;
use crate::{Asn, Community, Family, Opaque, Route, Sighting};

/// The path identifier of every route that Tango adds. GoBGP replaces and deletes a local path only by one
/// with the same identifier, so this keeps Tango's routes and the operator's apart.
pub(super) const OURS: u32 = 0x7461_6e67;
const ORIGIN_IGP: u32 = 0;
const DEFAULT_LOCAL_PREFERENCE: u32 = 100;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Attributes {
    pub as_path: Vec<Asn>,
    pub communities: BTreeSet<Community>,
    pub next_hop: Option<IpAddr>,
    pub med: Option<u32>,
    pub local_pref: Option<u32>,
}

impl Attributes {
    /// Skips attributes that are unknown or malformed.
    pub(super) fn of(path: &api::Path) -> Self {
        let mut attributes = Self::default();
        for any in &path.pattrs {
            attributes.absorb(any);
        }
        attributes
    }

    fn absorb(&mut self, any: &Any) -> Option<()> {
        match any.type_url.rsplit_once("/apipb.")?.1 {
            "AsPathAttribute" => {
                let segments = unpack::<api::AsPathAttribute>(any)?.segments;
                // A confederation's segments (the other types) stay inside it.
                let public = [as_segment::Type::AsSequence, as_segment::Type::AsSet];
                let public = segments.into_iter().filter(|segment| public.contains(&segment.r#type()));
                self.as_path = public.flat_map(|segment| segment.numbers).collect();
            }
            "NextHopAttribute" => self.next_hop = unpack::<api::NextHopAttribute>(any)?.next_hop.parse().ok(),
            "MpReachNLRIAttribute" => {
                self.next_hop = unpack::<api::MpReachNlriAttribute>(any)?.next_hops.first()?.parse().ok();
            }
            "MultiExitDiscAttribute" => self.med = Some(unpack::<api::MultiExitDiscAttribute>(any)?.med),
            "LocalPrefAttribute" => {
                self.local_pref = Some(unpack::<api::LocalPrefAttribute>(any)?.local_pref)
            }
            "CommunitiesAttribute" => {
                let values = unpack::<api::CommunitiesAttribute>(any)?.communities.into_iter();
                self.communities
                    .extend(values.map(|value| Community::Standard((value >> 16) as u16, value as u16)));
            }
            "LargeCommunitiesAttribute" => {
                let values = unpack::<api::LargeCommunitiesAttribute>(any)?.communities.into_iter();
                self.communities
                    .extend(values.map(|c| Community::Large(c.global_admin, c.local_data1, c.local_data2)));
            }
            _ => {}
        }
        Some(())
    }

    pub(super) fn local_preference(&self) -> u32 {
        self.local_pref.unwrap_or(DEFAULT_LOCAL_PREFERENCE)
    }

    pub(super) fn sighting(self) -> Sighting {
        let marker = self.communities.iter().find_map(|community| match *community {
            Community::Large(_, MARKER_FUNCTION, serial) => Some(serial),
            _ => None,
        });
        Sighting { as_path: self.as_path, marker }
    }

    /// One of our own paths. GoBGP turns the next hop into MP_REACH_NLRI where the family needs it.
    pub(super) fn to_path(&self, prefix: IpNet) -> api::Path {
        let mut pattrs = vec![pack("OriginAttribute", &api::OriginAttribute { origin: ORIGIN_IGP })];
        if !self.as_path.is_empty() {
            let segment =
                api::AsSegment { r#type: as_segment::Type::AsSequence.into(), numbers: self.as_path.clone() };
            pattrs.push(pack("AsPathAttribute", &api::AsPathAttribute { segments: vec![segment] }));
        }
        let next_hop = self.next_hop.map(|address| api::NextHopAttribute { next_hop: address.to_string() });
        pattrs.extend(next_hop.map(|attribute| pack("NextHopAttribute", &attribute)));
        pattrs
            .extend(self.med.map(|med| pack("MultiExitDiscAttribute", &api::MultiExitDiscAttribute { med })));

        let (mut standard, mut large) = (Vec::new(), Vec::new());
        for community in &self.communities {
            match *community {
                Community::Standard(high, low) => standard.push(u32::from(high) << 16 | u32::from(low)),
                Community::Large(global_admin, local_data1, local_data2) => {
                    large.push(api::LargeCommunity { global_admin, local_data1, local_data2 });
                }
            }
        }
        if !standard.is_empty() {
            pattrs.push(pack("CommunitiesAttribute", &api::CommunitiesAttribute { communities: standard }));
        }
        if !large.is_empty() {
            pattrs.push(pack(
                "LargeCommunitiesAttribute",
                &api::LargeCommunitiesAttribute { communities: large },
            ));
        }

        let nlri = api::IpAddressPrefix {
            prefix_len: prefix.prefix_len().into(),
            prefix: prefix.network().to_string(),
        };
        api::Path {
            nlri: Some(pack("IPAddressPrefix", &nlri)),
            pattrs,
            family: Some(family(Family::of(prefix.addr()))),
            identifier: OURS,
            ..Default::default()
        }
    }
}

pub(super) fn family(family: Family) -> api::Family {
    let afi = if family == Family::Ipv4 { api::family::Afi::Ip } else { api::family::Afi::Ip6 };
    api::Family { afi: afi.into(), safi: api::family::Safi::Unicast.into() }
}

pub(super) fn prefix(path: &api::Path) -> Option<IpNet> {
    let any = path.nlri.as_ref().filter(|any| any.type_url.ends_with(".IPAddressPrefix"))?;
    let api::IpAddressPrefix { prefix, prefix_len } = unpack(any)?;
    Some(IpNet::new(prefix.parse().ok()?, prefix_len.try_into().ok()?).ok()?.trunc())
}

/// A learned path, with what it takes to pass it on.
pub(super) fn route(path: &api::Path) -> Route {
    let Attributes { as_path, communities, next_hop, med, local_pref } = Attributes::of(path);
    let communities = communities.into_iter().collect();
    let mut route = Route { as_path, communities, next_hop, med, local_pref, ..Route::default() };
    for any in &path.pattrs {
        match any.type_url.rsplit_once('.').map(|(_, name)| name) {
            Some("OriginAttribute") => {
                route.origin = unpack::<api::OriginAttribute>(any).map_or(0, |read| read.origin as u8);
            }
            Some("AsPathAttribute") => {
                let last = unpack::<api::AsPathAttribute>(any).and_then(|mut read| read.segments.pop());
                if let Some(set) = last.filter(|segment| segment.r#type() == as_segment::Type::AsSet)
                    && route.as_path.ends_with(&set.numbers)
                {
                    route.as_path.truncate(route.as_path.len() - set.numbers.len());
                    route.as_set = set.numbers;
                }
            }
            Some("UnknownAttribute") => {
                let read = unpack::<api::UnknownAttribute>(any);
                let transitive = read.filter(|read| read.flags as u8 & Opaque::TRANSITIVE != 0);
                route
                    .opaque
                    .extend(transitive.map(|read| Opaque { code: read.r#type as u8, value: read.value }));
            }
            _ => {}
        }
    }
    route
}

/// `None` for a local path.
pub(super) fn neighbour(path: &api::Path) -> Option<IpAddr> {
    path.neighbor_ip.parse().ok()
}

fn pack(name: &str, message: &impl Message) -> Any {
    Any { type_url: format!("type.googleapis.com/apipb.{name}"), value: message.encode_to_vec() }
}

fn unpack<M: Message + Default>(any: &Any) -> Option<M> {
    M::decode(any.value.as_slice()).ok()
}
