//! The webhook against a server on loopback.

use serde_json::Value;
use tango_consensus::certs::{Authority, Tls};
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::TcpListener;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};

use super::*;

const PATIENT: Pace = Pace { timeout: Duration::from_secs(600), first_pause: Duration::from_millis(1) };

struct Rig {
    listener: TcpListener,
    events: Events,
    outcomes: Arc<Outcomes>,
}

impl Rig {
    async fn new(url: &str, webhook: Webhook, pace: Pace) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = Some(url.replace("PORT", &listener.local_addr().unwrap().port().to_string()));
        let events = Events::default();
        let outcomes =
            spawn(&Webhook { url, ..webhook }, &events, "x1".into(), || Some("x".into()), pace).unwrap();
        Self { listener, events, outcomes }
    }

    async fn plain(pace: Pace) -> Self {
        Self::new("http://127.0.0.1:PORT/hook?token=t", Webhook::default(), pace).await
    }

    async fn answer(&self, status: u16) -> (String, Value) {
        answer(self.listener.accept().await.unwrap().0, status).await
    }

    /// Waits for the numbers delivered, failed and dropped.
    async fn reach(&self, expected: [u64; 3]) {
        let Outcomes { delivered, failed, dropped } = &*self.outcomes;
        let counts = || [delivered, failed, dropped].map(|count| count.load(Ordering::Relaxed));
        for _ in 0..6000 {
            if counts() == expected {
                return;
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        assert_eq!(counts(), expected);
    }
}

/// Returns the request's head and body.
async fn answer(stream: impl AsyncRead + AsyncWrite + Unpin, status: u16) -> (String, Value) {
    let (mut stream, mut head) = (BufReader::new(stream), String::new());
    while !head.ends_with("\r\n\r\n") {
        assert_ne!(stream.read_line(&mut head).await.unwrap(), 0, "{head}");
    }
    let length = head.lines().find_map(|line| line.strip_prefix("content-length: ")).unwrap();
    let mut body = vec![0; length.parse().unwrap()];
    stream.read_exact(&mut body).await.unwrap();
    stream.write_all(format!("HTTP/1.1 {status} X\r\ncontent-length: 0\r\n\r\n").as_bytes()).await.unwrap();
    stream.flush().await.unwrap();
    (head, serde_json::from_slice(&body).unwrap())
}

fn acceptor(tls: &Tls) -> TlsAcceptor {
    let cert = CertificateDer::from_pem_slice(tls.cert.as_bytes()).unwrap();
    let config = ServerConfig::builder_with_provider(post::provider())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth()
        .with_single_cert(vec![cert], PrivateKeyDer::from_pem_slice(tls.key.as_bytes()).unwrap());
    Arc::new(config.unwrap()).into()
}

#[tokio::test]
async fn changes_are_posted_as_json_and_other_events_are_not() {
    let rig = Rig::plain(PATIENT).await;
    rig.events.emit("audit", None, "not a change");
    rig.events.emit("path_down", Some("<y>"), "path 1 is down");
    let (head, body) = rig.answer(200).await;
    assert!(head.starts_with("POST /hook?token=t HTTP/1.1\r\n"), "{head}");
    assert!(head.contains("content-type: application/json"), "{head}");
    let fields =
        ["edge", "gateway", "kind", "peer", "message", "text"].map(|name| body[name].as_str().unwrap());
    assert_eq!(
        fields,
        ["x", "x1", "path_down", "<y>", "path 1 is down", "x1, peer &lt;y&gt;: path 1 is down"]
    );
    rig.reach([1, 0, 0]).await;
}

#[tokio::test]
async fn a_passing_failure_is_retried_and_a_refusal_is_not() {
    let rig = Rig::plain(PATIENT).await;
    for message in ["retried", "refused", "redirected", "exhausted", "last"] {
        rig.events.emit("takeover", None, message);
    }
    let first = rig.answer(503).await.1;
    assert_eq!(rig.answer(429).await.1, first);
    assert_eq!(rig.answer(200).await.1, first);
    assert_eq!(rig.answer(404).await.1["message"], "refused");
    assert_eq!(rig.answer(307).await.1["message"], "redirected");
    for _ in 0..ATTEMPTS {
        assert_eq!(rig.answer(500).await.1["message"], "exhausted");
    }
    assert_eq!(rig.answer(200).await.1["message"], "last");
    rig.reach([2, 3, 0]).await;
}

#[tokio::test]
async fn a_silent_receiver_times_out() {
    let rig = Rig::plain(Pace { timeout: Duration::from_millis(20), ..PATIENT }).await;
    rig.events.emit("takeover", None, "unanswered");
    rig.reach([0, 1, 0]).await;
}

#[tokio::test]
async fn a_stalled_receiver_costs_only_the_events_past_the_queue() {
    let rig = Rig::plain(PATIENT).await;
    rig.events.emit("takeover", None, "in flight");
    let stalled = rig.listener.accept().await.unwrap().0;
    (0..QUEUE + 7).for_each(|n| rig.events.emit("reroute", Some("y"), n.to_string()));
    rig.reach([0, 0, 7]).await;
    answer(stalled, 200).await;
    for n in 0..QUEUE {
        assert_eq!(rig.answer(200).await.1["message"], n.to_string());
    }
}

#[tokio::test]
async fn https_goes_only_to_a_receiver_that_the_ca_vouches_for() {
    let authority = Authority::generate().unwrap();
    let genuine = authority.issue("localhost").unwrap();
    let ca = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(ca.path(), &genuine.ca).unwrap();
    let webhook =
        Webhook { ca_file: Some(ca.path().into()), events: vec!["audit".into()], ..Webhook::default() };
    let rig = Rig::new("https://ops:pw@localhost:PORT/", webhook, PATIENT).await;
    rig.events.emit("takeover", None, "not chosen");
    rig.events.emit("audit", None, "chosen");

    for wrong in [Authority::generate().unwrap().issue("localhost"), authority.issue("elsewhere")] {
        let stream = rig.listener.accept().await.unwrap().0;
        assert!(acceptor(&wrong.unwrap()).accept(stream).await.is_err());
    }
    let stream = rig.listener.accept().await.unwrap().0;
    let (head, body) = answer(acceptor(&genuine).accept(stream).await.unwrap(), 200).await;
    assert!(head.contains("authorization: Basic b3BzOnB3\r\n"), "{head}");
    assert_eq!(body["message"], "chosen");
    rig.reach([1, 0, 0]).await;
}
