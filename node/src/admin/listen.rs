//! The API's two listeners: a Unix socket that only its owner can use, and mutual TLS.

use std::fs;
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail};
use futures::StreamExt;
use nix::sys::stat::{Mode, fchmod};
use socket2::{Domain, SockAddr, Socket, Type};
use tango_proto::admin::admin_server::{AdminServer, SERVICE_NAME};
use tokio::net::{TcpListener, UnixListener};
use tokio::task::JoinSet;
use tokio_stream::wrappers::{TcpListenerStream, UnixListenerStream};
use tonic::service::interceptor::InterceptedService;
use tonic::service::{Interceptor, Routes};
use tonic::transport::{Certificate, Identity, Server, ServerTlsConfig};
use tonic_health::ServingStatus;
use tonic_health::server::{HealthReporter, HealthService};

use super::{Admin, caller};
use crate::config::TlsFiles;
use crate::daemon::Wiring;

const HANDSHAKE_LIMIT: Duration = Duration::from_secs(10);
const KEEPALIVE: Duration = Duration::from_secs(30);
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// The API is served until this is dropped.
pub struct Listening {
    socket: PathBuf,
    tasks: JoinSet<()>,
}

impl Drop for Listening {
    fn drop(&mut self) {
        // The next start replaces a socket that is left behind.
        let _ = fs::remove_file(&self.socket);
    }
}

pub async fn start(admin: Admin) -> anyhow::Result<Listening> {
    let config = admin.wiring.config.clone();
    let socket = &config.gateway.socket;
    let listener =
        bind(socket).with_context(|| format!("can't listen on the admin socket {}", socket.display()))?;
    let mut listening = Listening { socket: socket.clone(), tasks: JoinSet::new() };
    let health = HealthReporter::new();
    listening.tasks.spawn(report_health(admin.wiring.clone(), health.clone()));

    let local = Server::builder().add_routes(routes(&admin, &health, caller::admit_local)?);
    let serving = local.serve_with_incoming(UnixListenerStream::new(listener).then(pause_on_error));
    listening.tasks.spawn(log_failure(serving));

    if let Some(remote) = config.admin.clone().map(Arc::new) {
        let TlsFiles { ca, cert, key } = remote.load_tls()?;
        let tls = ServerTlsConfig::new()
            .identity(Identity::from_pem(cert, key.as_bytes()))
            .client_ca_root(Certificate::from_pem(ca))
            .timeout(HANDSHAKE_LIMIT);
        let listener = TcpListener::bind(remote.listen).await;
        let listener = listener.with_context(|| format!("can't listen on {} for [admin]", remote.listen))?;
        let mut server = Server::builder().http2_keepalive_interval(Some(KEEPALIVE)).tls_config(tls)?;
        let router = server
            .add_routes(routes(&admin, &health, move |request| caller::admit_remote(&remote, request))?);
        let connections = TcpListenerStream::new(listener)
            .map(|accepted| accepted.and_then(|stream| stream.set_nodelay(true).map(|()| stream)));
        listening.tasks.spawn(log_failure(router.serve_with_incoming(connections.then(pause_on_error))));
    }
    Ok(listening)
}

fn routes(
    admin: &Admin,
    health: &HealthReporter,
    admit: impl Interceptor + Clone + Send + Sync + 'static,
) -> anyhow::Result<Routes> {
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(tango_proto::DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
            .with_service_name(SERVICE_NAME)
            .with_service_name(tonic_health::pb::health_server::SERVICE_NAME)
    };
    let health = tonic_health::pb::health_server::HealthServer::new(HealthService::from_health_reporter(
        health.clone(),
    ));
    Ok(Routes::new(InterceptedService::new(AdminServer::new(admin.clone()), admit))
        .add_service(health)
        .add_service(reflection().build_v1()?)
        .add_service(reflection().build_v1alpha()?))
}

fn bind(path: &Path) -> anyhow::Result<UnixListener> {
    match fs::symlink_metadata(path) {
        Ok(held) if !held.file_type().is_socket() => bail!("something else is there: set another `socket`"),
        Ok(_) if UnixStream::connect(path).is_ok() => {
            bail!("another daemon has it: stop that, or set another `socket`")
        }
        Ok(_) => fs::remove_file(path)?,
        Err(_) => path.parent().map_or(Ok(()), fs::create_dir_all)?,
    }
    let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
    // Linux gives the file the socket's mode, so at no moment can others connect.
    fchmod(&socket, Mode::S_IRUSR | Mode::S_IWUSR)?;
    socket.bind(&SockAddr::unix(path)?)?;
    socket.listen(128)?;
    Ok(UnixListener::from_std(socket.into())?)
}

/// Serving means that the member can commit a change.
async fn report_health(wiring: Wiring, health: HealthReporter) {
    let mut status = wiring.cluster.status();
    loop {
        let able = {
            let status = status.borrow_and_update();
            status.quorum && status.caught_up && status.fault.is_none()
        };
        for service in ["", SERVICE_NAME] {
            health
                .set_service_status(
                    service,
                    if able { ServingStatus::Serving } else { ServingStatus::NotServing },
                )
                .await;
        }
        if status.changed().await.is_err() {
            return;
        }
    }
}

/// Out of descriptors, `accept` fails at once and for as long as that lasts, which mustn't cost a core.
async fn pause_on_error<T>(accepted: std::io::Result<T>) -> std::io::Result<T> {
    if accepted.is_err() {
        tokio::time::sleep(ACCEPT_PAUSE).await;
    }
    accepted
}

async fn log_failure(serving: impl Future<Output = Result<(), tonic::transport::Error>>) {
    if let Err(error) = serving.await {
        tracing::error!("the admin API has stopped: {error}");
    }
}
