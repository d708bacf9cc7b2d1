//! What each call that changes the settings does to them. The results are validated elsewhere.

use tango_proto::admin::{self as api, AcceptPeerRequest, PinRequest};
use tango_wire::PathId;
use tonic::Status;

use crate::config::spelling::{self, Word};
use crate::config::{Invitation, Peer, Settings, StaticPath, suggest};

/// Reads a request's field as the config file would.
pub(super) fn word<T: Word>(field: &str, text: &str) -> Result<T, Status> {
    spelling::parse(text).map_err(|cause| Status::invalid_argument(format!("{field}: {cause}")))
}

pub(super) fn optional_word<T: Word>(field: &str, text: Option<impl ToString>) -> Result<Option<T>, Status> {
    text.map(|text| word(field, &text.to_string())).transpose()
}

pub(super) fn find_peer(settings: &Settings, name: &str) -> Result<usize, Status> {
    let names: Vec<_> = settings.peers.iter().map(|peer| peer.name.as_str()).collect();
    let unknown = || Status::not_found(format!("there is no peer {name:?}: {}", suggest(name, &names)));
    names.iter().position(|known| *known == name).ok_or_else(unknown)
}

pub(super) fn accept_peer(mut settings: Settings, request: &AcceptPeerRequest) -> Result<Settings, Status> {
    let invitation = request.invitation.parse::<Invitation>();
    let invited = invitation.map_err(|error| Status::invalid_argument(error.to_string()))?.into_peer();
    let name = request.name.as_deref().unwrap_or(&invited.name).trim().to_owned();
    let at = settings.peers.iter().position(|peer| peer.name == name).unwrap_or_else(|| {
        settings.peers.push(Peer { name: name.clone(), ..invited.clone() });
        settings.peers.len() - 1
    });
    let peer = &mut settings.peers[at];
    if !peer.public_keys().any(|key| key == invited.public_key) {
        let remedy = "remove it first, or give this one another name with --name";
        return Err(Status::already_exists(format!("peer {name:?} exists with another key: {remedy}")));
    }
    (peer.prefixes, peer.endpoints, peer.port) = (invited.prefixes, invited.endpoints, invited.port);
    peer.signing = optional_word("signing", request.signing.as_ref())?.unwrap_or(peer.signing);
    peer.book_slot = optional_word("book_slot", request.book_slot.as_ref())?.unwrap_or(peer.book_slot);
    if let Some(file) = &request.preshared_key_file {
        peer.preshared_key_file = Some(file.into());
    }
    if !request.paths.is_empty() {
        peer.paths = request.paths.iter().map(static_path).collect::<Result<_, _>>()?;
    }
    Ok(settings)
}

fn static_path(path: &api::StaticPath) -> Result<StaticPath, Status> {
    Ok(StaticPath {
        local: word("local", &path.local)?,
        remote: word("remote", &path.remote)?,
        via: optional_word("via", path.via.as_ref())?,
    })
}

pub(super) fn remove_peer(mut settings: Settings, name: &str) -> Result<Settings, Status> {
    settings.forget_tenancy(name);
    settings.peers.remove(find_peer(&settings, name)?);
    settings.forget_waypoint(name);
    // An empty list means every peer, so a class that loses its last one must go.
    settings.classes.retain_mut(|class| {
        let for_all = class.peers.is_empty();
        class.peers.retain(|peer| peer != name);
        for_all || !class.peers.is_empty()
    });
    Ok(settings)
}

/// `paths` are those that the edge has towards the peer.
pub(super) fn pin(
    mut settings: Settings,
    request: &PinRequest,
    paths: &[PathId],
) -> Result<Settings, Status> {
    let at = find_peer(&settings, &request.peer)?;
    let (peer, class) = (&request.peer, &request.class_name);
    let classes = settings.classes_for(peer);
    let names: Vec<_> = classes.iter().map(|(_, class)| class.name.as_str()).collect();
    if !names.contains(&class.as_str()) {
        return Err(Status::not_found(format!(
            "no class {class:?} is sent towards {peer}: {}",
            suggest(class, &names)
        )));
    }
    let peer = &mut settings.peers[at];
    match optional_word::<PathId>("path", request.path)? {
        Some(path) if path.index() > peer.paths.len() && !paths.contains(&path) => {
            return Err(Status::not_found(format!(
                "there is no path {path} to {}: `tango status` lists them",
                peer.name
            )));
        }
        Some(path) => peer.pins.insert(class.clone(), path),
        None => peer.pins.remove(class),
    };
    Ok(settings)
}

pub(super) fn describe_peer(peer: &Peer) -> api::Peer {
    let path = |path: &StaticPath| api::StaticPath {
        local: path.local.to_string(),
        remote: path.remote.to_string(),
        via: path.via.map(|via| via.to_string()),
    };
    api::Peer {
        name: peer.name.clone(),
        public_key: peer.public_key.to_string(),
        prefixes: peer.prefixes.iter().map(ToString::to_string).collect(),
        endpoints: peer.endpoints.iter().map(ToString::to_string).collect(),
        port: peer.port.into(),
        signing: peer.signing.to_string(),
        book_slot: peer.book_slot.to_string(),
        paths: peer.paths.iter().map(path).collect(),
    }
}
