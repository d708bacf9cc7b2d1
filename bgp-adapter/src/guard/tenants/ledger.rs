//! What the edge announces for its tenants, and each prefix's budget. It is replicated.

use std::collections::BTreeMap;
use std::time::Duration;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::{Budget, Export, Grant, Offer, Refusal, Rules};
use crate::{Asn, guard};

/// Of one tenant, counting those withdrawn within the day. Each has a budget, so this bounds their sum.
pub const MOST_PREFIXES: usize = 64;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Ledger {
    /// As the [edge's own](guard::Ledger), it runs only while an active vouches for it.
    clock: Duration,
    accounts: BTreeMap<IpNet, Account>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
struct Account {
    tenant: String,
    claim: Claim,
    budget: Budget,
}

/// What a tenant wants announced for one prefix. The default is nothing.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Claim {
    pub offers: Vec<Offer>,
    /// More copies of the edge's AS, for the latency to the tenant.
    pub extra: u8,
}

/// What may leave the edge, with its tenant's name. `None` means that the prefix must not be announced.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Approved {
    asn: Asn,
    routes: BTreeMap<IpNet, Option<(String, Export)>>,
}

impl Approved {
    pub fn asn(&self) -> Asn {
        self.asn
    }

    pub fn routes(&self) -> &BTreeMap<IpNet, Option<(String, Export)>> {
        &self.routes
    }

    /// The same prefixes, all withdrawn.
    pub fn withdrawn(mut self) -> Self {
        self.routes.values_mut().for_each(|route| *route = None);
        self
    }
}

impl Ledger {
    pub fn clock(&self) -> Duration {
        self.clock
    }

    /// Adds time that the caller measured on a monotonic clock.
    pub fn advance(&mut self, elapsed: Duration) {
        self.clock = self.clock.saturating_add(elapsed);
        self.accounts.retain(|_, account| {
            account.budget.expire(self.clock);
            account.budget.spent() > 0 || !account.claim.offers.is_empty()
        });
    }

    /// Whether any budget is waiting for the clock.
    pub fn has_charges(&self) -> bool {
        self.accounts.values().any(|account| account.budget.spent() > 0)
    }

    /// Withdraws what belongs to tenants that are gone.
    pub fn follow(&mut self, rules: &Rules) {
        self.withdraw(|_, tenant| !rules.tenants.contains_key(tenant));
    }

    /// Makes `claims` all that the tenant announces, as far as they pass. A change that the budget refuses
    /// leaves the earlier announcement standing. A withdrawal is never refused.
    pub fn settle(
        &mut self,
        rules: &Rules,
        tenant: &str,
        claims: BTreeMap<IpNet, Claim>,
    ) -> Vec<(IpNet, Refusal)> {
        let Some(grant) = rules.tenants.get(tenant) else { return Vec::new() };
        let (mut refusals, mut passed) = (Vec::new(), BTreeMap::new());
        for (prefix, claim) in claims {
            let claim = claim.vetted(&rules.edge, grant, prefix, |refusal| refusals.push((prefix, refusal)));
            passed.extend(claim.map(|(claim, _)| (prefix, claim)));
        }
        self.withdraw(|prefix, holder| holder == tenant && !passed.contains_key(&prefix));
        for (prefix, claim) in passed {
            refusals.extend(
                self.announce(&rules.edge, tenant, prefix, claim).err().map(|refusal| (prefix, refusal)),
            );
        }
        refusals
    }

    /// Checks everything again, so that tightening a grant withdraws what breaks it, on every gateway.
    pub fn approved(&self, rules: &Rules) -> Approved {
        let export = |prefix, Account { tenant, claim, .. }: &Account| {
            let (_, export) = claim.clone().vetted(&rules.edge, rules.tenants.get(tenant)?, prefix, drop)?;
            Some((tenant.clone(), export))
        };
        let routes = self.accounts.iter().map(|(&prefix, account)| (prefix, export(prefix, account)));
        Approved { asn: rules.edge.asn, routes: routes.collect() }
    }

    fn announce(
        &mut self,
        edge: &guard::Rules,
        tenant: &str,
        prefix: IpNet,
        claim: Claim,
    ) -> Result<(), Refusal> {
        match self.accounts.get(&prefix) {
            Some(account) if account.tenant == tenant && account.claim == claim => return Ok(()),
            // It leaves room for its withdrawal.
            Some(account) if account.budget.spent() + 2 > edge.limits.daily_changes => {
                return Err(guard::Refusal::OverBudget(edge.limits.daily_changes).into());
            }
            None if self.accounts.values().filter(|account| account.tenant == tenant).count()
                >= MOST_PREFIXES =>
            {
                return Err(Refusal::TooManyPrefixes(MOST_PREFIXES));
            }
            _ => {}
        }
        let account = self.accounts.entry(prefix).or_default();
        (account.tenant, account.claim) = (tenant.into(), claim);
        account.budget.charge(self.clock);
        Ok(())
    }

    fn withdraw(&mut self, is_gone: impl Fn(IpNet, &str) -> bool) {
        for (&prefix, account) in &mut self.accounts {
            if !account.claim.offers.is_empty() && is_gone(prefix, &account.tenant) {
                account.claim = Claim::default();
                account.budget.charge(self.clock);
            }
        }
    }
}

impl Claim {
    /// The offers that pass and are for some exit, if there are any and they go together.
    fn vetted(
        mut self,
        edge: &guard::Rules,
        grant: &Grant,
        prefix: IpNet,
        mut refuse: impl FnMut(Refusal),
    ) -> Option<(Self, Export)> {
        self.offers.retain(|offer| grant.check(edge, prefix, &offer.route).map_err(&mut refuse).is_ok());
        let mut taken = std::collections::BTreeSet::new();
        self.offers.retain_mut(|offer| {
            offer.exits.retain(|&exit| taken.insert(exit));
            !offer.exits.is_empty()
        });
        let export = Export::compose(edge.asn, grant.asn, &self.offers, self.extra);
        if export.is_none() && !self.offers.is_empty() {
            refuse(Refusal::Conflict);
        }
        Some((self, export?))
    }
}
