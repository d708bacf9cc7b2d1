//! What each URL gives, and to whom.

use std::net::IpAddr;
use std::time::Duration;

use hyper::http::uri::Authority;
use hyper::{Method, Request, Response, StatusCode, header};
use percent_encoding::percent_decode_str;

use super::{Site, metrics, view};

const TEXT: &str = "text/plain; charset=utf-8";
const SCRIPT: &str = "text/javascript; charset=utf-8";
/// With Trusted Types required and no policy allowed, the browser refuses to parse any string as markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; trusted-types 'none'";

macro_rules! files {
    ($($name:literal: $kind:expr),* $(,)?) => {
        &[$(($name, $kind, include_str!(concat!("../../page/", $name)))),*]
    };
}

const FILES: &[(&str, &str, &str)] = files![
    "index.html": "text/html; charset=utf-8",
    "page.css": "text/css; charset=utf-8",
    "icon.svg": "image/svg+xml",
    "chart.js": SCRIPT,
    "dom.js": SCRIPT,
    "edge.js": SCRIPT,
    "format.js": SCRIPT,
    "graph.js": SCRIPT,
    "main.js": SCRIPT,
    "marks.js": SCRIPT,
    "passive.js": SCRIPT,
    "peer.js": SCRIPT,
    "why.js": SCRIPT,
];

pub(super) fn answer<B>(site: &Site, request: &Request<B>) -> Response<String> {
    let config = &site.wiring.config;
    let host = request.headers().get(header::HOST).and_then(|host| host.to_str().ok()).unwrap_or_default();
    if !is_ours(host, config.web.hosts.iter().chain([&config.gateway.name])) {
        let remedy =
            "This gateway doesn't go by that name. Use its address, or add the name to `hosts` in [web].\n";
        return respond(StatusCode::MISDIRECTED_REQUEST, TEXT, remedy);
    }
    if ![Method::GET, Method::HEAD].contains(request.method()) {
        return respond(StatusCode::METHOD_NOT_ALLOWED, TEXT, "Everything here is read-only.\n");
    }
    let path = request.uri().path();
    let name = if path == "/" { "index.html" } else { path.trim_start_matches('/') };
    if let Some(&(_, kind, text)) = FILES.iter().find(|(file, ..)| *file == name) {
        return respond(StatusCode::OK, kind, text);
    }
    let status = site.record.borrow().status();
    match (name, status) {
        ("metrics", Some(status)) => {
            let text = metrics::render(&status, &site.tally.borrow(), site.webhook.as_deref());
            respond(StatusCode::OK, "text/plain; version=0.0.4; charset=utf-8", text)
        }
        ("view.json", Some(status)) => {
            let query = request.uri().query().unwrap_or_default();
            let span = parameter(query, "span").and_then(|seconds| seconds.parse().ok());
            let span = span.map_or(Duration::MAX, Duration::from_secs);
            let json = view::render(site, &status, parameter(query, "peer").as_deref(), span);
            respond(StatusCode::OK, "application/json", json)
        }
        ("metrics" | "view.json", None) => {
            respond(StatusCode::SERVICE_UNAVAILABLE, TEXT, "The daemon has no recent status. See its log.\n")
        }
        _ => respond(StatusCode::NOT_FOUND, TEXT, "The page is at / and the metrics are at /metrics.\n"),
    }
}

/// Any site can point a name of its own at this address and have a browser read the answers. It can't do
/// that with an address, or with a name that the operator controls.
fn is_ours<'a>(host: &str, names: impl Iterator<Item = &'a String>) -> bool {
    let Ok(authority) = host.parse::<Authority>() else { return false };
    let host = authority.host().trim_end_matches('.');
    let mut names = names.map(|name| name.trim_end_matches('.')).chain(["localhost"]);
    host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
        || names.any(|name| name.eq_ignore_ascii_case(host))
}

fn parameter(query: &str, name: &str) -> Option<String> {
    let value = query.split('&').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='))?;
    Some(percent_decode_str(value).decode_utf8_lossy().into())
}

fn respond(status: StatusCode, kind: &'static str, body: impl Into<String>) -> Response<String> {
    Response::builder()
        .status(status)
        .header(header::CONTENT_TYPE, kind)
        .header(header::ALLOW, "GET, HEAD")
        .header(header::CACHE_CONTROL, "no-store")
        .header(header::CONTENT_SECURITY_POLICY, POLICY)
        .header(header::X_CONTENT_TYPE_OPTIONS, "nosniff")
        .header("cross-origin-resource-policy", "same-origin")
        .body(body.into())
        .expect("the headers are constants")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_addresses_and_listed_names_are_answered() {
        let names = ["x1.example.net".to_owned()];
        for host in ["127.0.0.1:7480", "[::1]:7480", "192.0.2.1", "localhost:9", "X1.Example.net.:7480"] {
            assert!(is_ours(host, names.iter()), "{host}");
        }
        for host in ["", "example.com", "127.0.0.1.example.com", "localhost.example.com:7480", "a b"] {
            assert!(!is_ours(host, names.iter()), "{host}");
        }
    }

    #[test]
    fn a_peer_of_any_name_can_be_asked_for() {
        assert_eq!(parameter("span=60&peer=S%C3%A3o%20%26%3D+", "peer").unwrap(), "São &=+");
        assert_eq!(parameter("peers=y", "peer"), None);
    }
}
