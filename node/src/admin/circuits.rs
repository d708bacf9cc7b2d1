//! What the calls that reserve, chain and release circuits do to the settings.

use tango_proto::admin::{ChainCircuitRequest, ReserveCircuitRequest};
use tonic::Status;

use super::edits::optional_word;
use crate::config::{Circuit, Settings, suggest};

pub(super) fn reserve(mut settings: Settings, request: &ReserveCircuitRequest) -> Result<Settings, Status> {
    let trimmed = |name: &String| name.trim().to_owned();
    let circuit = Circuit {
        name: trimmed(&request.name),
        peer: trimmed(&request.peer),
        via: request.via.iter().map(trimmed).collect(),
        ingress: optional_word("ingress", request.ingress.as_ref())?,
    };
    if !settings.circuits.contains(&circuit) {
        settings.circuits.push(circuit);
    }
    Ok(settings)
}

pub(super) fn chain(mut settings: Settings, request: &ChainCircuitRequest) -> Result<Settings, Status> {
    let at = find(&settings, &request.name)?;
    settings.circuits[at].via.push(request.waypoint.trim().into());
    Ok(settings)
}

pub(super) fn release(mut settings: Settings, name: &str) -> Result<Settings, Status> {
    settings.circuits.remove(find(&settings, name)?);
    Ok(settings)
}

fn find(settings: &Settings, name: &str) -> Result<usize, Status> {
    let names: Vec<_> = settings.circuits.iter().map(|circuit| circuit.name.as_str()).collect();
    names.iter().position(|known| *known == name).ok_or_else(|| {
        let remedy = match &names[..] {
            _ if name.starts_with(Circuit::AUTOMATIC) => {
                "its peer's auto_circuits governs an automatic one".into()
            }
            [] => "`tango circuit reserve` makes one".into(),
            names => suggest(name, names),
        };
        Status::not_found(format!("the settings have no circuit {name:?}: {remedy}"))
    })
}
