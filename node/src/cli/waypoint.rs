//! `tango atlas`, `tango circuit` and `tango transit`.

use tango_proto::admin::{
    self as api, ChainCircuitRequest, GetAtlasRequest, ReleaseCircuitRequest, ReserveCircuitRequest,
};

use super::daemon::Daemon;
use super::failure::Outcome;
use super::output::{Output, list, table};
use super::settings::show_change;
use super::status::fetch;
use crate::config::Rate;

#[derive(clap::Subcommand)]
pub(super) enum Circuit {
    /// Reserve a segment at each waypoint, and make them one more path to a peer
    Reserve {
        name: String,
        peer: String,
        /// The waypoints, in order
        #[arg(long, required = true, value_delimiter = ',', value_name = "PEER[,PEER]")]
        via: Vec<String>,
        /// The first waypoint's address to use whenever it is up
        #[arg(long, value_name = "ADDRESS")]
        ingress: Option<String>,
    },
    /// Add a waypoint after a circuit's last
    Chain { name: String, waypoint: String },
    /// Give a circuit's segments back
    Release { name: String },
    /// Show each circuit and its legs
    List,
}

impl Circuit {
    pub(super) async fn run(self, daemon: &Daemon, output: Output) -> Outcome {
        let change = match self {
            Self::Reserve { name, peer, via, ingress } => {
                daemon
                    .connect()
                    .await?
                    .reserve_circuit(ReserveCircuitRequest { name, peer, via, ingress })
                    .await
            }
            Self::Chain { name, waypoint } => {
                daemon.connect().await?.chain_circuit(ChainCircuitRequest { name, waypoint }).await
            }
            Self::Release { name } => {
                daemon.connect().await?.release_circuit(ReleaseCircuitRequest { name }).await
            }
            Self::List => {
                let circuits = fetch(daemon).await?.circuits;
                let text =
                    paragraphs(circuits.iter().map(circuit), "No circuits. `tango atlas` proposes some.");
                return output.show(&serde_json::json!({ "circuits": circuits }), text);
            }
        };
        show_change(&change?.into_inner(), output)
    }
}

pub(super) async fn atlas(daemon: &Daemon, output: Output) -> Outcome {
    let atlas = daemon.connect().await?.get_atlas(GetAtlasRequest {}).await?.into_inner();
    let offers = atlas.offers.iter().map(|offer| {
        let (waypoint, between, rate) = (&offer.waypoint, list(&offer.between), Rate(offer.bits_per_second));
        format!("{waypoint} offers {rate} between {between}\n{}", legs(&offer.legs))
    });
    let rows = atlas.proposals.iter().map(|best| {
        let (delay, direct) = (delay(Some(best.delay_ms)), delay(best.direct_delay_ms));
        let (peer, via) = (best.peer.clone(), best.via.join(","));
        [peer, via, delay, loss(best.loss), direct, route(&best.as_path), list(&best.circuit)]
    });
    let header = ["TO", "VIA", "DELAY", "LOSS", "DIRECT", "ROUTE", "HELD AS"];
    let proposals = (!atlas.proposals.is_empty()).then(|| format!("best circuits\n{}", table(header, rows)));
    output.show(&atlas, paragraphs(offers.chain(proposals), "No peer offers this edge transit."))
}

pub(super) async fn transit(daemon: &Daemon, output: Output) -> Outcome {
    let Some(transit) = fetch(daemon).await?.transit else {
        return output.show(&api::TransitStatus::default(), "This edge offers no transit.");
    };
    let figures =
        |usage: api::Usage| [usage.packets, usage.bytes, usage.over_rate].map(|count| count.to_string());
    let reservations = transit.reservations.iter().cloned().map(|held| {
        let [packets, bytes, over] = figures(held.usage.unwrap_or_default());
        let (path, expires) = (held.path.to_string(), format!("{:.0} s", held.expires_s));
        [held.label, held.holder, held.from_edge, held.to_edge, path, expires, packets, bytes, over]
    });
    let totals = transit.usage.iter().map(|(holder, &usage)| {
        let [packets, bytes, over] = figures(usage);
        [holder.clone(), packets, bytes, over]
    });
    let header = ["SEGMENT", "HOLDER", "FROM", "TO", "PATH", "EXPIRES", "PACKETS", "BYTES", "OVER RATE"];
    let totals = table(["IN ALL", "PACKETS", "BYTES", "OVER RATE"], totals);
    output.show(&transit, format!("{}\n\n{totals}", table(header, reservations)))
}

fn circuit(circuit: &api::Circuit) -> String {
    let api::Circuit { name, peer, state, .. } = circuit;
    let path = circuit.path.map(|path| format!(", path {path}")).unwrap_or_default();
    let problem = circuit.problem.as_ref().map(|problem| format!(": {problem}")).unwrap_or_default();
    format!("circuit {name} to {peer}{path}: {state}{problem}\n{}", legs(&circuit.legs))
}

fn legs(legs: &[api::Leg]) -> String {
    let rows = legs.iter().map(|leg| {
        let state = if leg.up {
            "up"
        } else if leg.ingress.is_empty() {
            "unknown"
        } else {
            "down"
        };
        let (from, to, ingress) = (leg.from_edge.clone(), leg.to_edge.clone(), leg.ingress.clone());
        let lost = list((!ingress.is_empty()).then(|| loss(leg.loss)));
        [from, to, ingress, state.into(), delay(leg.delay_ms), lost, route(&leg.as_path)]
    });
    table(["FROM", "TO", "INGRESS", "STATE", "DELAY", "LOSS", "ROUTE"], rows)
}

fn paragraphs(parts: impl Iterator<Item = String>, otherwise: &str) -> String {
    parts.reduce(|before, next| format!("{before}\n\n{next}")).unwrap_or_else(|| otherwise.into())
}

fn delay(milliseconds: Option<f64>) -> String {
    list(milliseconds.map(|delay| format!("{delay:.1} ms")))
}

fn loss(share: f64) -> String {
    format!("{:.1}%", share * 100.0)
}

fn route(as_path: &[u32]) -> String {
    list(as_path).replace(',', "")
}
