//! UPDATE messages.

use std::net::IpAddr;

use ipnet::IpNet;
use tango_bgp_adapter::Route;
use tango_bgp_adapter::attributes::{self, MP_REACH, MP_UNREACH, OPTIONAL, attribute, octets};
use tango_bgp_adapter::rib::Key;

use super::message::{ByFamily, HEADER, LARGEST, UNICAST, UPDATE, family, frame};

/// Two lengths, and an MP_REACH_NLRI's header and next hop.
const OVERHEAD: usize = HEADER + 4 + 25;
/// A path identifier, a length and an IPv6 address.
const LONGEST_PREFIX: usize = 21;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Update {
    pub withdrawn: Vec<Key>,
    pub announced: Vec<Key>,
    /// With no next hop: a tenant's traffic goes to its configured address, whatever it says.
    pub route: Route,
}

impl Update {
    pub(crate) fn is_end_of_rib(&self) -> bool {
        self.withdrawn.is_empty() && self.announced.is_empty()
    }

    /// Routes with malformed attributes count as withdrawn (RFC 7606). `None` if the prefixes can't be found.
    pub(super) fn read(body: &[u8], add_path: ByFamily) -> Option<Self> {
        let (withdrawn, rest) = counted(body)?;
        let (mut packed, announced) = counted(rest)?;
        let read = |bytes, at: usize| prefixes(bytes, at, add_path[at]);
        let (mut withdrawn, mut announced) = (read(withdrawn, 0)?, read(announced, 0)?);
        let mut all = Vec::new();
        while !packed.is_empty() {
            let (flags, code, value) = attributes::take(&mut packed)?;
            all.push((flags, code, value));
            if let MP_REACH | MP_UNREACH = code {
                let (&[a, b, safi], rest) = value.split_first_chunk()?;
                match family([a, b], safi) {
                    Some(at) if code == MP_UNREACH => withdrawn.extend(read(rest, at)?),
                    // A next hop with its length, and a reserved byte.
                    Some(at) => announced.extend(read(rest.get(usize::from(*rest.first()?) + 2..)?, at)?),
                    None => {}
                }
            }
        }
        let route = attributes::decode(&all).unwrap_or_else(|| {
            withdrawn.append(&mut announced);
            Route::default()
        });
        Some(Self { withdrawn, announced, route })
    }
}

fn counted(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let (length, rest) = bytes.split_first_chunk()?;
    rest.split_at_checked(u16::from_be_bytes(*length).into())
}

fn prefixes(mut bytes: &[u8], family: usize, add_path: bool) -> Option<Vec<Key>> {
    let mut keys = Vec::new();
    while !bytes.is_empty() {
        let (id, rest) = if add_path { bytes.split_first_chunk()? } else { (&[0; 4], bytes) };
        let (&length, rest) = rest.split_first()?;
        let (given, rest) = rest.split_at_checked(usize::from(length).div_ceil(8))?;
        let mut padded = [0; 16];
        padded.get_mut(..given.len())?.copy_from_slice(given);
        let address = if family == 0 { IpAddr::from(*padded.first_chunk::<4>()?) } else { padded.into() };
        keys.push((IpNet::new(address, length).ok()?.trunc(), u32::from_be_bytes(*id)));
        bytes = rest;
    }
    Some(keys)
}

/// Announces `keys`, which are of one family, or with no `route` withdraws them. So it does if the route has
/// no next hop or is too big for a message. Returns how many messages that took.
pub(crate) fn write_updates(out: &mut Vec<u8>, route: Option<&Route>, keys: &[Key], add_path: bool) -> u64 {
    let is_ipv4 = keys.first().is_some_and(|key| key.0.addr().is_ipv4());
    let reach = route.and_then(|route| {
        let next_hop = route.next_hop?;
        let packed =
            attributes::encode(&Route { next_hop: is_ipv4.then_some(next_hop), ..route.clone() }).concat();
        (OVERHEAD + packed.len() + LONGEST_PREFIX <= LARGEST).then_some((next_hop, packed))
    });
    let room = LARGEST - OVERHEAD - reach.as_ref().map_or(0, |(_, packed)| packed.len());
    let (mut keys, mut count) = (keys.iter().peekable(), 0);
    while keys.peek().is_some() {
        let mut listed = Vec::new();
        while let Some((prefix, id)) = keys.next_if(|_| listed.len() + LONGEST_PREFIX <= room) {
            listed.extend(add_path.then_some(id.to_be_bytes()).into_iter().flatten());
            listed.push(prefix.prefix_len());
            listed
                .extend(octets(prefix.addr()).into_iter().take(usize::from(prefix.prefix_len()).div_ceil(8)));
        }
        out.extend(match &reach {
            None => withdrawal(is_ipv4, &listed),
            Some((_, packed)) if is_ipv4 => update(&[], packed, &listed),
            Some((next_hop, packed)) => {
                let value = [&[0, 2, UNICAST, 16][..], &octets(*next_hop), &[0], &listed].concat();
                update(&[], &[&attribute(OPTIONAL, MP_REACH, &value)[..], packed].concat(), &[])
            }
        });
        count += 1;
    }
    count
}

pub(crate) fn end_of_rib(is_ipv4: bool) -> Vec<u8> {
    withdrawal(is_ipv4, &[])
}

fn withdrawal(is_ipv4: bool, listed: &[u8]) -> Vec<u8> {
    if is_ipv4 {
        update(listed, &[], &[])
    } else {
        update(&[], &attribute(OPTIONAL, MP_UNREACH, &[&[0, 2, UNICAST], listed].concat()), &[])
    }
}

fn update(withdrawn: &[u8], packed: &[u8], announced: &[u8]) -> Vec<u8> {
    let length = |part: &[u8]| (part.len() as u16).to_be_bytes();
    frame(UPDATE, &[&length(withdrawn), withdrawn, &length(packed), packed, announced].concat())
}
