//! An edge's note to its future self, left with a peer: "I have reached this tenure."

use hmac::{Hmac, KeyInit, Mac};
use serde::{Deserialize, Serialize};
use sha2::Sha256;

use crate::{Identity, Tenure};

/// Only its author can make or check one, so a peer can't invent a tenure to use up the author's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Statement {
    pub tenure: Tenure,
    pub mac: [u8; 16],
}

impl Statement {
    pub fn new(author: &Identity, tenure: Tenure) -> Self {
        let mac = Self::hmac(author, tenure).finalize().into_bytes();
        Self { tenure, mac: std::array::from_fn(|i| mac[i]) }
    }

    pub fn is_by(&self, author: &Identity) -> bool {
        Self::hmac(author, self.tenure).verify_truncated_left(&self.mac).is_ok()
    }

    fn hmac(author: &Identity, tenure: Tenure) -> Hmac<Sha256> {
        Hmac::<Sha256>::new_from_slice(author.secret().derive(b"tango 1 statement").expose())
            .expect("HMAC takes any key length")
            .chain_update(tenure.get().to_be_bytes())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Secret;

    #[test]
    fn a_statement_holds_only_for_its_author_and_tenure() {
        let [author, other] = [1, 2].map(|byte| Identity::new(Secret::new([byte; 32])));
        let statement = Statement::new(&author, Tenure::new(5).unwrap());
        assert!(statement.is_by(&author));
        assert!(!statement.is_by(&other));
        assert!(!Statement { tenure: Tenure::MAX, ..statement }.is_by(&author));
    }
}
