//! AS paths as packets travel them.

use std::fmt;

use serde::{Deserialize, Serialize};

pub type Asn = u32;

/// The ASes that a packet crosses, from the sender's neighbour to the destination, each once.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct AsPath(Vec<Asn>);

impl AsPath {
    /// Strips prepends and poison from a path as BGP delivered it. Poison sits between two copies of the
    /// origin, so the real path ends at the first copy.
    pub fn stripped(received: &[Asn]) -> Self {
        let mut hops = Vec::new();
        for &asn in received {
            if !hops.contains(&asn) {
                hops.push(asn);
            }
            if Some(&asn) == received.last() {
                break;
            }
        }
        Self(hops)
    }

    pub fn hops(&self) -> &[Asn] {
        &self.0
    }
}

impl fmt::Display for AsPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.iter().map(Asn::to_string).collect::<Vec<_>>().join(" "))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn prepends_and_poison_are_stripped() {
        assert_eq!(AsPath::stripped(&[1, 1, 2, 2, 2, 9, 9, 5, 6, 9]).hops(), [1, 2, 9]);
        assert_eq!(AsPath::stripped(&[9]).hops(), [9]);
        assert!(AsPath::stripped(&[]).hops().is_empty());
    }
}
