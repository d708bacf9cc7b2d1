//! The scenarios hold the speaker against BIRD. These hold it against itself, and against damage.

use ipnet::IpNet;
use proptest::prelude::*;
use tango_bgp_adapter::rib::Key;
use tango_bgp_adapter::{Community, Opaque, Route};

use super::message::{self, HEADER};
use super::*;

fn bodies(mut bytes: &[u8]) -> Vec<&[u8]> {
    let next = || {
        let (header, rest) = bytes.split_first_chunk()?;
        let (body, rest) = rest.split_at(message::read_header(*header).unwrap().1);
        bytes = rest;
        Some(body)
    };
    std::iter::from_fn(next).collect()
}

fn route(hops: usize) -> Route {
    Route {
        origin: 2,
        as_path: vec![4_200_000_000; hops],
        as_set: vec![1, 2],
        next_hop: None,
        med: Some(5),
        local_pref: Some(6),
        communities: vec![Community::Standard(1, 2), Community::Large(3, 4, 5)],
        opaque: vec![Opaque { code: 240, value: vec![7; 300] }],
    }
}

fn written(route: &Route, keys: &[Key], add_path: bool) -> Vec<u8> {
    let mut out = Vec::new();
    write_updates(
        &mut out,
        Some(&Route { next_hop: Some(keys[0].0.addr()), ..route.clone() }),
        keys,
        add_path,
    );
    out
}

fn keys() -> impl Strategy<Value = Vec<Key>> {
    (any::<bool>(), prop::collection::vec(any::<([u8; 16], u8, u32)>(), 1..600)).prop_map(
        |(is_ipv4, drawn)| {
            let key = |(bytes, length, id): ([u8; 16], u8, u32)| {
                let (address, most) = if is_ipv4 {
                    (IpAddr::from(*bytes.first_chunk::<4>().unwrap()), 33)
                } else {
                    (bytes.into(), 129)
                };
                (IpNet::new(address, length % most).unwrap().trunc(), id)
            };
            drawn.into_iter().map(key).collect()
        },
    )
}

#[test]
fn an_open_reads_back_with_a_four_octet_as() {
    let open = message::read_open(&message::open(4_200_000_000, 30, Ipv4Addr::LOCALHOST)[HEADER..]).unwrap();
    assert_eq!((open.asn, open.hold_seconds), (4_200_000_000, 30));
    assert_eq!([open.families, open.sends_paths, open.receives_paths], [[true; 2]; 3]);
    assert_eq!(message::read_open(&[4, 0, 1, 0, 30, 1, 1, 1, 1, 0]), Err(message::Fault::TwoOctets));
}

#[test]
fn a_route_with_a_bad_attribute_or_too_big_to_send_is_withdrawn() {
    let keys = [("198.18.0.0/15".parse().unwrap(), 0)];
    for route in [Route { origin: 3, ..route(1) }, route(1000)] {
        let update = Update::read(&written(&route, &keys, false)[HEADER..], [false; 2]).unwrap();
        assert_eq!((update.withdrawn, update.announced), (keys.into(), vec![]));
    }
    assert!(
        [true, false]
            .iter()
            .all(|&v4| Update::read(&end_of_rib(v4)[HEADER..], [true; 2]).unwrap().is_end_of_rib())
    );
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(64))]

    #[test]
    fn updates_fit_and_read_back(keys in keys(), hops in 0..600usize) {
        let (out, mut announced) = (written(&route(hops), &keys, true), Vec::new());
        for body in bodies(&out) {
            let update = Update::read(body, [true; 2]).unwrap();
            prop_assert_eq!(update.route, route(hops));
            announced.extend(update.announced);
        }
        prop_assert_eq!(announced, keys);
    }

    #[test]
    fn no_damage_causes_a_panic(keys in keys(), damage in prop::collection::vec(any::<(usize, u8)>(), 1..40)) {
        for whole in [written(&route(3), &keys[..1], true), message::open(1, 30, Ipv4Addr::LOCALHOST)] {
            let mut body = whole[HEADER..].to_vec();
            for &(at, byte) in &damage {
                let at = at % body.len();
                body[at] = byte;
                for part in [&body[..], &body[..at]] {
                    drop((Update::read(part, [true; 2]), Update::read(part, [false; 2]), message::read_open(part)));
                }
            }
        }
    }
}
