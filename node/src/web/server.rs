//! A small HTTP server, whose clients can hold only so many connections for so long.

use std::convert::Infallible;
use std::future::ready;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Request, Response};
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;
use tokio::task::JoinSet;

const MOST_CONNECTIONS: usize = 64;
const MOST_HEAD_BYTES: usize = 32 * 1024;
const CONNECTION_LIMIT: Duration = Duration::from_secs(20);
const BIND_PAUSE: Duration = Duration::from_secs(2);
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

pub(super) async fn serve(
    address: SocketAddr,
    answer: impl Fn(&Request<Incoming>) -> Response<String> + Send + Sync + 'static,
) {
    let (listener, answer) = (bind(address).await, Arc::new(answer));
    tracing::info!("the live page is at http://{address}/");
    let mut connections = JoinSet::new();
    loop {
        if connections.len() == MOST_CONNECTIONS {
            connections.join_next().await;
        }
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(ACCEPT_PAUSE).await;
            continue;
        };
        let answer = answer.clone();
        let service = service_fn(move |request| ready(Ok::<_, Infallible>(answer(&request))));
        let connection = http1::Builder::new()
            .keep_alive(false)
            .half_close(true)
            .max_buf_size(MOST_HEAD_BYTES)
            .serve_connection(TokioIo::new(stream), service);
        connections.spawn(tokio::time::timeout(CONNECTION_LIMIT, connection));
    }
}

/// Forwarding matters more than being watched, so a port in use or a missing address only delays the page.
async fn bind(address: SocketAddr) -> TcpListener {
    let mut told = false;
    loop {
        match TcpListener::bind(address).await {
            Ok(listener) => return listener,
            Err(error) if !std::mem::replace(&mut told, true) => tracing::warn!(
                "the page and metrics can't listen on {address} yet: {error}. Free it, or set `listen` in [web]"
            ),
            Err(_) => {}
        }
        tokio::time::sleep(BIND_PAUSE).await;
    }
}
