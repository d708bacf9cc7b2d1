//! Turns changes in the members' view into events. It runs apart from the hellos, since logging can block.

use tango_consensus::state::{Cause, State};
use tango_consensus::succession::{Presence, Role, Sighting};
use tokio::sync::watch;

use super::View;
use crate::daemon::{Events, Wiring};

pub(super) async fn narrate(wiring: Wiring, mut views: watch::Receiver<View>) {
    let mut old = View::default();
    while views.changed().await.is_ok() {
        let new = views.borrow_and_update().clone();
        let state = wiring.cluster.state().borrow().clone();
        tell_role(&wiring.events, &state, old.role, new.role);
        // Until its first appointment a cluster is only forming, and every member is unfit in turn.
        for member in new.members.iter().filter(|_| state.appointment.is_some()) {
            if let Some(before) = old.members.iter().find(|before| before.name == member.name) {
                tell_member(&wiring.events, before, member);
            }
        }
        old = new;
    }
}

fn tell_role(events: &Events, state: &State, old: Role, new: Role) {
    let Some(appointment) = &state.appointment else { return };
    let (name, tenure) = (&appointment.holder.gateway, appointment.tenure);
    if old != Role::Active && new == Role::Active {
        let cause = match appointment.cause {
            Cause::Start => "no active was running",
            Cause::Silence => "the active fell silent",
            Cause::Unfit => "the active was unfit",
            Cause::Handover => "a handover",
            Cause::Drain => "the active was drained",
            Cause::FailBack => "fail-back",
        };
        let cold = if appointment.era == appointment.since { ", from a cold start" } else { "" };
        events.emit("takeover", None, format!("{name} is active with tenure {tenure}{cold}: {cause}"));
    } else if old == Role::Active && new != Role::Active {
        events.emit("step_aside", None, "this gateway is no longer active");
    }
}

fn tell_member(events: &Events, old: &Sighting, new: &Sighting) {
    let name = &new.name;
    match (old.presence == Presence::Silent, new.presence == Presence::Silent) {
        (false, true) => events.emit("member_silent", None, format!("{name} has fallen silent")),
        (true, false) => events.emit("member_heard", None, format!("{name} is sending hellos")),
        _ => {}
    }
    let (Some(old), Some(new)) = (&old.report, &new.report) else { return };
    match new.unfit {
        unfit if unfit == old.unfit => {}
        Some(cause) => events.emit("member_unfit", None, format!("{name} is unfit: {cause}")),
        None => events.emit("member_fit", None, format!("{name} is fit")),
    }
}
