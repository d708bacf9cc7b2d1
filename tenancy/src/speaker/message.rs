//! BGP's framing, and its OPEN and NOTIFICATION (RFC 4271, 4760, 6793 and 7911).

use std::net::Ipv4Addr;

use tango_bgp_adapter::Asn;

pub(super) const HEADER: usize = 19;
pub(super) const LARGEST: usize = 4096;

pub(super) const OPEN: u8 = 1;
pub(super) const UPDATE: u8 = 2;
pub(super) const NOTIFICATION: u8 = 3;
pub(super) const KEEPALIVE: u8 = 4;
pub(super) const ROUTE_REFRESH: u8 = 5;

const VERSION: u8 = 4;
const AS_TRANS: u16 = 23456;
const CAPABILITIES: u8 = 2;
const MULTIPROTOCOL: u8 = 1;
const REFRESHES: u8 = 2;
const FOUR_OCTET_AS: u8 = 65;
const ADD_PATH: u8 = 69;
const RECEIVES: u8 = 1;
const SENDS: u8 = 2;
pub(super) const UNICAST: u8 = 1;

/// For IPv4 and for IPv6.
pub(super) type ByFamily = [bool; 2];

/// A reason to end a session that the other end is told.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum Fault {
    #[error("it sent something that is not BGP")]
    Framing,
    #[error("its OPEN is malformed")]
    BadOpen,
    #[error("it speaks BGP version {0}")]
    Version(u8),
    #[error("it is AS{0}, not AS{1}")]
    WrongAs(Asn, Asn),
    #[error("it lacks four-octet AS numbers")]
    TwoOctets,
    #[error("its hold time is under three seconds")]
    HoldTime,
    #[error("it sent an UPDATE whose prefixes can't be read")]
    BadUpdate,
    #[error("it fell silent")]
    Silence,
    #[error("it sent a message of type {0} out of turn")]
    OutOfTurn(u8),
    #[error("the session is no longer wanted")]
    Cease,
}

impl Fault {
    pub(super) fn notification(&self) -> Vec<u8> {
        let body: &[u8] = match self {
            Self::Framing => &[1, 1],
            Self::BadOpen => &[2, 0],
            Self::Version(_) => &[2, 1, 0, VERSION],
            Self::WrongAs(..) => &[2, 2],
            Self::HoldTime => &[2, 6],
            Self::TwoOctets => &[2, 7, FOUR_OCTET_AS, 4, 0, 0, 0, 0],
            Self::BadUpdate => &[3, 1],
            Self::Silence => &[4, 0],
            Self::OutOfTurn(_) => &[5, 0],
            Self::Cease => &[6, 3],
        };
        frame(NOTIFICATION, body)
    }
}

pub(super) fn frame(kind: u8, body: &[u8]) -> Vec<u8> {
    [&[0xff; 16][..], &((HEADER + body.len()) as u16).to_be_bytes(), &[kind], body].concat()
}

/// The type, and the length of the body.
pub(super) fn read_header(header: [u8; HEADER]) -> Result<(u8, usize), Fault> {
    let [marker @ .., high, low, kind] = header;
    let length = usize::from(u16::from_be_bytes([high, low]));
    let sound = marker == [0xff; 16] && (HEADER..=LARGEST).contains(&length);
    if sound { Ok((kind, length - HEADER)) } else { Err(Fault::Framing) }
}

/// The position in a [`ByFamily`].
pub(super) fn family(afi: [u8; 2], safi: u8) -> Option<usize> {
    matches!((afi, safi), ([0, 1 | 2], UNICAST)).then(|| usize::from(afi[1] - 1))
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Open {
    pub asn: Asn,
    pub hold_seconds: u16,
    pub families: ByFamily,
    pub sends_paths: ByFamily,
    pub receives_paths: ByFamily,
}

/// It offers everything, so that no change of settings needs a new session.
pub(super) fn open(asn: Asn, hold_seconds: u16, id: Ipv4Addr) -> Vec<u8> {
    let both = SENDS | RECEIVES;
    let capabilities = [
        &[MULTIPROTOCOL, 4, 0, 1, 0, UNICAST, MULTIPROTOCOL, 4, 0, 2, 0, UNICAST, REFRESHES, 0][..],
        &[ADD_PATH, 8, 0, 1, UNICAST, both, 0, 2, UNICAST, both, FOUR_OCTET_AS, 4],
        &asn.to_be_bytes(),
    ]
    .concat();
    let (short, length) = (u16::try_from(asn).unwrap_or(AS_TRANS), capabilities.len() as u8);
    let fixed = [&[VERSION][..], &short.to_be_bytes(), &hold_seconds.to_be_bytes(), &id.octets()].concat();
    frame(OPEN, &[&fixed[..], &[length + 2, CAPABILITIES, length], &capabilities].concat())
}

pub(super) fn read_open(body: &[u8]) -> Result<Open, Fault> {
    let [version, _, _, high, low, _, _, _, _, length, ref parameters @ ..] = *body else {
        return Err(Fault::BadOpen);
    };
    if version != VERSION {
        return Err(Fault::Version(version));
    }
    let parameters =
        entries(parameters).filter(|_| parameters.len() == usize::from(length)).ok_or(Fault::BadOpen)?;
    let mut open = Open { hold_seconds: u16::from_be_bytes([high, low]), ..Open::default() };
    let mut multiprotocol = false;
    for (_, capabilities) in parameters.into_iter().filter(|(kind, _)| *kind == CAPABILITIES) {
        for capability in entries(capabilities).ok_or(Fault::BadOpen)? {
            match capability {
                (MULTIPROTOCOL, &[a, b, _, safi]) => {
                    multiprotocol = true;
                    family([a, b], safi).into_iter().for_each(|at| open.families[at] = true);
                }
                (FOUR_OCTET_AS, &[a, b, c, d]) => open.asn = u32::from_be_bytes([a, b, c, d]),
                (ADD_PATH, listed) => {
                    for &[a, b, safi, ways] in listed.as_chunks().0 {
                        if let Some(at) = family([a, b], safi) {
                            (open.sends_paths[at], open.receives_paths[at]) =
                                (ways & SENDS != 0, ways & RECEIVES != 0);
                        }
                    }
                }
                _ => {}
            }
        }
    }
    open.families[0] |= !multiprotocol;
    match open {
        Open { asn: 0, .. } => Err(Fault::TwoOctets),
        Open { hold_seconds: 1 | 2, .. } => Err(Fault::HoldTime),
        open => Ok(open),
    }
}

/// Each is a type, a length and a value.
fn entries(mut bytes: &[u8]) -> Option<Vec<(u8, &[u8])>> {
    let mut entries = Vec::new();
    while let [kind, length, ref rest @ ..] = *bytes {
        let (value, rest) = rest.split_at_checked(length.into())?;
        entries.push((kind, value));
        bytes = rest;
    }
    bytes.is_empty().then_some(entries)
}
