//! Which peer, class and path a flow takes, and why, worked out from the rules that the dataplane is given.

use std::net::IpAddr;

use ipnet::IpNet;
use tango_dataplane::{NoPath, PortRange, Rule};
use tango_proto::admin::{self as api, Explanation, OutboundPath, PeerStatus};
use tango_wire::ClassId;
use tonic::Status;

use super::edits::{optional_word, word};
use crate::config::{Class, Dscp, Objective, Peer, Protocol, Settings};

pub(super) struct Flow {
    pub source: Option<IpAddr>,
    pub destination: IpAddr,
    pub protocol: Option<Protocol>,
    pub source_port: Option<u16>,
    pub port: Option<u16>,
    dscp: Dscp,
}

impl Flow {
    pub(super) fn read(flow: api::Flow) -> Result<Self, Status> {
        let flow = Self {
            source: optional_word("source", flow.source)?,
            destination: word("destination", &flow.destination)?,
            protocol: optional_word("protocol", flow.protocol)?,
            source_port: optional_word("source port", flow.source_port)?,
            port: optional_word("port", flow.port)?,
            dscp: optional_word("dscp", flow.dscp)?.unwrap_or(Dscp(0)),
        };
        if flow.source.is_some_and(|source| source.is_ipv4() != flow.destination.is_ipv4()) {
            return Err(Status::invalid_argument(
                "the source and the destination are of different address families",
            ));
        }
        if flow.port.or(flow.source_port).is_some() && !flow.protocol.is_some_and(Protocol::has_ports) {
            return Err(Status::invalid_argument("a flow with a port needs the protocol tcp, udp or sctp"));
        }
        Ok(flow)
    }

    /// `None` if that depends on a field that the flow leaves out.
    fn matches(&self, rule: &Rule) -> Option<bool> {
        let portless = self.protocol.is_some_and(|protocol| !protocol.has_ports());
        let ports = |range: &Option<PortRange>, port: Option<u16>| match range {
            Some(_) if portless => Some(false),
            Some(range) => port.map(|port| range.contains(&port)),
            None => Some(true),
        };
        let fields = [
            rule.source.map_or(Some(true), |prefix| self.source.map(|source| prefix.contains(&source))),
            Some(rule.destination.is_none_or(|prefix| prefix.contains(&self.destination))),
            rule.protocol.map_or(Some(true), |number| self.protocol.map(|protocol| protocol.0 == number)),
            ports(&rule.source_ports, self.source_port),
            ports(&rule.destination_ports, self.port),
            Some(rule.dscp.is_none_or(|dscp| dscp == self.dscp.0)),
        ];
        if fields.contains(&Some(false)) { Some(false) } else { (!fields.contains(&None)).then_some(true) }
    }
}

pub(super) fn explain(settings: &Settings, peers: &[PeerStatus], flow: &Flow) -> Explanation {
    let holding = |prefixes: &[IpNet], address: IpAddr| {
        prefixes.iter().copied().find(|prefix| prefix.contains(&address))
    };
    let untunnelled =
        |reason| Explanation { verdict: "plain".into(), reasons: vec![reason], ..Explanation::default() };
    let destination = flow.destination;
    let Some((peer, prefix)) =
        settings.peers.iter().find_map(|peer| Some((peer, holding(&peer.prefixes, destination)?)))
    else {
        let sender = flow
            .source
            .and_then(|source| settings.peers.iter().find(|peer| holding(&peer.prefixes, source).is_some()));
        let hint = sender.map(|peer| format!(" Ask {} for the path on which it comes here.", peer.name));
        return untunnelled(format!(
            "{destination} is in no peer's prefixes, so the host's own routes carry it.{}",
            hint.unwrap_or_default()
        ));
    };
    let mut reasons = vec![format!("{destination} is in {prefix}, which is behind peer {}.", peer.name)];
    if let Some(source) = flow.source.filter(|&source| holding(&settings.edge.prefixes, source).is_none()) {
        reasons.push(format!("The source {source} is outside this edge's prefixes, so the flow is dropped."));
        return Explanation {
            verdict: "dropped".into(),
            peer: Some(peer.name.clone()),
            reasons,
            ..Explanation::default()
        };
    }
    let class = classify(settings, peer, flow, &mut reasons);
    let status = peers.iter().find(|status| status.name == peer.name).cloned().unwrap_or_default();
    let riding = status.classes.iter().find(|status| status.name == class.name);
    let path = riding.and_then(|riding| status.outbound.iter().find(|path| Some(path.id) == riding.path));
    let (barred, fanout) = riding.map_or((&[][..], &[][..]), |riding| (&riding.barred, &riding.fanout));
    let open: Vec<_> = status.outbound.iter().filter(|path| !barred.contains(&path.id)).cloned().collect();
    reasons.extend((!barred.is_empty()).then(|| format!("Its constraints bar it from paths {barred:?}.")));
    let verdict = match path.filter(|_| status.session.is_some()) {
        Some(path) => {
            reasons.push(why_this_path(&class, path, riding.and_then(|riding| riding.assigned), &open));
            let how = if class.duplicate { "copied onto" } else { "spread over" };
            reasons.extend((fanout.len() > 1).then(|| format!("Its packets are {how} paths {fanout:?}.")));
            "tunnel"
        }
        None if status.outbound.iter().any(|path| path.state == "up" && barred.contains(&path.id)) => {
            reasons.push("No other path is up, so the flow is dropped.".into());
            "dropped"
        }
        None => {
            let lack =
                if status.session.is_some() { "No path to it is up" } else { "There is no session with it" };
            let (verdict, fate) = match peer.no_path {
                NoPath::Plain => ("plain", "the host's own routes carry the flow"),
                NoPath::Unreachable => ("unreachable", "the flow is answered with ICMP unreachable"),
            };
            reasons.push(format!("{lack}, so by its no_path setting {fate}."));
            verdict
        }
    };
    Explanation {
        verdict: verdict.into(),
        peer: Some(peer.name.clone()),
        class_name: Some(class.name),
        path: path.filter(|_| verdict == "tunnel").map(|path| path.id),
        reasons,
        paths: status.outbound,
    }
}

fn classify(settings: &Settings, peer: &Peer, flow: &Flow, reasons: &mut Vec<String>) -> Class {
    let classes = settings.classes_for(&peer.name);
    let class = |id: ClassId| &classes[id.index()].1;
    let rules = settings.rules_for(&peer.name);
    let hit = rules.iter().position(|rule| flow.matches(rule) == Some(true));
    let id = hit.map_or(ClassId::DEFAULT, |hit| rules[hit].class);
    let Class { name, objective, matches, .. } = class(id);
    reasons.push(match hit {
        Some(hit) => {
            let entry = &matches[rules[..hit].iter().filter(|rule| rule.class == id).count()];
            format!("It matches {} of class {name} ({objective}).", serde_json::json!(entry))
        }
        None => format!("No class matches, so it is in class {name} ({objective})."),
    });
    let earlier = rules[..hit.unwrap_or(rules.len())].iter();
    let mut possible: Vec<_> = earlier
        .filter(|rule| rule.class != id && flow.matches(rule).is_none())
        .map(|rule| class(rule.class).name.as_str())
        .collect();
    possible.dedup();
    if !possible.is_empty() {
        reasons.push(format!(
            "With a source, protocol and ports given, it could be in {} instead.",
            possible.join(" or ")
        ));
    }
    class(id).clone()
}

fn why_this_path(
    class: &Class,
    path: &OutboundPath,
    assigned: Option<u32>,
    paths: &[OutboundPath],
) -> String {
    let id = path.id;
    let score: fn(&OutboundPath) -> f64 = match (class.objective, assigned) {
        (Objective::Pinned(pin), _) if u32::from(pin) == id => {
            return format!("It rides path {id}, where it is pinned.");
        }
        (_, Some(chosen)) if chosen != id => {
            return format!(
                "The peer chose path {chosen}, which is down, so it rides path {id}, the first that is up."
            );
        }
        (Objective::Pinned(pin), _)
            if paths.iter().any(|path| path.id == u32::from(pin) && path.state == "up") =>
        {
            return format!("It rides path {id} until the peer acts on the pin to path {pin}.");
        }
        (Objective::Pinned(pin), _) => {
            return format!("Path {pin} is not up, so it rides path {id} meanwhile.");
        }
        (Objective::Limit { .. }, _) => {
            return format!("It stays on path {id} until that is over a limit and another isn't.");
        }
        (Objective::Delay, _) => |path| path.delay_ms.unwrap_or(f64::INFINITY),
        (Objective::Jitter, _) => |path| path.jitter_ms,
        (Objective::Loss, _) => |path| path.loss,
    };
    let measure = class.objective.name();
    let better = paths.iter().filter(|other| other.state == "up" && score(other) < score(path));
    match better.min_by(|a, b| score(a).total_cmp(&score(b))) {
        None => format!("It rides path {id}: no path that is up has lower {measure}."),
        Some(best) if best.held_down => {
            format!(
                "It rides path {id}. Path {} has lower {measure}, but is held down for failing traffic.",
                best.id
            )
        }
        Some(best) => {
            format!(
                "It rides path {id}. Path {} has lower {measure}, but hasn't by the margin for long enough.",
                best.id
            )
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn peer(paths: &[(f64, bool)], riding: Option<u32>) -> PeerStatus {
        let outbound = paths.iter().zip(0..).map(|(&(delay, held_down), id)| OutboundPath {
            id,
            state: "up".into(),
            delay_ms: Some(delay),
            held_down,
            ..Default::default()
        });
        let class = |name: &str| api::ClassStatus {
            name: name.into(),
            path: riding,
            assigned: riding,
            ..Default::default()
        };
        PeerStatus {
            name: "y".into(),
            session: Some(api::Session::default()),
            outbound: outbound.collect(),
            classes: ["default", "voice", "backup"].map(class).into(),
            ..Default::default()
        }
    }

    fn ask(peer: PeerStatus, protocol: Option<&str>, port: Option<u32>, dscp: Option<&str>) -> Explanation {
        let (protocol, dscp) = (protocol.map(Into::into), dscp.map(Into::into));
        let flow =
            api::Flow { destination: "198.18.2.10".into(), protocol, port, dscp, ..Default::default() };
        let settings = Settings::from_toml(include_str!("../../example.toml")).unwrap();
        explain(&settings, &[peer], &Flow::read(flow).unwrap())
    }

    #[test]
    fn the_first_class_that_matches_wins() {
        let class = |protocol, port, dscp| {
            ask(peer(&[(1.0, false)], Some(0)), protocol, port, dscp).class_name.unwrap()
        };
        assert_eq!(class(Some("tcp"), Some(873), Some("EF")), "voice");
        assert_eq!(class(Some("tcp"), Some(873), None), "backup");
        assert_eq!(class(Some("udp"), Some(5061), None), "voice");
        assert_eq!(class(Some("udp"), Some(5062), None), "default");
    }

    #[test]
    fn a_vague_flow_is_told_which_classes_it_might_be_in() {
        let reasons = ask(peer(&[(1.0, false)], Some(0)), Some("tcp"), None, None).reasons.concat();
        assert!(reasons.contains("could be in backup instead"), "{reasons}");
        assert!(
            !ask(peer(&[(1.0, false)], Some(0)), Some("icmp"), None, None)
                .reasons
                .concat()
                .contains("could be")
        );
    }

    #[test]
    fn a_faster_path_that_is_not_ridden_is_accounted_for() {
        let last = |paths: &[_]| ask(peer(paths, Some(0)), Some("icmp"), None, None).reasons.pop().unwrap();
        assert!(last(&[(10.0, false), (20.0, false)]).contains("no path that is up has lower delay"));
        assert!(
            last(&[(10.0, false), (9.0, false)]).contains("Path 1 has lower delay, but hasn't by the margin")
        );
        assert!(last(&[(10.0, false), (2.0, true)]).contains("held down"));
        assert_eq!(ask(peer(&[], None), None, None, None).verdict, "unreachable");
    }
}
