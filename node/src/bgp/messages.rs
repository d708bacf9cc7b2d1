//! Discovery's messages to and from their wire form.

use std::time::Duration;

use tango_bgp_adapter::discovery::{Report, Speaker};
use tango_bgp_adapter::{Sighting, Target};
use tango_proto::peer::{self as wire, Discovery, RouteQuery, RouteReport, discovery::Body, route_report};
use tango_wire::Tenure;

/// These two keep a report within one datagram.
const MAX_TARGETS: usize = 4;
const MAX_AS_PATH: usize = 40;

pub(super) fn queries(since: Tenure, now: Duration, targets: &[Target]) -> impl Iterator<Item = Discovery> {
    // With no target, a query still shows whether the peer is there.
    targets.chunks(MAX_TARGETS).chain(targets.is_empty().then_some(targets)).map(move |targets| {
        let asked = u64::try_from(now.as_micros()).unwrap_or(u64::MAX);
        let query = RouteQuery {
            tenure: since.get(),
            asked,
            targets: targets.iter().map(Target::to_string).collect(),
        };
        Discovery { body: Some(Body::Query(query)) }
    })
}

/// Leaves out what is malformed or over the limit.
pub(crate) fn targets(query: &RouteQuery) -> Vec<Target> {
    query.targets.iter().take(MAX_TARGETS).filter_map(|target| target.parse().ok()).collect()
}

pub(super) fn answer(
    query: &RouteQuery,
    speaker: Speaker,
    sightings: Vec<(Target, Option<Sighting>)>,
    searches_requested: u64,
) -> Discovery {
    let (speaker, asn) = match speaker {
        Speaker::Up(asn) => (route_report::Speaker::Up, asn),
        Speaker::Down => (route_report::Speaker::Down, 0),
        Speaker::Absent => (route_report::Speaker::Absent, 0),
    };
    let sighting = |(target, route): (Target, Option<Sighting>)| {
        let (as_path, marker) =
            route.map(|route| (shortened(route.as_path), route.marker)).unwrap_or_default();
        wire::Sighting { target: target.to_string(), as_path, marker }
    };
    let sightings = sightings.into_iter().map(sighting).collect();
    let report = RouteReport {
        tenure: query.tenure,
        asked: query.asked,
        speaker: speaker.into(),
        asn,
        sightings,
        searches_requested,
    };
    Discovery { body: Some(Body::Report(report)) }
}

/// An overlong path loses the transit ASes' prepends, and then its near end. The origin's part says which
/// announcement this is, so it is the last to go.
fn shortened(mut as_path: Vec<u32>) -> Vec<u32> {
    if as_path.len() > MAX_AS_PATH {
        let origin = as_path.last().copied();
        as_path.dedup_by(|a, b| a == b && Some(*a) != origin);
        as_path.drain(..as_path.len().saturating_sub(MAX_AS_PATH));
    }
    as_path
}

/// `None` unless it answers a query that this active can have sent.
pub(crate) fn report(report: RouteReport, since: Tenure, now: Duration) -> Option<Report> {
    let asked = Some(Duration::from_micros(report.asked))
        .filter(|&asked| asked <= now && report.tenure == since.get())?;
    let speaker = match report.speaker() {
        route_report::Speaker::Up => Speaker::Up(report.asn),
        route_report::Speaker::Down => Speaker::Down,
        route_report::Speaker::Absent => Speaker::Absent,
    };
    let sighting = |wire::Sighting { target, as_path, marker }| {
        let route =
            Some(Sighting { as_path: shortened(as_path), marker }).filter(|route| !route.as_path.is_empty());
        Some((target.parse().ok()?, route))
    };
    let sightings = report.sightings.into_iter().take(MAX_TARGETS).filter_map(sighting).collect();
    Some(Report { asked, speaker, sightings, searches_requested: report.searches_requested })
}

#[cfg(test)]
mod tests {
    use prost::Message;

    use super::*;

    fn tenure(number: u32) -> Tenure {
        Tenure::NONE.checked_add(number).unwrap()
    }

    fn query_and_answer(as_path: Vec<u32>) -> Discovery {
        let targets = vec!["ffff:ffff:ffff:ffff:ffff:ffff:ffff:ffff/128".parse().unwrap(); 9];
        let Some(Body::Query(query)) =
            queries(tenure(7), Duration::from_secs(5), &targets).next().unwrap().body
        else {
            panic!("not a query");
        };
        let route = Sighting { as_path, marker: Some(u32::MAX) };
        let sightings =
            super::targets(&query).into_iter().map(|target| (target, Some(route.clone()))).collect();
        answer(&query, Speaker::Up(u32::MAX), sightings, u64::MAX)
    }

    #[test]
    fn the_largest_report_fits_a_datagram() {
        assert!(query_and_answer((0..255).map(|n| u32::MAX - n).collect()).encoded_len() <= 1100);
    }

    #[test]
    fn only_an_answer_to_this_actives_past_query_counts() {
        let Some(Body::Report(sent)) = query_and_answer([vec![1; 200], vec![9, 9, 5, 9]].concat()).body
        else {
            panic!("not a report");
        };
        assert_eq!(report(sent.clone(), tenure(8), Duration::from_secs(6)), None);
        assert_eq!(report(sent.clone(), tenure(7), Duration::from_secs(4)), None);
        let heard = report(sent, tenure(7), Duration::from_secs(6)).unwrap();
        assert_eq!(heard.sightings[0].1.as_ref().unwrap().as_path, [1, 9, 9, 5, 9]);
    }
}
