//! The one JSON document that the page draws. `node/page/types.d.ts` describes it.

use std::time::{Duration, Instant, SystemTime};

use serde::Serialize;
use serde_json::{Value, json};
use tango_proto::admin::Status;

use super::Site;
use super::history::{Direction, History, Move, Point};
use crate::config::{Class, Objective};

const EVENTS_SHOWN: usize = 200;

/// Every moment in it is an age in seconds, so the browser's clock need not agree with the gateway's.
#[derive(Serialize)]
struct View<'a> {
    status: &'a Status,
    asn: Option<u32>,
    /// The peer that `history` and `classes` are about.
    peer: Option<&'a str>,
    history: Chart<'a>,
    classes: Vec<Value>,
    takeovers: Vec<Value>,
    events: Vec<Value>,
}

#[derive(Default, Serialize)]
struct Chart<'a> {
    ages: Vec<f64>,
    series: Vec<Series>,
    moves: Vec<AgedMove<'a>>,
}

/// One figure for each of the chart's ages.
#[derive(Serialize)]
struct Series {
    direction: Direction,
    id: u32,
    delay_ms: Vec<f32>,
    loss: Vec<f32>,
}

#[derive(Serialize)]
struct AgedMove<'a> {
    age: f64,
    #[serde(flatten)]
    moved: &'a Move,
}

/// A `peer` that doesn't exist gives the first.
pub(super) fn render(site: &Site, status: &Status, peer: Option<&str>, span: Duration) -> String {
    let names = || status.peers.iter().map(|peer| peer.name.as_str());
    let peer = names().find(|&name| Some(name) == peer).or(names().next());
    let settings = site.wiring.settings.borrow().clone();
    let classes = settings.as_ref().zip(peer).map(|(settings, peer)| settings.classes_for(peer));
    let (now, today) = (Instant::now(), SystemTime::now());
    let takeovers = (site.tally.borrow().latest_takeovers.iter())
        .map(|(at, new)| json!({ "age": seconds(now - *at), "gateway": new.holder.gateway, "cause": new.cause }))
        .collect();
    let (events, _) = site.wiring.events.subscribe();
    let events = events.iter().rev().take(EVENTS_SHOWN).map(|event| {
        let age = seconds(today.duration_since(event.time).unwrap_or_default());
        json!({ "age": age, "kind": event.kind, "peer": event.peer, "message": event.message })
    });
    let record = site.record.borrow();
    let view = View {
        status,
        asn: settings.as_ref().and_then(|settings| settings.bgp.as_ref()).map(|bgp| bgp.asn),
        peer,
        history: peer.and_then(|peer| chart(&record.history, peer, now, span)).unwrap_or_default(),
        classes: classes.iter().flatten().map(|(_, class)| limits(class)).collect(),
        takeovers,
        events: events.collect(),
    };
    serde_json::to_string(&view).expect("every key is text")
}

fn chart<'a>(history: &'a History, peer: &str, now: Instant, span: Duration) -> Option<Chart<'a>> {
    let peer = history.peers.get(peer)?;
    let ages: Vec<_> =
        history.times.iter().map(|&at| now - at).filter(|&age| age <= span).map(seconds).collect();
    let series = peer.paths.iter().map(|(&(direction, id), points)| {
        let before = std::iter::repeat_n(&Point::UNKNOWN, ages.len().saturating_sub(points.len()));
        let shown = before.chain(points.range(points.len().saturating_sub(ages.len())..));
        let (delay_ms, loss) = shown.map(|point| (point.delay_ms, point.loss)).unzip();
        Series { direction, id, delay_ms, loss }
    });
    let series = series.collect();
    let moves = peer.moves.iter().map(|moved| AgedMove { age: seconds(now - moved.at), moved }).collect();
    Some(Chart { ages, series, moves })
}

fn limits(class: &Class) -> Value {
    let Objective::Limit { max_delay, max_jitter, max_loss } = class.objective else {
        return json!({ "name": class.name });
    };
    let [delay_ms, jitter_ms] =
        [max_delay, max_jitter].map(|limit| limit.map(|span| span.as_secs_f64() * 1e3));
    json!({ "name": class.name, "delay_ms": delay_ms, "jitter_ms": jitter_ms, "loss": max_loss })
}

fn seconds(span: Duration) -> f64 {
    span.as_millis() as f64 / 1e3
}
