//! The present, the plan and what it would gain.

use std::net::IpAddr;

use ipnet::IpNet;

use super::Controller;
use super::destination::Destination;
use super::next_hop::NextHop;
use crate::{Limit, Reading, Upstream};

/// Rates are in bits a second, and delays in seconds.
#[derive(Clone, Debug, PartialEq)]
pub struct UpstreamReport {
    pub upstream: Upstream,
    pub load: f64,
    pub planned_load: f64,
}

#[derive(Clone, Debug, PartialEq)]
pub struct DestinationReport {
    pub prefix: IpNet,
    pub demand: f64,
    pub next_hops: Vec<NextHopReport>,
    pub moved_slots: u64,
    pub back_offs: u64,
}

#[derive(Clone, Debug, PartialEq)]
pub struct NextHopReport {
    pub address: IpAddr,
    pub slots: u16,
    pub planned_slots: u16,
    pub load: f64,
    pub delay: Option<f64>,
    pub loss: Option<f64>,
    pub totals: Reading,
    pub ceiling: Option<u16>,
    pub over: Option<Limit>,
}

impl DestinationReport {
    pub fn to_move(&self) -> u16 {
        self.next_hops.iter().map(|next_hop| next_hop.planned_slots.saturating_sub(next_hop.slots)).sum()
    }

    /// By how much the plan lowers a figure's mean over the slots, if every next hop that it changes has one.
    pub fn gain(&self, figure: impl Fn(&NextHopReport) -> Option<f64>) -> Option<f64> {
        let changed = self.next_hops.iter().filter(|next_hop| next_hop.slots != next_hop.planned_slots);
        let saved =
            changed.map(|each| Some((f64::from(each.slots) - f64::from(each.planned_slots)) * figure(each)?));
        // Adding zero turns -0 into 0.
        (self.slots() > 0.0).then_some(saved.sum::<Option<f64>>()? / self.slots() + 0.0)
    }

    fn slots(&self) -> f64 {
        self.next_hops.iter().map(|next_hop| f64::from(next_hop.slots)).sum()
    }
}

impl Controller {
    pub fn report(&self) -> (Vec<UpstreamReport>, Vec<DestinationReport>) {
        let destinations: Vec<_> =
            self.destinations.iter().map(|(&prefix, held)| describe(prefix, held)).collect();
        let upstream = |upstream: Upstream| {
            let (mut load, mut planned_load) = (0.0, 0.0);
            for destination in &destinations {
                for each in
                    destination.next_hops.iter().filter(|each| upstream.next_hops.contains(&each.address))
                {
                    load += each.load;
                    planned_load += destination.demand * f64::from(each.planned_slots) / destination.slots();
                }
            }
            UpstreamReport { upstream, load, planned_load }
        };
        (self.links().into_iter().map(upstream).collect(), destinations)
    }
}

fn describe(prefix: IpNet, destination: &Destination) -> DestinationReport {
    let next_hop = |(at, held): (usize, &NextHop)| {
        let slots = destination.slots.count(held.address);
        NextHopReport {
            address: held.address,
            slots,
            planned_slots: destination.plan.as_ref().map_or(slots, |plan| plan[at]),
            load: held.rate.get(),
            delay: held.delay.map(|delay| delay.likely),
            loss: held.loss.map(|loss| loss.likely),
            totals: held.totals,
            ceiling: held.ceiling,
            over: held.over(destination.terms.limits),
        }
    };
    DestinationReport {
        prefix,
        demand: destination.demand(),
        next_hops: destination.next_hops.iter().enumerate().map(next_hop).collect(),
        moved_slots: destination.moved_slots,
        back_offs: destination.back_offs,
    }
}
