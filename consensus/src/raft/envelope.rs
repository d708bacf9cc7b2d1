//! The wrapping of everything that is stored: `tango KIND FORMAT`, the body's SHA-256, and the body as JSON,
//! each on a line.

use serde::Serialize;
use serde::de::DeserializeOwned;
use sha2::{Digest, Sha256};

/// The version of stores, backups and calls between members. Raise it for any change that an older release
/// would misread, and add fixtures as `docs/storage.md` says.
pub const FORMAT: u32 = 1;

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Flaw {
    Newer(u32),
    Broken(String),
}

pub(super) fn json(body: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(body).expect("stored types have only names and numbers as map keys")
}

pub(super) fn wrap(kind: &str, body: &impl Serialize) -> Vec<u8> {
    let mut body = json(body);
    body.push(b'\n');
    [format!("tango {kind} {FORMAT}\n{}\n", digest(&body)).into_bytes(), body].concat()
}

pub(super) fn unwrap<T: DeserializeOwned>(kind: &str, bytes: &[u8]) -> Result<T, Flaw> {
    let mut lines = bytes.splitn(3, |&byte| byte == b'\n');
    let format = lines
        .next()
        .and_then(|title| str::from_utf8(title).ok()?.strip_prefix(&format!("tango {kind} "))?.parse().ok())
        .filter(|&format: &u32| format > 0)
        .ok_or_else(|| Flaw::Broken(format!("it doesn't begin with `tango {kind}` and a version")))?;
    if format > FORMAT {
        return Err(Flaw::Newer(format));
    }
    match (lines.next(), lines.next()) {
        (Some(sum), Some(body)) if sum == digest(body).as_bytes() => {
            serde_json::from_slice(body).map_err(|error| Flaw::Broken(error.to_string()))
        }
        _ => Err(Flaw::Broken("its checksum is wrong".into())),
    }
}

pub(super) fn digest(bytes: &[u8]) -> String {
    Sha256::digest(bytes).iter().map(|byte| format!("{byte:02x}")).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_change_and_every_cut_is_noticed() {
        let bytes = wrap("test", &[1, 2, 3]);
        assert_eq!(unwrap("test", &bytes), Ok([1, 2, 3]));
        assert!(unwrap::<[u8; 3]>("other", &bytes).is_err());
        for at in 0..bytes.len() {
            assert!(unwrap::<[u8; 3]>("test", &bytes[..at]).is_err(), "cut at {at}");
            for bit in 0..8 {
                let mut changed = bytes.clone();
                changed[at] ^= 1 << bit;
                assert!(unwrap::<[u8; 3]>("test", &changed).is_err(), "bit {bit} of byte {at}");
            }
        }
    }

    #[test]
    fn a_newer_format_is_recognised_by_its_first_line_alone() {
        assert_eq!(unwrap::<()>("test", b"tango test 99\n\xff"), Err(Flaw::Newer(99)));
    }
}
