//! Traffic between the edges' hosts, sent and judged from this process.

mod crowd;
mod record;
mod stream;
mod tcp;
mod udp;

pub use crowd::Crowd;
pub use record::{Record, Sample, quantile};
pub use stream::{Stream, StreamOptions};
pub use tcp::Connection;
pub use udp::{echo, round_trip, udp_socket};
