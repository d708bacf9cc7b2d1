//! A daemon that stops and later carries on as if nothing had happened.

use std::time::Duration;

use anyhow::{Result, ensure};
use tango_lab::plan::host;
use tango_lab::scenario::Run;
use tango_lab::{Family, wait};

use crate::history::EdgeId;
use crate::rig::{PATIENCE, Rig, Setup, X, Y, in_both_modes};

/// Gratuitous ARP, unsolicited neighbour advertisements and claims, on edge y's segments.
const LOSE_ANNOUNCEMENTS: &str = "
table bridge deaf {
    chain forward {
        type filter hook forward priority 0;
        ether saddr & ff:ff:ff:00:00:00 == 02:00:00:00:00:00 arp daddr ip { 198.18.2.1, 198.18.102.10 } counter drop
        ether type 0x88b5 counter drop
        ether daddr 33:33:00:00:00:01 counter drop
    }
}
";

pub(super) fn run(run: &mut Run) -> Result<()> {
    in_both_modes(run, &Setup::USUAL, |rig| {
        rig.step("a standby freezes", |rig| bystander(rig, X, &rig.roles(X)?.standby))?;
        rig.step("the leader freezes", |rig| bystander(rig, X, &rig.roles(X)?.leader))?;
        rig.step("the active freezes", |rig| active(rig, X))?;
        rig.step("the active freezes, and the first announcements are lost", |rig| unannounced(rig))?;
        rig.step("the whole edge freezes", |rig| {
            rig.members(X).iter().try_for_each(|member| rig.freeze(member))?;
            wait::sleep(Duration::from_millis(1500))?;
            rig.members(X).iter().try_for_each(|member| rig.thaw(member))?;
            one_owner(rig, X)
        })
    })
}

pub(super) fn bystander(rig: &Rig, edge: EdgeId, victim: &str) -> Result<String> {
    let active = rig.roles(edge)?.active;
    rig.freeze(victim)?;
    rig.wait_renewals(&active, 1)?;
    rig.thaw(victim)?;
    let now = rig.roles(edge)?.active;
    ensure!(now == active, "{now} replaced {active} when {victim} thawed");
    Ok(format!("{active} stayed active"))
}

pub(super) fn active(rig: &Rig, edge: EdgeId) -> Result<String> {
    let victim = rig.roles(edge)?.active;
    rig.freeze(&victim)?;
    rig.wait_heir(edge, &victim)?;
    rig.thaw(&victim)?;
    one_owner(rig, edge)
}

fn unannounced(rig: &Rig) -> Result<String> {
    let (roles, switch) = (rig.roles(Y)?, rig.lab.namespace("y-switch")?);
    rig.did("drop announcements")?;
    switch.nft(LOSE_ANNOUNCEMENTS)?;
    rig.freeze(&roles.active)?;
    rig.wait_status(&roles.leader, "a takeover", |status| {
        status.active.clone().filter(|now| *now != roles.active)
    })?;
    rig.thaw(&roles.active)?;
    rig.roles(Y)?;
    let dropped = switch.run("nft", &["list", "table", "bridge", "deaf"])?;
    ensure!(!dropped.contains("packets 0 "), "no announcement was lost:\n{dropped}");
    rig.did("pass announcements")?;
    switch.nft("delete table bridge deaf")?;
    one_owner(rig, Y)
}

/// Waits until only the active has the floating addresses, and the host and the provider have it cached.
pub(super) fn one_owner(rig: &Rig, edge: EdgeId) -> Result<String> {
    let site = &rig.lab.topology().edges[edge];
    let on_lan = Family::BOTH.map(|family| (site.host(), 0, site.lan().address(family, host::LAN_FLOATING)));
    let on_wan = (site.providers[0].clone(), 1, site.wan(0).address(Family::V4, host::WAN_FLOATING));
    wait::until("one owner of the floating addresses", PATIENCE, || {
        let active = rig.roles(edge)?.active;
        let number = rig.lab.topology().member(&active)?.1 + 1;
        for (neighbour, interface, address) in on_lan.iter().chain([&on_wan]) {
            let address = address.to_string();
            for member in rig.members(edge) {
                let held =
                    !rig.lab.namespace(&member)?.run("ip", &["address", "show", "to", &address])?.is_empty();
                ensure!(
                    held == (member == active),
                    "{active} is active, and {member} holds {address}: {held}"
                );
            }
            let cached = rig.lab.namespace(neighbour)?.run("ip", &["neighbour", "show", &address])?;
            let owner = format!("02:00:00:{:02x}:{interface:02x}:{number:02x}", site.number);
            ensure!(cached.contains(&owner), "{active} is active, and {neighbour} has {cached:?}");
        }
        Ok(format!("{active} alone holds the addresses, and its neighbours know"))
    })
}
