//! The config file: what it holds, how it is read and what makes it valid.
//!
//! `[gateway]`, `[tofino]`, `[cluster]`, `[admin]`, `[web]` and `[webhook]` belong to one machine. The other
//! sections are [`Settings`], which the cluster replicates; a running daemon obeys the replicated copy, not its
//! file's.

mod bgp;

pub mod check;
mod class;
mod difference;
mod invitation;
mod keys;
mod load;
mod machine;
mod monitoring;
mod passive;
mod peer;
mod problem;
mod settings;
mod source;
pub mod spelling;
mod tenant;
pub mod text;
mod tofino;
mod waypoint;

use std::path::PathBuf;

pub use bgp::{Bgp, Discovery};

pub use class::{Class, Dscp, Match, Objective, Protocol};
pub use difference::{Difference, carry_edits, differences};
pub use invitation::{Invitation, InvitationError};
pub use keys::{TlsFiles, create_private, fresh_secret, read_secret};
pub use load::{KeyFiles, Report};
pub use machine::{Admin, ClusterConfig, Gateway, Member};
pub use monitoring::{Url, Web, Webhook};
pub use passive::{Destination, Passive, Upstream};
pub use peer::{NoPath, Peer, StaticPath};
pub use problem::{Problem, Problems};
pub use settings::{Edge, Failover, Settings, Steering};
pub use source::suggest;
pub use tenant::{Latency, Tenant};
pub use tofino::{Capacity, DataplaneKind, Ports, Tofino};
pub use waypoint::{Circuit, Constraint, Rate, Transit};

pub const DEFAULT_FILE: &str = "/etc/tango/tango.toml";
pub const DEFAULT_SOCKET: &str = "/run/tango/admin.sock";

#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    /// Where it was read from.
    pub file: PathBuf,
    pub gateway: Gateway,
    /// Use [`Self::switch`], which knows whether it is in use.
    pub tofino: Option<Tofino>,
    /// `None` for an edge with one gateway.
    pub cluster: Option<ClusterConfig>,
    /// The remote admin listener.
    pub admin: Option<Admin>,
    pub web: Web,
    pub webhook: Option<Webhook>,
    /// `None` for a member that takes its settings from the cluster.
    pub settings: Option<Settings>,
}
