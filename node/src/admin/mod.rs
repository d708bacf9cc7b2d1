//! The admin API, `proto/tango/admin/v1/admin.proto`, and the seeding of the settings from the config file.

mod audit;
mod caller;
mod change;
mod circuits;
mod discovery;
mod edits;
mod events;
mod explain;
mod listen;
mod passive;
mod seed;
mod service;
mod status;
mod switches;
mod tenants;

pub(crate) use events::timestamp;
pub use listen::{Listening, start};
pub use seed::seed;
pub use switches::declare;

use tango_wire::PublicKey;

use crate::bgp::Bgp;
use crate::daemon::Wiring;
use crate::failover::Failover;
use crate::forwarding::Forwarding;
use crate::tenancy::Tenancy;

/// What the API reads and drives.
#[derive(Clone)]
pub struct Admin {
    wiring: Wiring,
    forwarding: Forwarding,
    failover: Failover,
    bgp: Bgp,
    tenancy: Tenancy,
    /// As it was at the start, whatever has happened to its file since. A witness may have none.
    public_key: Option<PublicKey>,
}

impl Admin {
    pub fn new(
        wiring: &Wiring,
        forwarding: Forwarding,
        failover: Failover,
        bgp: Bgp,
        tenancy: Tenancy,
    ) -> Self {
        let public_key = wiring.config.gateway.load_identity().ok().map(|identity| identity.public());
        Self { wiring: wiring.clone(), forwarding, failover, bgp, tenancy, public_key }
    }
}
