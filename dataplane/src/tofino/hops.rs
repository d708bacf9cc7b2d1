//! Follows the host's routes and neighbours, for the Ethernet addresses that the chip must write.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use ipnet::IpNet;

use super::host::{Mac, Neighbours, mac_of};
use super::wanted::Wanted;
use super::{Link, Options};
use crate::{Error, Route};

const LOOK_EVERY: Duration = Duration::from_millis(200);
const WHILE_RESOLVING: Duration = Duration::from_millis(5);

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Question {
    routes: BTreeSet<Route>,
    prefixes: Vec<IpNet>,
}

impl From<&Wanted> for Question {
    fn from(wanted: &Wanted) -> Self {
        Self {
            routes: wanted
                .peers
                .values()
                .flat_map(|peer| peer.paths.values())
                .map(|path| path.route)
                .collect(),
            prefixes: wanted.edge.iter().flat_map(|edge| edge.prefixes.clone()).collect(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Hop {
    pub port: u16,
    pub from: Mac,
    pub to: Mac,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Hops {
    pub question: Question,
    pub cpu: Mac,
    /// The host's address behind each front port.
    pub stations: BTreeMap<u16, Mac>,
    /// Only the routes that leave by a WAN port, to a neighbour that has answered.
    pub wan: BTreeMap<Route, Hop>,
    /// `None` where the host must forward.
    pub lan: BTreeMap<IpNet, Option<Hop>>,
}

pub(super) fn look(
    options: &Options,
    neighbours: &mut Neighbours,
    question: &Question,
) -> Result<Hops, Error> {
    let stations = options.links().map(|link| Ok((link.front_port, mac_of(&link.interface)?)));
    let stations = stations.collect::<Result<BTreeMap<_, _>, Error>>()?;
    let hop =
        |link: &Link, to| Some(Hop { port: link.front_port, from: *stations.get(&link.front_port)?, to });
    let mut wan = BTreeMap::new();
    for route in &question.routes {
        let found = neighbours.next_hop(route)?.and_then(|(interface, to)| {
            hop(options.wan.iter().find(|link| link.interface == interface)?, to)
        });
        wan.extend(found.map(|hop| (*route, hop)));
    }
    let lan = neighbours.lan(&options.lan.interface, &question.prefixes)?;
    let lan = lan.into_iter().map(|(prefix, to)| (prefix, to.and_then(|to| hop(&options.lan, to)))).collect();
    Ok(Hops { question: question.clone(), cpu: mac_of(&options.cpu)?, stations, wan, lan })
}

/// Answers each question, and again whenever the answer changes. A new route's neighbours get time to resolve.
pub(super) fn follow(
    options: &Options,
    mut neighbours: Neighbours,
    questions: &Receiver<Question>,
    answer: impl Fn(Result<Hops, Error>),
) {
    let (mut question, mut asked, mut last) = (Question::default(), Instant::now(), None);
    let mut new_routes = BTreeSet::new();
    loop {
        let found = look(options, &mut neighbours, &question);
        let resolving =
            found.as_ref().is_ok_and(|hops| new_routes.iter().any(|route| !hops.wan.contains_key(route)))
                && asked.elapsed() < options.horizon();
        if !resolving && (found.is_err() || found.as_ref().ok() != last.as_ref()) {
            last = found.as_ref().ok().cloned();
            answer(found);
        }
        match questions.recv_timeout(if resolving { WHILE_RESOLVING } else { LOOK_EVERY }) {
            Ok(next) => {
                new_routes = &next.routes - &question.routes;
                (question, asked) = (next, Instant::now());
            }
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return,
        }
    }
}
