//! The statements that give each neighbour its own variant of a tenant's route.
//!
//! They go into an empty policy that gobgpd's config file defines and assigns. An assignment made over the API
//! would name a policy that the next reload drops, and gobgpd would then drop the whole assignment.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use ipnet::IpNet;
use tango_proto::gobgp::{self as api, DefinedType, community_action};

use super::{Error, GoBgp};
use crate::Community;
use crate::guard::tenants::Variant;

const HOOK: &str = "tango";

/// A large community that a route carries inside GoBGP, and that its statements match and remove.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Tag(pub(super) Community);

pub(super) type Treatment<'a> = BTreeMap<IpAddr, &'a Variant>;

impl Tag {
    /// Of its set. Each of its statements has this, a slash and a number.
    pub(super) fn name(self) -> String {
        format!("{HOOK}-{}", self.0)
    }

    fn statements(self, treatment: &Treatment) -> Vec<api::Statement> {
        let mut steps = Vec::new();
        for (&neighbour, Variant { head, communities }) in treatment {
            for run in head.chunk_by(|a, b| a == b).rev() {
                let as_prepend = Some(api::AsPrependAction { asn: run[0], repeat: run.len() as u32 });
                steps.push((Some(neighbour), api::Actions { as_prepend, ..Default::default() }));
            }
            let [community, large_community] = [false, true].map(|large| {
                let kind =
                    communities.iter().filter(|community| matches!(community, Community::Large(..)) == large);
                let communities = kind.map(Community::to_string).collect();
                Some(api::CommunityAction { r#type: community_action::Type::Replace.into(), communities })
            });
            steps.push((Some(neighbour), api::Actions { community, large_community, ..Default::default() }));
        }
        // Whatever has lost the tag by now goes on to the operator's policies, which have the last word.
        steps.push((
            None,
            api::Actions { route_action: api::RouteAction::Reject.into(), ..Default::default() },
        ));
        let statement = |(number, (neighbour, actions)): (usize, (Option<IpAddr>, _))| api::Statement {
            name: format!("{}/{number}", self.name()),
            conditions: Some(api::Conditions {
                neighbor_set: neighbour.map(|address| api::MatchSet { name: neighbour_set(address) }),
                large_community_set: Some(api::MatchSet { name: self.name() }),
            }),
            actions: Some(actions),
        };
        steps.into_iter().enumerate().map(statement).collect()
    }
}

fn neighbour_set(address: IpAddr) -> String {
    format!("{HOOK}-to-{address}")
}

impl GoBgp {
    /// The names of Tango's statements, by the name of their tag.
    pub(super) async fn hooked(&self) -> Result<BTreeMap<String, Vec<String>>, Error> {
        let direction = api::PolicyDirection::Export.into();
        let request = api::ListPolicyAssignmentRequest { name: "global".into(), direction };
        let listed =
            async { self.client.clone().list_policy_assignment(request).await?.into_inner().message().await };
        let assignment =
            self.call("list its export policies", listed).await?.and_then(|reply| reply.assignment);
        // A policy ahead of it could accept a route as it is, for every neighbour.
        let first = assignment.and_then(|held| held.policies.into_iter().next());
        let hook = first.filter(|policy| policy.name == HOOK);
        let mut hooked = BTreeMap::<_, Vec<_>>::new();
        for api::Statement { name, .. } in hook.ok_or(Error::NoHook)?.statements {
            if let Some((tag, _)) = name.split_once('/').filter(|(tag, _)| tag.starts_with(HOOK)) {
                hooked.entry(tag.to_owned()).or_default().push(name);
            }
        }
        Ok(hooked)
    }

    pub(super) async fn hook(&self, tag: Tag, treatment: &Treatment<'_>) -> Result<(), Error> {
        let neighbours =
            treatment.keys().map(|&address| (neighbour_set(address), IpNet::from(address).to_string()));
        self.define(DefinedType::Neighbor, neighbours).await?;
        self.define(DefinedType::LargeCommunity, [(tag.name(), tag.0.to_string())]).await?;
        let statements = tag.statements(treatment);
        let names: Vec<_> = statements.iter().map(|statement| statement.name.clone()).collect();
        let request = api::AddPolicyRequest { policy: Some(api::Policy { name: HOOK.into(), statements }) };
        let added = self.call("extend its export policy", self.client.clone().add_policy(request)).await;
        if added.is_err() {
            // An interrupted removal leaves statements whose names are then taken.
            self.forget(names).await;
        }
        added.map(drop)
    }

    pub(super) async fn unhook(&self, tag: String, names: Vec<String>) -> Result<(), Error> {
        let statements =
            names.iter().cloned().map(|name| api::Statement { name, ..Default::default() }).collect();
        let request =
            api::DeletePolicyRequest { policy: Some(api::Policy { name: HOOK.into(), statements }) };
        self.call("shorten its export policy", self.client.clone().delete_policy(request)).await?;
        self.forget(names).await;
        let set =
            api::DefinedSet { defined_type: DefinedType::LargeCommunity.into(), name: tag, list: Vec::new() };
        let request = api::DeleteDefinedSetRequest { defined_set: Some(set), all: true };
        self.call("delete a set", self.client.clone().delete_defined_set(request)).await.map(drop)
    }

    /// GoBGP keeps a statement that a policy still has.
    async fn forget(&self, names: Vec<String>) {
        for name in names {
            let statement = Some(api::Statement { name, ..Default::default() });
            let request = api::DeleteStatementRequest { statement, all: true };
            let _ = self.call("delete a statement", self.client.clone().delete_statement(request)).await;
        }
    }

    /// Adds the sets that are missing, each of one member.
    async fn define(
        &self,
        kind: DefinedType,
        sets: impl IntoIterator<Item = (String, String)>,
    ) -> Result<(), Error> {
        self.call("define a set", async {
            let (mut client, defined_type) = (self.client.clone(), kind.into());
            let mut listed =
                client.list_defined_set(api::ListDefinedSetRequest { defined_type }).await?.into_inner();
            let mut present = BTreeSet::new();
            while let Some(api::ListDefinedSetResponse { defined_set }) = listed.message().await? {
                present.extend(defined_set.map(|set| set.name));
            }
            for (name, member) in
                sets.into_iter().filter(|(name, _)| !present.contains(name)).collect::<Vec<_>>()
            {
                let defined_set = Some(api::DefinedSet { defined_type, name, list: vec![member] });
                client.add_defined_set(api::AddDefinedSetRequest { defined_set }).await?;
            }
            Ok(())
        })
        .await
    }
}
