//! The GoBGP driver, the announcement guard and PATHFINDER.
//!
//! Only [`gobgp`] does IO. [`discovery`] decides what to announce, using [`search`] for each peer and
//! [`selection`] for all of them together. It can announce only by way of the [`guard`], whose output is the
//! only thing that the driver accepts.

mod announcement;
mod as_path;
pub mod attributes;
pub mod catalogue;
mod community;
pub mod discovery;
pub mod gobgp;
pub mod guard;
pub mod rib;
mod route;
pub mod search;
pub mod selection;

pub use announcement::{Announcement, Family, Marks, Sighting, Target};
pub use as_path::{AsPath, Asn};
pub use community::{Community, CommunityError};
pub use route::{Opaque, Route};
