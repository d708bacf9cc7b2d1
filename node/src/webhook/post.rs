//! One HTTP POST, on a connection of its own.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use hyper::header::{AUTHORIZATION, CONTENT_TYPE, HOST, USER_AGENT};
use hyper::{Request, StatusCode};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::task::JoinSet;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::{ClientConfig, crypto};

use crate::config::{Problem, Url, Webhook};

/// None of these quotes the URL.
#[derive(Debug, thiserror::Error)]
pub(super) enum PostError {
    #[error("it didn't answer within {0:?}")]
    Timeout(Duration),
    #[error("it answered {0}")]
    Status(StatusCode),
    #[error("{0}")]
    Connection(#[from] io::Error),
    #[error("{0}")]
    Http(#[from] hyper::Error),
    #[error("{0}")]
    Request(#[from] hyper::http::Error),
}

impl PostError {
    /// Whether the same request might succeed later.
    pub(super) fn may_pass(&self) -> bool {
        let Self::Status(status) = self else { return true };
        status.is_server_error()
            || matches!(*status, StatusCode::REQUEST_TIMEOUT | StatusCode::TOO_MANY_REQUESTS)
    }
}

#[allow(deprecated, reason = "ring has no post-quantum exchange, but the cluster's TLS uses it too")]
pub(super) fn provider() -> Arc<crypto::CryptoProvider> {
    Arc::new(crypto::ring::default_provider())
}

pub(super) struct Receiver {
    pub url: Url,
    tls: Option<TlsConnector>,
}

impl Receiver {
    pub(super) fn new(webhook: &Webhook) -> Result<Self, Problem> {
        let url = webhook.load_url()?;
        let connector = |roots| {
            let config = ClientConfig::builder_with_provider(provider())
                .with_safe_default_protocol_versions()
                .expect("ring supports the default versions")
                .with_root_certificates(roots)
                .with_no_client_auth();
            TlsConnector::from(Arc::new(config))
        };
        let tls = if url.tls { Some(connector(webhook.load_roots()?)) } else { None };
        Ok(Self { url, tls })
    }

    /// Redirects are not followed, so an event goes only where the operator said.
    pub(super) async fn post(&self, body: &str, timeout: Duration) -> Result<(), PostError> {
        let attempt = async {
            let host = self.url.host.to_str();
            let stream = TcpStream::connect((&*host, self.url.port)).await?;
            match &self.tls {
                Some(tls) => self.exchange(tls.connect(self.url.host.clone(), stream).await?, body).await,
                None => self.exchange(stream, body).await,
            }
        };
        let status =
            tokio::time::timeout(timeout, attempt).await.map_err(|_| PostError::Timeout(timeout))??;
        if status.is_success() { Ok(()) } else { Err(PostError::Status(status)) }
    }

    async fn exchange(
        &self,
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        body: &str,
    ) -> Result<StatusCode, PostError> {
        let mut request = Request::post(&self.url.target)
            .header(HOST, &self.url.authority)
            .header(USER_AGENT, concat!("tango/", env!("CARGO_PKG_VERSION")))
            .header(CONTENT_TYPE, "application/json");
        if let Some(authorization) = &self.url.authorization {
            request = request.header(AUTHORIZATION, authorization);
        }
        let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
        // Dropping the set closes the connection, at a timeout too.
        let mut driving = JoinSet::new();
        driving.spawn(connection);
        Ok(sender.send_request(request.body(body.to_owned())?).await?.status())
    }
}
