//! Finding a running daemon and connecting to its API.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::time::Duration;

use hyper_util::rt::TokioIo;
use tango_proto::admin::admin_client::AdminClient;
use tokio::net::UnixStream;
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint, Identity};

use super::failure::{Exit, Failure, Outcome, root_cause};
use crate::config::{Config, DEFAULT_FILE, DEFAULT_SOCKET, KeyFiles, Report, TlsFiles};

pub(super) type Client = AdminClient<Channel>;

/// A daemon that is frozen still accepts connections, so it is known by its unanswered pings.
const PING_INTERVAL: Duration = Duration::from_secs(1);
const PATIENCE: Duration = Duration::from_secs(5);
const LARGEST_ANSWER: usize = 256 << 20;

#[derive(clap::Args)]
#[command(next_help_heading = "Which gateway")]
pub(super) struct Daemon {
    /// Its config file [default: /etc/tango/tango.toml]
    #[arg(long, short, global = true, env = "TANGO_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    /// Its admin socket, if that isn't the config file's `socket`
    #[arg(long, global = true, env = "TANGO_SOCKET", value_name = "PATH")]
    socket: Option<PathBuf>,
    /// Its [admin] listener, in place of a socket
    #[arg(long, global = true, value_name = "HOST:PORT", requires_all = ["ca", "cert", "key"])]
    remote: Option<String>,
    /// The name in its certificate, if that isn't HOST
    #[arg(long, global = true, value_name = "NAME", requires = "remote")]
    server_name: Option<String>,
    /// The CA that signed its certificate
    #[arg(long, global = true, value_name = "FILE", requires = "remote")]
    ca: Option<PathBuf>,
    /// This client's certificate
    #[arg(long, global = true, value_name = "FILE", requires = "remote")]
    cert: Option<PathBuf>,
    /// This client's key
    #[arg(long, global = true, value_name = "FILE", requires = "remote")]
    key: Option<PathBuf>,
}

impl Daemon {
    pub(super) fn config(&self) -> &Path {
        self.config.as_deref().unwrap_or(DEFAULT_FILE.as_ref())
    }

    pub(super) async fn connect(&self) -> Outcome<Client> {
        let channel = match (&self.remote, &self.ca, &self.cert, &self.key) {
            (Some(address), Some(ca), Some(cert), Some(key)) => {
                remote(address, self.server_name.as_deref(), TlsFiles::read("", ca, cert, key)?).await?
            }
            _ => return local(&self.socket()?).await,
        };
        Ok(client(channel))
    }

    /// The config file, with `--socket` in place of its own.
    pub(super) fn load_config(&self, key_files: KeyFiles) -> Result<(Config, Report), Report> {
        let (mut config, report) = Config::load(self.config(), key_files)?;
        config.gateway.socket = self.socket.clone().unwrap_or(config.gateway.socket);
        Ok((config, report))
    }

    fn socket(&self) -> Outcome<PathBuf> {
        let named = match (&self.socket, &self.config) {
            (Some(socket), _) => Some(socket.clone()),
            (None, Some(file)) => Config::socket_of(file)?,
            // Nobody named this file, so if it is missing or private the default socket is the best guess.
            (None, None) => Config::socket_of(DEFAULT_FILE.as_ref()).unwrap_or(None),
        };
        Ok(named.unwrap_or(DEFAULT_SOCKET.into()))
    }
}

pub(super) async fn local(socket: &Path) -> Outcome<Client> {
    let stream = UnixStream::connect(socket).await.map_err(|error| {
        let (exit, remedy) = match error.kind() {
            ErrorKind::PermissionDenied => (Exit::Denied, "run this as root or as the daemon's user"),
            _ => (
                Exit::Unreachable,
                "start it with `tango run`, see `systemctl status tango`, or name its socket with --socket",
            ),
        };
        Failure::with(exit, format!("can't reach the daemon at {}: {error}: {remedy}", socket.display()))
    })?;
    let mut stream = Some(stream);
    let connector = tower::service_fn(move |_| {
        std::future::ready(
            stream.take().map(TokioIo::new).ok_or(std::io::Error::from(ErrorKind::ConnectionReset)),
        )
    });
    let connected =
        watchful(Endpoint::from_static("http://localhost")).connect_with_connector(connector).await;
    connected.map(client).map_err(|error| unreachable(&socket.display().to_string(), &error))
}

async fn remote(address: &str, name: Option<&str>, TlsFiles { ca, cert, key }: TlsFiles) -> Outcome<Channel> {
    let endpoint =
        Endpoint::from_shared(format!("https://{address}")).ok().filter(|to| to.uri().port().is_some());
    let endpoint = endpoint.ok_or_else(|| Failure::new(format!("--remote {address:?} is not HOST:PORT")))?;
    let tls = ClientTlsConfig::new()
        .ca_certificate(Certificate::from_pem(ca))
        .identity(Identity::from_pem(cert, key.as_bytes()))
        .timeout(PATIENCE);
    let tls = if let Some(name) = name { tls.domain_name(name) } else { tls };
    let endpoint = endpoint
        .tls_config(tls)
        .map_err(|error| Failure::new(format!("can't use TLS: {}", root_cause(&error))))?;
    watchful(endpoint).connect().await.map_err(|error| unreachable(address, &error))
}

fn watchful(endpoint: Endpoint) -> Endpoint {
    endpoint.connect_timeout(PATIENCE).http2_keep_alive_interval(PING_INTERVAL).keep_alive_timeout(PATIENCE)
}

fn client(channel: Channel) -> Client {
    AdminClient::new(channel).max_decoding_message_size(LARGEST_ANSWER)
}

fn unreachable(place: &str, error: &tonic::transport::Error) -> Failure {
    Failure::with(Exit::Unreachable, format!("can't reach the daemon at {place}: {}", root_cause(error)))
}
