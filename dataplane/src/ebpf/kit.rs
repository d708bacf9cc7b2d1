//! What another crate needs to run tc programs of its own beside the dataplane's, and to route for them.

pub use super::failure::Doing;
pub use super::gate::KernelClock;
pub use super::host::filters::{Filters, attach_while_alive, check as ethernet_index};
pub use super::host::netlink::{Changes, Netlink};
pub use super::host::policy::{Action, RoutingRule, reconcile_rules};
pub use super::host::routes::{prefix_of, remove_route, route};
pub use super::mapped::{Live, Mapped};
pub use super::object::Object;
