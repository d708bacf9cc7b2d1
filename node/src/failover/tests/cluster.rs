//! Two gateways and a witness, with real hellos and real Raft, in one network namespace.

use tango_consensus::certs::Authority;
use tango_consensus::raft::Member;
use tango_consensus::state::Cause;
use tango_consensus::succession::{Obstacle, Refusal, Unfit};

use super::*;

/// The admin service needs this of every request.
fn sendable<F: Future + Send>(request: F) -> F {
    request
}

fn start_edge(runtime: &Runtime, namespace: i32) -> [Node; 3] {
    ip(namespace, "link add lan type veth peer wan");
    for name in ["lo", "lan", "wan"] {
        ip(namespace, &format!("link set {name} up"));
    }
    let mut config = example();
    let settings = config.settings.as_mut().unwrap();
    settings.edge.floating.clear();
    // No member dies in this test, however busy the machine is.
    settings.failover.missed_hellos = 100;
    let listed = &config.cluster.as_ref().unwrap().members;
    let members: Vec<_> =
        listed.iter().map(|m| Member { name: m.name.clone(), address: m.address }).collect();
    members
        .iter()
        .for_each(|member| drop(ip(namespace, &format!("address add {} dev lo", member.address.ip()))));
    let authority = Authority::generate().unwrap();
    [0, 1, 2].map(|at| {
        let mut config = config.clone();
        config.gateway.name.clone_from(&members[at].name);
        (config.gateway.priority, config.gateway.witness) = (100 - at as u8, at == 2);
        let network = Network { members: members.clone(), tls: authority.issue(&members[at].name).unwrap() };
        let node = Node::start(runtime, config, Some(network));
        node.serving.send_replace(Some(Tenure::MAX));
        node
    })
}

#[test]
fn the_active_moves_on_request_from_any_member_from_a_lost_switch_and_on_shutdown() {
    let namespace = enter_new_namespace();
    let runtime = runtime();
    let [x1, x2, witness] = start_edge(&runtime, namespace);
    let answers = |node: &Node| node.gate.answer.lock().unwrap().is_some_and(|answer| !answer.is_zero());
    let settled = |active: &Node, standby: &Node| {
        eventually("one active that doesn't lead, and a standby that all know to be ready", || {
            let ready = [&x1, &x2, &witness].iter().all(|node| {
                let (status, members) =
                    (node.wiring.cluster.status().borrow().clone(), node.failover.view().members);
                let mut reports = members.iter().map(|member| member.report.as_ref());
                status.leader.is_some_and(|leader| leader != active.wiring.holder.gateway)
                    && reports.all(|report| report.is_some_and(|r| r.era.is_some() && r.unfit.is_none()))
            });
            ready && answers(active) && !answers(standby)
        });
    };
    settled(&x1, &x2);
    let refused = runtime.block_on(x2.failover.handover(Some("x3")));
    assert_eq!(refused, Err(Refusal::Unable("x3".into(), Obstacle::Witness).into()));

    assert_eq!(runtime.block_on(sendable(witness.failover.handover(None))).unwrap().active, "x2");
    settled(&x2, &x1);
    assert_eq!(runtime.block_on(sendable(x1.failover.drain("x2", true))).unwrap().unwrap().active, "x1");
    settled(&x1, &x2);
    assert_eq!(runtime.block_on(x2.failover.drain("x2", false)), Ok(None));

    *x1.gate.lost.lock().unwrap() = true;
    eventually("x2 takes over from the lost switch", || answers(&x2) && !answers(&x1));
    let refused = runtime.block_on(x2.failover.handover(Some("x1")));
    assert_eq!(refused, Err(Refusal::Unable("x1".into(), Obstacle::Unfit(Unfit::Switch)).into()));
    *x1.gate.lost.lock().unwrap() = false;
    settled(&x2, &x1);
    assert_eq!(runtime.block_on(x2.failover.handover(None)).unwrap().active, "x1");
    settled(&x1, &x2);

    runtime.block_on(sendable(x1.failover.leave()));
    eventually("x2 takes over", || answers(&x2) && !answers(&x1));
    let appointment = x2.wiring.cluster.state().borrow().appointment.clone().unwrap();
    assert_eq!((appointment.cause, appointment.era.get()), (Cause::Handover, 1));

    runtime.block_on(x1.wiring.cluster.shutdown());
    runtime.block_on(witness.wiring.cluster.shutdown());
    eventually("x2 misses its quorum", || !x2.wiring.cluster.status().borrow().quorum);
    assert_eq!(runtime.block_on(x2.failover.handover(None)), Err(Refusal::NoQuorum.into()));
    assert!(x2.wiring.role.borrow().active);
}
