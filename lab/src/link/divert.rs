//! The kernel plumbing that passes one direction of a veth pair through the relay.

use std::fs::{File, OpenOptions};
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;

use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::ifaddrs::getifaddrs;
use nix::sys::socket::bind;
use socket2::{Domain, Socket, Type};

use crate::Namespace;

/// Marks what the relay has already handled. Crossing the veth clears it.
const RELAYED: u32 = 0x7a1ab;
/// How many frames may wait in the tap while the relay is busy.
const TAP_QUEUE: u32 = 8192;

pub(super) struct Diversion {
    namespace: Namespace,
    interface: String,
    /// Names both the tap and the nftables table.
    name: String,
}

/// Where the relay takes frames from, and where it puts them.
pub(super) struct Ends {
    pub tap: File,
    pub wire: Socket,
}

impl Diversion {
    pub(super) fn new(namespace: Namespace, interface: String, link: usize) -> Self {
        Self { namespace, interface, name: format!("relay{link}") }
    }

    /// The tap has no offloads, so the kernel hands over single, checksummed frames, as a wire sees them.
    pub(super) fn open(&self) -> Result<Ends> {
        let ends =
            self.namespace.enter(|| Ok(Ends { tap: tap(&self.name)?, wire: wire(&self.interface)? }))?;
        self.namespace.sysctl(&[(&format!("ipv6/conf/{}/disable_ipv6", self.name), "1")])?;
        self.namespace.ip(&format!("link set {} txqueuelen {TAP_QUEUE} mtu 9000 up", self.name))?;
        Ok(ends)
    }

    pub(super) fn engage(&self) -> Result<()> {
        let Self { interface, name, .. } = self;
        self.namespace.nft(&format!(
            "table netdev {name} {{
                chain divert {{
                    type filter hook egress device \"{interface}\" priority 0;
                    meta mark != {RELAYED} fwd to \"{name}\"
                }}
            }}\n"
        ))
    }

    pub(super) fn release(&self) -> Result<()> {
        self.namespace.nft(&format!("delete table netdev {}\n", self.name))
    }
}

fn tap(name: &str) -> Result<File> {
    let file = OpenOptions::new().read(true).write(true).custom_flags(libc::O_NONBLOCK).open("/dev/net/tun");
    let file = file.context("opening /dev/net/tun")?;
    let mut request = libc::ifreq {
        ifr_name: [0; libc::IFNAMSIZ],
        ifr_ifru: libc::__c_anonymous_ifr_ifru {
            ifru_flags: (libc::IFF_TAP | libc::IFF_NO_PI) as libc::c_short,
        },
    };
    for (slot, byte) in request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(name.bytes()) {
        *slot = byte as libc::c_char;
    }
    // SAFETY: TUNSETIFF reads and writes one `ifreq`, which `request` is, with a terminated name.
    Errno::result(unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, &mut request) })
        .with_context(|| format!("creating tap {name}"))?;
    Ok(file)
}

/// A packet socket that sends on the interface and, having no protocol, receives nothing.
fn wire(interface: &str) -> Result<Socket> {
    let mut own = getifaddrs()?.filter(|entry| entry.interface_name == interface);
    let address = own.find_map(|entry| entry.address?.as_link_addr().copied());
    let socket = Socket::new(Domain::PACKET, Type::RAW, None).context("opening a packet socket")?;
    bind(socket.as_raw_fd(), &address.with_context(|| format!("there is no interface {interface}"))?)?;
    socket.set_mark(RELAYED)?;
    socket.set_nonblocking(true)?;
    Ok(socket)
}
