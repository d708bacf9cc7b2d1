//! The sections that belong to one machine.

use std::net::SocketAddr;
use std::path::PathBuf;

use serde::{Deserialize, Deserializer, de};
use tango_wire::Secret;

use super::{DEFAULT_SOCKET, DataplaneKind, spelling};

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Gateway {
    #[serde(with = "spelling")]
    pub name: String,
    /// Use [`Self::load_identity`], which covers this and `identity`.
    pub identity_file: Option<PathBuf>,
    #[serde(default, deserialize_with = "inline_identity")]
    pub identity: Option<Secret>,
    pub previous_identity_file: Option<PathBuf>,
    /// Empty only on a witness.
    #[serde(default, with = "spelling")]
    pub lan: String,
    /// Empty only on a witness.
    #[serde(default, with = "spelling")]
    pub wan: Vec<String>,
    #[serde(default, with = "spelling")]
    pub dataplane: DataplaneKind,
    #[serde(default = "default_state_dir")]
    pub state_dir: PathBuf,
    #[serde(default = "default_socket")]
    pub socket: PathBuf,
    #[serde(default = "default_priority", with = "spelling")]
    pub priority: u8,
    #[serde(default)]
    pub witness: bool,
    pub gobgp: Option<PathBuf>,
}

fn inline_identity<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Secret>, D::Error> {
    let text = zeroize::Zeroizing::new(String::deserialize(from)?);
    let refuse = |cause| format!("{cause}{}paste the whole file that `tango keygen` wrote", spelling::REMEDY);
    text.parse().map(Some).map_err(|cause| de::Error::custom(refuse(cause)))
}

fn default_state_dir() -> PathBuf {
    "/var/lib/tango".into()
}

fn default_socket() -> PathBuf {
    DEFAULT_SOCKET.into()
}

fn default_priority() -> u8 {
    100
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ClusterConfig {
    /// The founding members, this one among them. Once the cluster exists, its own list counts.
    pub members: Vec<Member>,
    pub key_file: PathBuf,
    pub ca_file: PathBuf,
    pub cert_file: PathBuf,
    pub cert_key_file: PathBuf,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Member {
    #[serde(with = "spelling")]
    pub name: String,
    #[serde(with = "spelling")]
    pub address: SocketAddr,
}

/// The admin API over the network. A client's role follows from a DNS name in its certificate.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Admin {
    #[serde(with = "spelling")]
    pub listen: SocketAddr,
    pub ca_file: PathBuf,
    pub cert_file: PathBuf,
    pub cert_key_file: PathBuf,
    #[serde(default, with = "spelling")]
    pub admins: Vec<String>,
    #[serde(default, with = "spelling")]
    pub readers: Vec<String>,
}
