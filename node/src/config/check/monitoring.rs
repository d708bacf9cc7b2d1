//! `[web]` and `[webhook]`.

use tokio_rustls::rustls::pki_types::DnsName;

use crate::config::{Config, Problems, suggest};
use crate::daemon::Event;

const MOST_HOSTS: usize = 32;
const MOST_EVENTS: usize = 64;

pub(super) fn check(Config { web, webhook, .. }: &Config, problems: &mut Problems) {
    problems.range("web.listen.port", web.listen.port(), 1..=u16::MAX);
    if web.enabled && !web.listen.ip().is_loopback() {
        let cause = format!("whoever can reach {} can read the page and the metrics", web.listen);
        problems.warn("web.listen", cause, "keep it on a management network, or behind a firewall");
    }
    problems.count("web.hosts", "names", web.hosts.len(), MOST_HOSTS);
    for (i, host) in web.hosts.iter().enumerate().take(MOST_HOSTS) {
        if DnsName::try_from(host.as_str()).is_err() {
            let remedy = "write a name with no scheme or port; addresses need no entry";
            problems.error(format!("web.hosts.{i}"), format!("{host:?} is not a host name"), remedy);
        }
    }

    let Some(webhook) = webhook else { return };
    // A URL in a file of its own is checked with the other files.
    if webhook.url.is_some() || webhook.url_file.is_none() {
        problems.0.extend(webhook.load_url().err());
    }
    problems.count("webhook.events", "kinds of event", webhook.events.len(), MOST_EVENTS);
    let kinds = [Event::CHANGES, Event::OTHERS].concat();
    for (i, kind) in webhook.events.iter().enumerate().take(MOST_EVENTS) {
        if !kinds.contains(&kind.as_str()) {
            problems.error(
                format!("webhook.events.{i}"),
                format!("there is no event {kind:?}"),
                suggest(kind, &kinds),
            );
        }
    }
}

pub(super) fn check_files(config: &Config, problems: &mut Problems) {
    let Some(webhook) = &config.webhook else { return };
    match webhook.load_url() {
        Ok(url) if url.tls => problems.0.extend(webhook.load_roots().err()),
        Err(problem) if webhook.url.is_none() && webhook.url_file.is_some() => problems.0.push(problem),
        _ => {}
    }
}
