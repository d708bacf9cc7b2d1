//! Offers and circuits name real peers and make no loop, and constraints can be kept.

use std::time::Duration;

use tango_dataplane::waypoint::Fanout;
use tango_wire::Signing;
use tango_wire::circuit::MAX_WAYPOINTS;

use super::addresses::check_unicast;
use super::{MOST_ENDPOINTS, MOST_PEERS, repeats};
use crate::config::{Circuit, Class, NoPath, Peer, Problems, Rate, Settings, Transit, suggest};

const MOST_CIRCUITS: usize = 128;
const MOST_CIRCUITS_TO_A_PEER: usize = 8;
const MOST_AUTOMATIC: u8 = 4;
/// Each is a message to every holder, twice a second.
const MOST_BETWEEN: usize = 32;
const MOST_ASES: usize = 1024;

pub(super) fn check(settings: &Settings, problems: &mut Problems) {
    problems.count("transit", "offers of transit", settings.transits.len(), MOST_PEERS);
    problems.count("circuit", "circuits", settings.circuits.len(), MOST_CIRCUITS);
    for (i, offer) in settings.transits.iter().enumerate().take(MOST_PEERS) {
        check_offer(&format!("transit.{i}"), offer, &settings.transits[..i], settings, problems);
    }
    for (i, circuit) in settings.circuits.iter().enumerate().take(MOST_CIRCUITS) {
        check_circuit(&format!("circuit.{i}"), circuit, &settings.circuits[..i], settings, problems);
    }
    for (i, peer) in settings.peers.iter().enumerate().filter(|(_, peer)| peer.auto_circuits > 0) {
        let setting = format!("peer.{i}.auto_circuits");
        problems.range(&setting, peer.auto_circuits, 0..=MOST_AUTOMATIC);
        check_signing(&setting, peer, "a waypoint could make a circuit look faster", problems);
    }
    for (i, class) in settings.classes.iter().enumerate().filter(|(_, class)| class.has_carriage()) {
        check_class(&format!("class.{i}"), class, settings, problems);
    }
}

fn find<'a>(setting: &str, name: &str, settings: &'a Settings, problems: &mut Problems) -> Option<&'a Peer> {
    let found = settings.peer(name);
    if found.is_none() {
        let names: Vec<_> = settings.peers.iter().map(|peer| peer.name.as_str()).collect();
        let remedy = if names.is_empty() { "add the peer first".into() } else { suggest(name, &names) };
        problems.error(setting, format!("there is no peer {name:?}"), remedy);
    }
    found
}

fn check_names(setting: &str, names: &[String], most: usize, settings: &Settings, problems: &mut Problems) {
    problems.count(setting, "peers", names.len(), most);
    for (j, name) in names.iter().enumerate().take(most) {
        find(&format!("{setting}.{j}"), name, settings, problems);
    }
    for j in repeats(names.iter().take(most)) {
        problems.error(format!("{setting}.{j}"), format!("{:?} is listed twice", names[j]), "remove one");
    }
}

fn check_signing(setting: &str, peer: &Peer, danger: &str, problems: &mut Problems) {
    if peer.signing == Signing::Book {
        let cause = format!("peer {:?} signs from books, so {danger}", peer.name);
        problems.error(setting, cause, "set signing = \"packet\" for that peer");
    }
}

fn check_offer(
    section: &str,
    offer: &Transit,
    earlier: &[Transit],
    settings: &Settings,
    problems: &mut Problems,
) {
    let at = |key: &str| format!("{section}.{key}");
    check_names(&at("peers"), &offer.peers, MOST_PEERS, settings, problems);
    check_names(&at("between"), &offer.between, MOST_BETWEEN, settings, problems);
    if offer.peers.is_empty() {
        problems.error(
            at("peers"),
            "this transit is offered to nobody",
            "list the peers that may reserve it",
        );
    }
    if offer.between.len() < 2 {
        let remedy = "list the peers that traffic may come from and go to";
        problems.error(at("between"), "transit needs two neighbours to be between", remedy);
    }
    let holders = offer.peers.iter().take(MOST_PEERS);
    for name in holders.filter(|name| earlier.iter().any(|other| other.peers.contains(name))).take(1) {
        problems.error(at("peers"), format!("two offers of transit are to peer {name:?}"), "merge them");
    }
    problems.range(&at("rate"), offer.rate, Rate(100_000)..=Rate(400_000_000_000));
    problems.range(&at("lifetime"), offer.lifetime, Duration::from_secs(4)..=Duration::from_secs(86_400));
    problems.count(at("ingress"), "ingress addresses", offer.ingress.len(), MOST_ENDPOINTS);
    for (j, &address) in offer.ingress.iter().enumerate().take(MOST_ENDPOINTS) {
        let setting = at(&format!("ingress.{j}"));
        check_unicast(&setting, address, problems);
        let mut tunnelled =
            settings.peers.iter().flat_map(|peer| &peer.prefixes).chain(&settings.edge.prefixes);
        let is_an_endpoint = settings.peers.iter().any(|peer| peer.endpoints.contains(&address));
        let remedy = "use an address that the Internet routes to this edge";
        if address.is_loopback() {
            problems.error(setting, format!("no peer can reach the loopback address {address}"), remedy);
        } else if is_an_endpoint || tunnelled.any(|prefix| prefix.contains(&address)) {
            let cause = format!("the ingress {address} is a peer's endpoint, or inside a tunnelled prefix");
            problems.error(setting, cause, remedy);
        }
    }
}

fn check_circuit(
    section: &str,
    circuit: &Circuit,
    earlier: &[Circuit],
    settings: &Settings,
    problems: &mut Problems,
) {
    let (Circuit { name, peer, via, .. }, at) = (circuit, |key: &str| format!("{section}.{key}"));
    problems.name(&at("name"), name);
    if name.starts_with(Circuit::AUTOMATIC) {
        let cause = format!("names that start with {:?} are for automatic circuits", Circuit::AUTOMATIC);
        problems.error(at("name"), cause, "rename it");
    } else if earlier.iter().any(|other| other.name == *name) {
        problems.error(at("name"), format!("two circuits are named {name:?}"), "rename or release one");
    }
    if let Some(peer) = find(&at("peer"), peer, settings, problems) {
        check_signing(&at("peer"), peer, "a waypoint could make a circuit look faster", problems);
    }
    if earlier.iter().filter(|other| other.peer == *peer).count() == MOST_CIRCUITS_TO_A_PEER {
        let cause = format!("peer {peer:?} is over the limit of {MOST_CIRCUITS_TO_A_PEER} circuits");
        problems.error(at("peer"), cause, "release one");
    }
    if !(1..=MAX_WAYPOINTS).contains(&via.len()) {
        let cause = format!("circuit {name:?} has {} waypoints", via.len());
        problems.error(at("via"), cause, format!("list 1 to {MAX_WAYPOINTS} peers"));
    } else if let Some(&j) = repeats(std::iter::once(peer).chain(via)).first() {
        let cause = format!("circuit {name:?} makes a loop through {:?}", via[j - 1]);
        problems.error(at("via"), cause, "name each edge once");
    } else {
        check_names(&at("via"), via, MAX_WAYPOINTS, settings, problems);
    }
}

fn check_class(section: &str, class: &Class, settings: &Settings, problems: &mut Problems) {
    let (Class { name, constraint, .. }, at) = (class, |key: &str| format!("{section}.{key}"));
    let peers = || settings.peers.iter().filter(|peer| class.applies_to(&peer.name));
    if let Some(width) = class.spread {
        problems.range(&at("spread"), width, 2..=Fanout::WIDEST as u8);
    }
    if class.duplicate && class.spread.is_some() {
        problems.error(
            at("duplicate"),
            format!("class {name:?} is both spread and duplicated"),
            "choose one",
        );
    }
    for peer in peers().filter(|peer| class.duplicate && peer.signing == Signing::Book).take(1) {
        check_signing(&at("duplicate"), peer, "copies can't be told apart safely", problems);
    }
    if !constraint.is_set() {
        return;
    }
    let (setting, only) = match &constraint.only {
        Some(only) => (at("only_as"), &only[..]),
        None => (at("avoid_as"), &[][..]),
    };
    problems.count(at("avoid_as"), "ASes", constraint.avoid.len(), MOST_ASES);
    problems.count(at("only_as"), "ASes", only.len(), MOST_ASES);
    if constraint.only.is_some() && only.is_empty() {
        problems.error(&setting, format!("class {name:?} may cross no AS at all"), "list some, or remove it");
    }
    if let Some(asn) = only.iter().take(MOST_ASES).find(|asn| constraint.avoid.contains(asn)) {
        let cause = format!("class {name:?} has AS {} in both avoid_as and only_as", asn.0);
        problems.error(&setting, cause, "remove it from one");
    }
    if settings.bgp.is_none() {
        let cause = format!("class {name:?} names ASes, and without BGP no path's ASes are known");
        problems.error(&setting, cause, "add a [bgp] section, or remove the constraint");
    }
    if let Some(peer) = peers().find(|peer| peer.no_path == NoPath::Plain) {
        let cause = format!("class {name:?} would leave the tunnel with no path to peer {:?}", peer.name);
        problems.error(&setting, cause, "set no_path = \"unreachable\" for that peer");
    }
}
