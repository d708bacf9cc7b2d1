//! Changing session keys, and an edge's identity.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rand::RngExt;
use tango_lab::scenario::Run;
use tango_lab::status::Status;
use tango_lab::wait;

use super::crashes;
use super::maintenance::MOVE_LOSS;
use crate::history::EdgeId;
use crate::rig::{Lease, Rig, Setup, X, Y, in_both_modes, partner};

/// Until an old session is retired, with time to spare.
const RETIREMENT: Duration = Duration::from_millis(2500);

pub(super) fn rekey(run: &mut Run) -> Result<()> {
    in_both_modes(run, &Setup::LOSSLESS, |rig| {
        rig.step("by command, on both edges", |rig| {
            rig.traffic
                .losing_at_most(0, || [X, Y].into_iter().try_for_each(|edge| by_command(rig, edge).map(drop)))
        })?;
        rig.step("by timer, through a handover", |rig| {
            let evidence = rig.traffic.losing_at_most(0, || {
                let start = generation(rig, Y)?;
                rig.apply(X, "failover.rekey_after = \"1s\"")?;
                wait_generation(rig, Y, start + 2)
            })?;
            rig.traffic.losing_at_most(MOVE_LOSS, || {
                super::maintenance::handover(rig, X)?;
                wait_generation(rig, Y, generation(rig, Y)? + 1)
            })?;
            rig.apply(X, "failover = {}").map(|()| evidence)
        })?;
        rig.step("as the initiator fails over", |rig| in_mid_failover(rig, X))?;
        rig.step("as the responder fails over", |rig| in_mid_failover(rig, Y))?;
        rig.step("while the peer has no quorum, and then its active dies", |rig| {
            rig.set_lease(Y, Lease::DEFAULT)?;
            let active = rig.roles(Y)?.active;
            let others = rig.others(Y, &active);
            let evidence = rig.traffic.losing_at_most(0, || {
                rig.crash_all(&others)?;
                rig.wait_alarm(&active, "no quorum")?;
                by_command(rig, X)?;
                wait::sleep(RETIREMENT)
            })?;
            rig.crash(&active)?;
            rig.start_all(&rig.members(Y)).map(|()| evidence)
        })
    })
}

fn generation_in(status: &Status) -> Option<u64> {
    partner(status)?.more.get("session")?["generation"].as_u64()
}

fn generation(rig: &Rig, edge: EdgeId) -> Result<u64> {
    generation_in(&rig.lab.status(&rig.roles(edge)?.active)?).context("there is no session")
}

fn wait_generation(rig: &Rig, edge: EdgeId, wanted: u64) -> Result<()> {
    let active = rig.lab.active(crate::rig::EDGES[edge])?;
    rig.wait_status(&active, "new keys", |status| (generation_in(status)? >= wanted).then_some(()))
}

pub(super) fn by_command(rig: &Rig, edge: EdgeId) -> Result<String> {
    let wanted = generation(rig, edge)? + 1;
    rig.tango(&rig.roles(edge)?.standby, &["rekey"])?;
    [X, Y].into_iter().try_for_each(|edge| wait_generation(rig, edge, wanted))?;
    Ok(format!("both edges send in session {wanted}"))
}

/// Edge x starts a rekey, and `edge`'s active stops within moments. Once traffic is back, no more is lost.
pub(super) fn in_mid_failover(rig: &mut Rig, edge: EdgeId) -> Result<String> {
    let delay = Duration::from_millis(rig.run.random.random_range(0..30));
    let (rig, asked, victim) = (&*rig, rig.roles(X)?.active, rig.roles(edge)?.active);
    std::thread::scope(|scope| {
        // The command may be cut short, or may finish first. Either is a fair outcome.
        scope.spawn(|| drop(rig.tango(&asked, &["rekey"])));
        std::thread::sleep(delay);
        rig.crash(&victim)?;
        rig.wait_heir(edge, &victim)?;
        rig.traffic.losing_at_most(0, || {
            rig.start(&victim)?;
            by_command(rig, X).map(drop)
        })
    })
}

pub(super) fn identity(run: &mut Run) -> Result<()> {
    in_both_modes(run, &Setup::LOSSLESS, |rig| {
        let file =
            |name: &str| toml::Value::from(rig.lab.keys_dir("x").join(name).to_string_lossy().as_ref());
        let (old, new) = (file("identity.key"), file("next.key"));
        let public = rig.lab.tango("x1", &["keygen", new.as_str().unwrap_or_default()])?.trim().to_owned();
        let restart_with = |rig: &Rig, keys: String| {
            rig.members(X).iter().try_for_each(|member| rig.edit(member, &format!("[gateway]\n{keys}")))?;
            rig.restart_in_turn(X)
        };
        rig.step("y accepts both keys, and x changes to the new one", |rig| {
            rig.traffic.losing_at_most(MOVE_LOSS, || {
                rig.apply(Y, &format!("peer.alternate_public_key = \"{public}\""))?;
                restart_with(rig, format!("identity_file = {new}\nprevious_identity_file = {old}"))
            })
        })?;
        rig.step("y forgets the old key", |rig| {
            rig.traffic.losing_at_most(0, || {
                let wanted = generation(rig, Y)? + 1;
                rig.apply(Y, &format!("peer.public_key = \"{public}\""))?;
                wait_generation(rig, X, wanted)?;
                wait::sleep(RETIREMENT)
            })
        })?;
        rig.step("x forgets it too, and starts cold", |rig| {
            let keys = format!("gateway.identity_file = {new}");
            rig.members(X).iter().try_for_each(|member| rig.edit(member, &keys))?;
            std::fs::remove_file(old.as_str().unwrap_or_default())?;
            crashes::everyone(rig, rig.members(X))?;
            let shown = rig.lab.status("x1")?.more.remove("public_key");
            ensure!(shown == Some(public.as_str().into()), "x shows the key {shown:?}");
            Ok("it paired under the new key alone".into())
        })
    })
}
