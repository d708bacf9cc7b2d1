//! A route's attributes as an UPDATE has them (RFC 4271), between speakers of four-octet AS numbers.

use std::net::IpAddr;

use crate::{Asn, Community, Opaque, Route};

pub const OPTIONAL: u8 = 0x80;
const TRANSITIVE: u8 = Opaque::TRANSITIVE;
const PARTIAL: u8 = 0x20;
const EXTENDED_LENGTH: u8 = 0x10;

const ORIGIN: u8 = 1;
const AS_PATH: u8 = 2;
const NEXT_HOP: u8 = 3;
const MED: u8 = 4;
const LOCAL_PREF: u8 = 5;
const ATOMIC_AGGREGATE: u8 = 6;
const COMMUNITIES: u8 = 8;
pub const MP_REACH: u8 = 14;
pub const MP_UNREACH: u8 = 15;
const LARGE_COMMUNITIES: u8 = 32;

const AS_SET: u8 = 1;
const AS_SEQUENCE: u8 = 2;

/// Whether an attribute of this type can be passed on as an [`Opaque`]. Not 0, the two that route reflectors
/// add, or the two that stand in for four-octet AS numbers.
pub fn is_opaque(code: u8) -> bool {
    !matches!(code, 0..=LOCAL_PREF | COMMUNITIES..=10 | MP_REACH | MP_UNREACH | 17 | 18 | LARGE_COMMUNITIES)
}

/// One attribute, with its header.
pub fn attribute(flags: u8, code: u8, value: &[u8]) -> Vec<u8> {
    match u8::try_from(value.len()) {
        Ok(length) => [&[flags, code, length], value].concat(),
        Err(_) => [&[flags | EXTENDED_LENGTH, code][..], &(value.len() as u16).to_be_bytes(), value].concat(),
    }
}

pub fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

/// Takes the flags, type and value of the first attribute off `bytes`.
pub fn take<'a>(bytes: &mut &'a [u8]) -> Option<(u8, u8, &'a [u8])> {
    let (flags, code, length, rest) = match **bytes {
        [flags, code, high, low, ref rest @ ..] if flags & EXTENDED_LENGTH != 0 => {
            (flags, code, u16::from_be_bytes([high, low]), rest)
        }
        [flags, code, length, ref rest @ ..] if flags & EXTENDED_LENGTH == 0 => {
            (flags, code, length.into(), rest)
        }
        _ => return None,
    };
    let (value, rest) = rest.split_at_checked(length.into())?;
    *bytes = rest;
    Some((flags, code, value))
}

/// In the order of their types. The next hop, if there is one, is a NEXT_HOP.
pub fn encode(route: &Route) -> Vec<Vec<u8>> {
    let mut path = Vec::new();
    for (kind, asns) in [(AS_SEQUENCE, &route.as_path), (AS_SET, &route.as_set)] {
        for segment in asns.chunks(u8::MAX.into()) {
            path.extend([kind, segment.len() as u8]);
            path.extend(segment.iter().flat_map(|asn| asn.to_be_bytes()));
        }
    }
    let (mut standard, mut large) = (Vec::new(), Vec::new());
    for community in &route.communities {
        match *community {
            Community::Standard(high, low) => {
                standard.extend([high, low].into_iter().flat_map(u16::to_be_bytes))
            }
            Community::Large(a, b, c) => large.extend([a, b, c].into_iter().flat_map(u32::to_be_bytes)),
        }
    }
    let mut all = vec![attribute(TRANSITIVE, ORIGIN, &[route.origin]), attribute(TRANSITIVE, AS_PATH, &path)];
    all.extend(route.next_hop.map(|hop| attribute(TRANSITIVE, NEXT_HOP, &octets(hop))));
    all.extend(route.med.map(|med| attribute(OPTIONAL, MED, &med.to_be_bytes())));
    all.extend(route.local_pref.map(|rank| attribute(TRANSITIVE, LOCAL_PREF, &rank.to_be_bytes())));
    for (code, value) in [(COMMUNITIES, standard), (LARGE_COMMUNITIES, large)] {
        all.extend((!value.is_empty()).then(|| attribute(OPTIONAL | TRANSITIVE, code, &value)));
    }
    all.extend(route.opaque.iter().map(|Opaque { code, value }| {
        let flags = if *code == ATOMIC_AGGREGATE { TRANSITIVE } else { OPTIONAL | TRANSITIVE | PARTIAL };
        attribute(flags, *code, value)
    }));
    all.sort_by_key(|encoded| encoded[1]);
    all
}

/// `None` if one is malformed or a mandatory one is missing. The next hop is not read, and of a repeated
/// attribute only the first counts (RFC 7606).
pub fn decode(attributes: &[(u8, u8, &[u8])]) -> Option<Route> {
    let (mut route, mut seen) = (Route::default(), [false; 256]);
    for &(flags, code, value) in attributes {
        if std::mem::replace(&mut seen[usize::from(code)], true) {
            continue;
        }
        match code {
            ORIGIN => route.origin = <[u8; 1]>::try_from(value).ok().filter(|origin| origin[0] <= 2)?[0],
            AS_PATH => (route.as_path, route.as_set) = decode_path(value)?,
            MED => route.med = Some(u32::from_be_bytes(value.try_into().ok()?)),
            LOCAL_PREF => route.local_pref = Some(u32::from_be_bytes(value.try_into().ok()?)),
            COMMUNITIES => {
                let halves = |word: u32| Community::Standard((word >> 16) as u16, word as u16);
                route.communities.extend(words(value)?.into_iter().map(halves));
            }
            LARGE_COMMUNITIES => {
                let words = words(value)?;
                let (triples, []) = words.as_chunks() else { return None };
                route.communities.extend(triples.iter().map(|&[a, b, c]| Community::Large(a, b, c)));
            }
            _ if flags & TRANSITIVE != 0 && is_opaque(code) => {
                route.opaque.push(Opaque { code, value: value.into() })
            }
            _ => {}
        }
    }
    route.communities.sort_unstable();
    route.communities.dedup();
    (seen[usize::from(ORIGIN)] && seen[usize::from(AS_PATH)]).then_some(route)
}

/// The sequence, and the set after it.
fn decode_path(mut bytes: &[u8]) -> Option<(Vec<Asn>, Vec<Asn>)> {
    let (mut sequence, mut set) = (Vec::new(), Vec::new());
    while let [kind, count @ 1..=u8::MAX, ref rest @ ..] = *bytes {
        let (asns, rest) = rest.split_at_checked(4 * usize::from(count))?;
        match kind {
            AS_SEQUENCE if set.is_empty() => sequence.extend(words(asns)?),
            AS_SET => set.extend(words(asns)?),
            _ => return None,
        }
        bytes = rest;
    }
    bytes.is_empty().then_some((sequence, set))
}

fn words(bytes: &[u8]) -> Option<Vec<u32>> {
    let (words @ [_, ..], []) = bytes.as_chunks() else { return None };
    Some(words.iter().copied().map(u32::from_be_bytes).collect())
}
