//! The calls that add and remove tenants, and that write a router's config.

use std::collections::BTreeMap;
use std::time::Duration;

use tango_consensus::state::State;
use tango_proto::admin::{AddTenantRequest, GetTenantConfigRequest, TenantConfig};
use tango_tenancy::{Seat, bird};
use tonic::Status;

use super::Admin;
use super::change::in_force;
use super::edits::{optional_word, word};
use crate::config::spelling::{Asn, Word};
use crate::config::{Settings, Tenant, suggest};

/// For every gateway to say from which address it will connect to a new tenant.
const PATIENCE: Duration = Duration::from_secs(10);

fn words<T: Word>(field: &str, texts: &[impl ToString]) -> Result<Vec<T>, Status> {
    texts.iter().map(|text| word(field, &text.to_string())).collect()
}

pub(super) fn add(mut settings: Settings, request: &AddTenantRequest) -> Result<Settings, Status> {
    let mut tenant = Tenant {
        name: request.name.trim().into(),
        asn: word::<Asn>("asn", &request.asn)?.0,
        addresses: words("addresses", &request.addresses)?,
        prefixes: words("prefixes", &request.prefixes)?,
        interface: optional_word("interface", request.interface.as_ref())?,
        next_hops: words("next_hops", &request.next_hops)?,
        upstreams: words("upstreams", &request.upstreams)?,
        borrow: words("borrow", &request.borrow)?,
        rate: optional_word("rate", request.rate.as_ref())?,
        max_poisoned: word("max_poisoned", &request.max_poisoned.to_string())?,
        max_communities: word("max_communities", &request.max_communities.to_string())?,
        attributes: words("attributes", &request.attributes)?,
        transit: words("transit", &request.transit)?,
    };
    if tenant.next_hops.is_empty() {
        let on_link = tenant.addresses.iter().filter(|&&address| settings.peer_behind(address).is_none());
        let beside = settings
            .tenants
            .iter()
            .filter(|other| other.interface == tenant.interface)
            .flat_map(|other| &other.next_hops);
        let shared = on_link
            .filter_map(|address| beside.clone().find(|range| range.addr().is_ipv4() == address.is_ipv4()));
        tenant.next_hops = shared.copied().collect();
    }
    match find(&settings, &tenant.name) {
        Ok(at) => settings.tenants[at] = tenant,
        Err(_) => settings.tenants.push(tenant),
    }
    Ok(settings)
}

pub(super) fn remove(mut settings: Settings, name: &str) -> Result<Settings, Status> {
    settings.tenants.remove(find(&settings, name)?);
    Ok(settings)
}

fn find(settings: &Settings, name: &str) -> Result<usize, Status> {
    let names: Vec<_> = settings.tenants.iter().map(|tenant| tenant.name.as_str()).collect();
    let remedy =
        || if names.is_empty() { "`tango tenant add` adds one".into() } else { suggest(name, &names) };
    names
        .iter()
        .position(|known| *known == name)
        .ok_or_else(|| Status::not_found(format!("there is no tenant {name:?}: {}", remedy())))
}

impl Admin {
    pub(super) async fn tenant_config(
        &self,
        request: GetTenantConfigRequest,
    ) -> Result<TenantConfig, Status> {
        let GetTenantConfigRequest { name, prefer, sessions_only } = request;
        let mut states = self.wiring.cluster.state();
        let settings = in_force(&states.borrow())?;
        find(&settings, &name)?;
        let setup = settings.tenancy();
        if setup.tenants.get(&name).is_some_and(|tenant| matches!(tenant.seat, Seat::Edge { .. })) {
            return Ok(TenantConfig::default());
        }

        let members: Vec<_> = self.members().into_iter().filter(|member| member.role != "witness").collect();
        let known = |state: &State| -> BTreeMap<_, _> {
            let address = |gateway: &String| {
                Some((gateway.clone(), *crate::tenancy::addresses(state, gateway).get(&name)?))
            };
            members.iter().filter_map(|member| address(&member.name)).collect()
        };
        let all_heard = states.wait_for(|state| {
            let known = known(state);
            members.iter().all(|member| member.state != "up" || known.contains_key(&member.name))
        });
        drop(tokio::time::timeout(PATIENCE, all_heard).await);
        let gateways = known(&states.borrow());
        let absent = members.iter().filter(|member| !gateways.contains_key(&member.name)).map(|member| {
            format!("{} has no address towards the tenant, and is left out: see its `tango status`, then run `tango tenant config`", member.name)
        });
        let exits = self.tenancy.view.borrow().status.as_ref().map(|status| status.exits.clone());
        let unknown = prefer.filter(|&id| id != 0 && !exits.iter().flatten().any(|exit| exit.id == id));
        let unknown = unknown.map(|id| format!("there is no exit {id} at present: see `tango exits`"));
        let request = bird::Request {
            edge: &settings.edge.name,
            tenant: &name,
            gateways: &gateways,
            prefer,
            sessions_only,
        };
        Ok(TenantConfig {
            warnings: absent.chain(unknown).collect(),
            bird: bird::config(&setup, &request).unwrap_or_default(),
        })
    }
}
