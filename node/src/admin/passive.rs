//! Passive steering in the API: changes to its settings, and its part in explaining a flow.

use std::net::SocketAddr;

use ipnet::IpNet;
use serde::Deserialize;
use tango_consensus::state::State;
use tango_passive::Mode;
use tango_passive::control::Record;
use tango_passive::kernel::slot_of;
use tango_proto::admin::{ChangePassiveRequest, Explanation, PassiveStatus};
use tonic::Status;

use super::edits::{optional_word, word};
use super::explain::Flow;
use crate::config::{Destination, Passive, Settings};
use crate::passive::documents;

pub(super) fn change(mut settings: Settings, request: &ChangePassiveRequest) -> Result<Settings, Status> {
    if settings.passive.is_none() && request.add.is_empty() {
        return Err(Status::failed_precondition(
            "passive steering is off: `tango passive add PREFIX` turns it on",
        ));
    }
    let passive =
        settings.passive.get_or_insert_with(|| Passive { mode: Mode::Report, ..Passive::default() });
    passive.mode = optional_word("mode", request.mode.as_ref())?.unwrap_or(passive.mode);
    for prefix in &request.remove {
        let prefix: IpNet = word("prefix", prefix)?;
        let at = passive.destinations.iter().position(|listed| listed.prefix == prefix);
        let unknown =
            || Status::not_found(format!("{prefix} is not a destination: `tango passive show` lists them"));
        passive.destinations.remove(at.ok_or_else(unknown)?);
    }
    for added in &request.add {
        let added = Destination {
            prefix: word("prefix", &added.prefix)?,
            demand: optional_word("demand", added.demand.as_ref())?,
            max_delay: optional_word("max_delay", added.max_delay.as_ref())?,
            max_loss: optional_word("max_loss", added.max_loss.as_ref())?,
            max_next_hops: optional_word("max_next_hops", added.max_next_hops)?,
        };
        match passive.destinations.iter_mut().find(|listed| listed.prefix == added.prefix) {
            Some(listed) => *listed = added,
            None => passive.destinations.push(added),
        }
    }
    Ok(settings)
}

/// `None` for a flow that passive steering has nothing to do with.
pub(super) fn explain(
    settings: &Settings,
    state: &State,
    status: Option<&PassiveStatus>,
    flow: &Flow,
) -> Option<Explanation> {
    let (passive, address) = (settings.passive.as_ref()?, flow.destination);
    let prefixes = passive.destinations.iter().map(|destination| destination.prefix);
    let prefix = prefixes.filter(|prefix| prefix.contains(&address)).max_by_key(IpNet::prefix_len)?;
    let spared =
        status.into_iter().flat_map(|status| &status.spared).filter_map(|network| network.parse().ok());
    if spared.chain(settings.unsteered()).any(|own: IpNet| own.contains(&address) && prefix.contains(&own)) {
        return None;
    }
    let listed = status
        .into_iter()
        .flat_map(|status| &status.destinations)
        .find(|each| each.prefix == prefix.to_string());
    let next_hops = listed.map_or(&[][..], |listed| &listed.next_hops);
    let shares: Vec<_> = next_hops.iter().map(|each| format!("{} to {}", each.slots, each.address)).collect();
    let (verdict, fate) = match passive.mode {
        _ if listed.is_some() && next_hops.is_empty() => {
            ("plain", "BGP has no route to it, so the host's own routes carry it.".into())
        }
        Mode::Report => {
            ("plain", "In report mode, the host's own routes carry all but any probing slots.".into())
        }
        Mode::Steer => {
            let unsure = || {
                format!("Its slots go {}. The source, protocol and ports decide the slot.", shares.join(", "))
            };
            ("steered", slot(state, prefix, flow).unwrap_or_else(unsure))
        }
    };
    let reasons = vec![format!("{address} is in {prefix}, a destination of passive steering."), fate];
    Some(Explanation { verdict: verdict.into(), reasons, ..Explanation::default() })
}

fn slot(state: &State, prefix: IpNet, flow: &Flow) -> Option<String> {
    let (record, protocol) =
        (Record::deserialize(&**documents::record(state, prefix)?).ok()?, flow.protocol?);
    let ports = if protocol.has_ports() { flow.source_port.zip(flow.port)? } else { (0, 0) };
    let (source, destination) =
        (SocketAddr::new(flow.source?, ports.0), SocketAddr::new(flow.destination, ports.1));
    let slots = record.slots.next_hops();
    let slot = slot_of(documents::key(state)?, protocol.0, source, destination, slots.len());
    Some(format!("The flow is in slot {slot}, whose next hop is {}.", slots.get(slot)?))
}
