//! What the checker found, and how much it had to go on.

use std::fmt;
use std::time::Duration;

use crate::history::{Gateway, Site};

const EXAMPLES: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Invariant {
    OnceOnly,
    ForwardOnly,
    SkipIsNotLoss,
    RoutesSurvive,
    OnlyPeersGetIn,
    BgpStaysStill,
    NoWallClock,
}

impl Invariant {
    pub const ALL: [Self; 7] = [
        Self::OnceOnly,
        Self::ForwardOnly,
        Self::SkipIsNotLoss,
        Self::RoutesSurvive,
        Self::OnlyPeersGetIn,
        Self::BgpStaysStill,
        Self::NoWallClock,
    ];

    /// Its name, and what its evidence is counted in.
    fn words(self) -> (&'static str, &'static str) {
        match self {
            Self::OnceOnly => ("once only", "packets"),
            Self::ForwardOnly => ("forward only", "tenures"),
            Self::SkipIsNotLoss => ("a skip is not a loss", "skips, moves and route updates"),
            Self::RoutesSurvive => ("routes survive", "tenures that inherited a path"),
            Self::OnlyPeersGetIn => ("only peers get in", "deliveries"),
            Self::BgpStaysStill => ("BGP stays still", "readings of routers"),
            Self::NoWallClock => ("no wall clock", "timestamps"),
        }
    }
}

impl fmt::Display for Invariant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.words().0)
    }
}

#[derive(Clone, Debug)]
pub struct Finding {
    pub invariant: Invariant,
    pub judged: u64,
    pub violations: u64,
    /// The first few.
    pub examples: Vec<String>,
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.judged, self.invariant.words().1)?;
        if self.violations > 0 {
            write!(f, "; broken {} times: {}", self.violations, self.examples.join("; "))?;
        }
        Ok(())
    }
}

#[derive(Debug)]
pub struct Verdict {
    pub findings: [Finding; 7],
    /// How often a new tenure came from another gateway, or another run of its daemon, than the last.
    pub takeovers: u64,
    pub(super) sites: [Site; 2],
    /// The time and the step of the event being judged.
    pub(super) now: Duration,
    pub(super) step: String,
    pub(super) clock_changed: bool,
    start: Option<Duration>,
}

impl Verdict {
    pub(super) fn new(sites: [Site; 2]) -> Self {
        let empty = |invariant| Finding { invariant, judged: 0, violations: 0, examples: Vec::new() };
        Self {
            findings: Invariant::ALL.map(empty),
            takeovers: 0,
            sites,
            now: Duration::ZERO,
            step: String::new(),
            clock_changed: false,
            start: None,
        }
    }

    pub fn finding(&self, invariant: Invariant) -> &Finding {
        &self.findings[invariant as usize]
    }

    pub fn violated(&self) -> Vec<Invariant> {
        self.findings
            .iter()
            .filter(|finding| finding.violations > 0)
            .map(|finding| finding.invariant)
            .collect()
    }

    pub(super) fn advance(&mut self, now: Duration) {
        self.start.get_or_insert(now);
        self.now = now;
    }

    pub(super) fn since(&self, then: Duration) -> Duration {
        self.now.saturating_sub(then)
    }

    pub(super) fn name(&self, gateway: Gateway) -> String {
        format!("{}{}", self.sites[gateway.edge].name, gateway.number)
    }

    pub(super) fn judged(&mut self, invariant: Invariant) {
        self.findings[invariant as usize].judged += 1;
    }

    pub(super) fn broken(&mut self, invariant: Invariant, what: String) {
        let seconds = self.since(self.start.unwrap_or_default()).as_secs_f64();
        let finding = &mut self.findings[invariant as usize];
        finding.violations += 1;
        if finding.examples.len() < EXAMPLES {
            finding.examples.push(format!("at {seconds:.3} s, in \"{}\", {what}", self.step));
        }
    }
}
