//! Which of BGP's routes to a destination may carry its traffic.

use std::cmp::Reverse;
use std::net::IpAddr;

use crate::kernel::MOST_NEXT_HOPS;

/// One neighbour's most specific route that covers the whole destination.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route {
    pub next_hop: IpAddr,
    pub prefix_length: u8,
    pub local_preference: u32,
    pub as_path_length: usize,
    pub origin: u32,
    pub med: u32,
    pub neighbour_as: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Eligible {
    /// Those between which BGP would only break a tie.
    Equal,
    /// Those of the highest local preference, however long their AS paths.
    LocalPreference,
    Any,
}

/// The next hops, starting with the one that BGP prefers.
pub fn next_hops(mut routes: Vec<Route>, eligible: Eligible) -> Vec<IpAddr> {
    let policy = |route: &Route| Reverse((route.prefix_length, route.local_preference));
    let rank = |route: &Route| (policy(route), route.as_path_length, route.origin);
    routes.sort_by_key(|route| (rank(route), route.neighbour_as, route.med, route.next_hop));
    let Some(best) = routes.first() else { return Vec::new() };
    // MEDs compare only between routes from one AS.
    let outbid = |route: &Route| {
        let mut rivals = routes.iter().filter(|other| other.neighbour_as == route.neighbour_as);
        rivals.any(|other| rank(other) == rank(route) && other.med < route.med)
    };
    let mut chosen = Vec::new();
    for route in &routes {
        let allowed = match eligible {
            Eligible::Equal => rank(route) == rank(best) && !outbid(route),
            Eligible::LocalPreference => policy(route) == policy(best),
            Eligible::Any => true,
        };
        if allowed && !chosen.contains(&route.next_hop) && chosen.len() < MOST_NEXT_HOPS {
            chosen.push(route.next_hop);
        }
    }
    chosen
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_ties_are_broken_unless_more_is_allowed() {
        let hop = |last| IpAddr::from([192, 0, 2, last]);
        let route = |last| Route {
            next_hop: hop(last),
            prefix_length: 24,
            local_preference: 100,
            as_path_length: 2,
            origin: 0,
            med: 0,
            neighbour_as: last.into(),
        };
        let routes = vec![
            Route { prefix_length: 0, ..route(1) },
            Route { local_preference: 90, as_path_length: 1, ..route(2) },
            Route { as_path_length: 3, ..route(3) },
            Route { origin: 2, ..route(4) },
            Route { med: 10, neighbour_as: 7, ..route(5) },
            Route { med: 50, ..route(6) },
            route(7),
            Route { neighbour_as: 8, ..route(7) },
        ];
        assert_eq!(next_hops(routes.clone(), Eligible::Equal), [6, 7].map(hop));
        assert_eq!(next_hops(routes.clone(), Eligible::LocalPreference), [6, 7, 5, 4, 3].map(hop));
        assert_eq!(next_hops(routes, Eligible::Any), [6, 7, 5, 4, 3, 2, 1].map(hop));
        assert!(next_hops(Vec::new(), Eligible::Any).is_empty());
    }
}
