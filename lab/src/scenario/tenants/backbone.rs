//! A tenant of edge x uses edge y's upstream, in both directions.

use std::net::UdpSocket;

use anyhow::{Result, ensure};

use super::announcements::{only_to, statics};
use super::rig::{LIMIT, await_heard, exit, fill_table, filler, tango};
use super::{GATEWAYS, Site};
use crate::scenario::Run;
use crate::traffic::echo;
use crate::{Tally, wait};

const PREFIX: &str = "198.19.207.0/24";
const SOURCE: &str = "198.19.207.1";
/// Filler routes that only edge y's upstream has.
const FAR: std::ops::Range<u32> = 131_000..131_008;
const PORT: u16 = tango_tenancy::BACKBONE_PORT;

pub(super) struct Borrowed {
    sockets: (UdpSocket, UdpSocket),
    /// Replies with the borrowed exit's MAC address.
    replies: Tally,
}

impl Borrowed {
    pub(super) fn carries(&self) -> Result<String> {
        let before = self.replies.packets()?;
        wait::until("an answer through the borrowed exit", LIMIT, || {
            echo(&self.sockets.0, &self.sockets.1)?;
            ensure!(self.replies.packets()? > before, "it came by another way");
            Ok("there and back, with the exit's MAC address on the reply".into())
        })
    }
}

pub(super) fn check(run: &mut Run, site: &Site) -> Result<Borrowed> {
    let (lab, far) = (&site.lab, filler(FAR.start));
    fill_table(lab, "as64606", "y", FAR)?;
    lab.namespace("as64606")?.ip(&format!("address add {far} dev lo"))?;
    site.alice.namespace.ip(&format!("address add {SOURCE} dev lo"))?;
    tango(lab, "y", format!("tenant add x --asn 64610 --address 198.18.1.1 --transit {PREFIX}"))?;
    run.expect("a change that the host refuses in part is not made at all", all_or_nothing(site));

    let borrowed = exit(lab, "x", "borrowed y/")?;
    site.alice.configure(&(site.config.clone() + &statics(&[(PREFIX, only_to(borrowed.id))])))?;
    let heard = await_heard(lab, ("as64606", "y"), PREFIX, ("BGP.as_path", "64620 64610 65001"));
    run.expect("a peer's upstream hears what is announced to it", heard);
    let sockets =
        (site.alice.socket(SOURCE)?, lab.namespace("as64606")?.enter(|| Ok(UdpSocket::bind((far, 0))?))?);
    let borrowed = Borrowed { sockets, replies: site.alice.tally_from(&far.to_string(), &[&borrowed])? };
    run.expect("and carries traffic, with the tunnel as backbone", borrowed.carries());
    Ok(borrowed)
}

/// One change gives Alice another prefix, and needs a port that is taken.
fn all_or_nothing(site: &Site) -> Result<String> {
    let (lab, added) = (&site.lab, "198.19.208.0/24");
    let take = |gateway| lab.namespace(gateway)?.enter(|| Ok(UdpSocket::bind(("0.0.0.0", PORT))?));
    let taken = GATEWAYS.into_iter().map(take).collect::<Result<Vec<_>>>()?;
    site.grant(&format!("--borrow 198.18.2.1 --prefix {added}"))?;
    let is_routed = || {
        Ok::<_, anyhow::Error>(
            lab.namespace("x1")?.run("ip", &["route", "show", "table", "7856"])?.contains(added),
        )
    };
    let alarm = wait::until("the alarm", LIMIT, || {
        let alarms = lab.status("x1")?.more["alarms"].to_string();
        ensure!(alarms.contains("none of it was made"), "the alarms are {alarms}");
        Ok(alarms)
    })?;
    ensure!(!is_routed()?, "{added} is routed all the same");
    drop(taken);
    wait::until("the change to be made once it can", LIMIT, || {
        ensure!(is_routed()?, "{added} is not routed");
        Ok(alarm.clone())
    })
}
