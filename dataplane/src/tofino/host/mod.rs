//! What the driver needs of the Linux host behind the switch: frames on the CPU port, and the next hops that the
//! host's routes and neighbours give.

mod cache;
mod cpu_port;
mod divisions;
mod links;
mod lookup;
mod neighbours;
#[cfg(test)]
mod tests;

pub(super) use self::cpu_port::CpuPort;
pub(super) use self::links::mac_of;
pub(super) use self::neighbours::Neighbours;

pub(super) type Mac = [u8; 6];
