//! Who is calling, and what they may do.

use std::sync::Arc;

use tango_consensus::certs::bears_name;
use tonic::transport::server::UdsConnectInfo;
use tonic::{Request, Status};

use crate::config;

#[derive(Clone)]
struct Caller {
    name: String,
    may_write: bool,
}

/// Someone who may change things. Every change takes one, so no change can skip the check.
#[derive(Clone)]
pub(super) struct Author(pub(super) String);

impl Author {
    pub(super) fn of<T>(request: Request<T>) -> Result<(Self, T), Status> {
        match request.extensions().get::<Caller>() {
            Some(Caller { name, may_write: true }) => Ok((Self(name.clone()), request.into_inner())),
            Some(Caller { name, .. }) => {
                tracing::warn!(target: "audit", author = name, "refused a change from a read-only client");
                Err(Status::permission_denied(format!(
                    "{name} may only read: list it under `admins` in [admin]"
                )))
            }
            None => Err(Status::unauthenticated("the caller is unknown")),
        }
    }
}

/// The socket's mode has already decided who gets here.
pub(super) fn admit_local(mut request: Request<()>) -> Result<Request<()>, Status> {
    let user = request.extensions().get::<UdsConnectInfo>().and_then(|connection| connection.peer_cred);
    let name = user.map_or("a local user".into(), |user| format!("uid {}", user.uid()));
    request.extensions_mut().insert(Caller { name, may_write: true });
    Ok(request)
}

/// TLS has already verified the certificate; its name decides the role.
pub(super) fn admit_remote(
    roles: &Arc<config::Admin>,
    mut request: Request<()>,
) -> Result<Request<()>, Status> {
    let chain = request.peer_certs();
    let certificate = chain.as_ref().and_then(|chain| chain.first());
    let certificate = certificate.ok_or_else(|| Status::unauthenticated("the client sent no certificate"))?;
    let listed = |names: &[String], may_write| {
        let name = names.iter().find(|name| bears_name(certificate, name))?;
        Some(Caller { name: format!("certificate {name}"), may_write })
    };
    let caller = listed(&roles.admins, true).or_else(|| listed(&roles.readers, false)).ok_or_else(|| {
        Status::permission_denied(
            "the certificate has no role: list its name under `admins` or `readers` in [admin]",
        )
    })?;
    request.extensions_mut().insert(caller);
    Ok(request)
}
