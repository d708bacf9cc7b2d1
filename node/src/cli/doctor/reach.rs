//! Whether GoBGP, the other members and the peers can be reached.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::time::Duration;

use futures::future::join_all;
use tango_bgp_adapter::gobgp::{self, GoBgp};
use tango_proto::admin::Status;
use tokio::net::TcpStream;

use super::Findings;
use crate::cli::cluster::{NO_FAILOVER, can_fail_over};
use crate::config::{Config, Gateway, Settings};

const PATIENCE: Duration = Duration::from_secs(2);

pub(super) async fn check_gobgp(gateway: &Gateway, settings: &Settings, findings: &mut Findings) {
    let Some(bgp) = &settings.bgp else { return };
    let Some(socket) = &gateway.gobgp else {
        return findings.fail(
            "gobgp",
            "the edge uses BGP and this gateway has no GoBGP",
            "set `gobgp` in [gateway]",
        );
    };
    let gobgp = GoBgp::new(socket);
    let sessions = async {
        match gobgp.asn().await? {
            actual if actual == bgp.asn => gobgp.sessions().await,
            actual => Err(gobgp::Error::WrongAsn { expected: bgp.asn, actual }),
        }
    };
    match sessions.await.map(|sessions| sessions.established) {
        Ok(0) => {
            let remedy =
                format!("see `gobgp --target unix://{} neighbor`, and gobgpd's log", socket.display());
            findings.fail("gobgp", "no BGP session is established", remedy);
        }
        Ok(count) => findings.ok("gobgp", format!("it runs as AS{}; established sessions: {count}", bgp.asn)),
        Err(error) => findings.fail("gobgp", error, "see `systemctl status gobgpd`"),
    }
}

/// With BGP the next hops come from GoBGP, and the kernel needs no route.
pub(super) fn check_routes(settings: &Settings, findings: &mut Findings) {
    for peer in settings.peers.iter().filter(|_| settings.bgp.is_none()) {
        let ordinary = peer.ordinary_path(&settings.edge.endpoints).map(|(_, remote)| (remote, remote));
        let paths = peer.paths.iter().map(|path| (path.remote, path.via.unwrap_or(path.remote)));
        let mut hops = ordinary.into_iter().chain(paths);
        match hops.find(|&(_, hop)| !is_routed(hop)) {
            None => findings.ok("route", format!("the host has a route for every path to {}", peer.name)),
            Some((remote, hop)) => {
                let detail =
                    format!("the host has no route to {hop}, for the path to {} at {remote}", peer.name);
                findings.fail("route", detail, "add a route, or a default route, through the WAN");
            }
        }
    }
}

/// Connecting a UDP socket looks up the route and sends nothing.
fn is_routed(address: IpAddr) -> bool {
    let any: IpAddr = match address {
        IpAddr::V6(address) if address.is_unicast_link_local() => return true,
        IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
        IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
    };
    UdpSocket::bind((any, 0)).and_then(|socket| socket.connect((address, 9))).is_ok()
}

pub(super) async fn check_members(config: &Config, status: Option<&Status>, findings: &mut Findings) {
    let members: Vec<(&String, SocketAddr)> = match status {
        Some(status) => {
            status.members.iter().filter_map(|m| Some((&m.name, m.address.as_ref()?.parse().ok()?))).collect()
        }
        None => {
            config.cluster.iter().flat_map(|cluster| &cluster.members).map(|m| (&m.name, m.address)).collect()
        }
    };
    let (own, others): (Vec<_>, Vec<_>) =
        members.into_iter().partition(|(name, _)| **name == config.gateway.name);
    if let Some((_, address)) = own.first().filter(|(_, address)| UdpSocket::bind((address.ip(), 0)).is_err())
    {
        let detail = format!("{} is not an address of this machine", address.ip());
        findings.fail("member", detail, "correct this gateway's address in [cluster]");
    }
    let attempts =
        others.iter().map(|(_, address)| tokio::time::timeout(PATIENCE, TcpStream::connect(*address)));
    for ((name, address), attempt) in others.iter().zip(join_all(attempts).await) {
        match attempt.unwrap_or_else(|_| Err(std::io::ErrorKind::TimedOut.into())) {
            Ok(_) => findings.ok("member", format!("{name} answers at {address}")),
            Err(error) => {
                let remedy =
                    format!("start its daemon, and let TCP and UDP through to port {}", address.port());
                findings.fail("member", format!("{name} doesn't answer at {address}: {error}"), remedy);
            }
        }
    }
}

pub(super) fn check_daemon(status: &Status, findings: &mut Findings) {
    for alarm in &status.alarms {
        findings.fail("daemon", alarm, "act on this alarm; `tango events` shows what led to it");
    }
    if status.alarms.is_empty() {
        findings.ok("daemon", "it is running, with no alarm");
    }
    if status.members.len() > 1 && !can_fail_over(&status.members) {
        findings.warn("member", NO_FAILOVER, "add a gateway or a witness with `tango member add`");
    }
    for peer in &status.peers {
        let (name, all) = (&peer.name, peer.outbound.len());
        let up = peer.outbound.iter().filter(|path| path.state == "up").count();
        let detail = format!("{up} of {all} paths to {name} are up");
        match up {
            _ if peer.session.is_none() => {
                let remedy = "check that it runs and lists this edge's public key, and that UDP gets through both ways";
                findings.fail("peer", format!("there is no session with {name}"), remedy);
            }
            0 => findings.fail("peer", detail, "check that UDP gets through to its endpoints"),
            _ if up < all => findings.warn("peer", detail, "`tango status` shows which are down"),
            _ => findings.ok("peer", detail),
        }
    }
}
