//! The sections that say how one machine is watched: `[web]` and `[webhook]`.

use std::fmt;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};

use base64::Engine;
use hyper::Uri;
use percent_encoding::percent_decode_str;
use serde::Deserialize;
use tokio_rustls::rustls::RootCertStore;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, ServerName};

use super::keys::check_private;
use super::{Problem, spelling, text};

/// Where Debian, Red Hat, SUSE and Alpine keep the certificates that they trust.
const SYSTEM_BUNDLES: [&str; 4] = [
    "/etc/ssl/certs/ca-certificates.crt",
    "/etc/pki/tls/certs/ca-bundle.crt",
    "/etc/ssl/ca-bundle.pem",
    "/etc/ssl/cert.pem",
];

/// The live page and the metrics.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Web {
    pub enabled: bool,
    #[serde(with = "spelling")]
    pub listen: SocketAddr,
    /// The names by which clients reach it, other than `localhost` and the gateway's own.
    #[serde(with = "spelling")]
    pub hosts: Vec<String>,
}

impl Default for Web {
    fn default() -> Self {
        Self { enabled: true, listen: (Ipv4Addr::LOCALHOST, 7480).into(), hosts: Vec::new() }
    }
}

#[derive(Clone, Default, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Webhook {
    /// Use [`Self::load_url`], which covers this and `url_file`.
    pub url: Option<String>,
    pub url_file: Option<PathBuf>,
    pub ca_file: Option<PathBuf>,
    /// Empty for the changes of paths, peers and gateways.
    #[serde(with = "spelling")]
    pub events: Vec<String>,
}

impl fmt::Debug for Webhook {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Webhook").field("events", &self.events).finish_non_exhaustive()
    }
}

impl Webhook {
    pub fn load_url(&self) -> Result<Url, Problem> {
        let parse = |setting, text: &str| {
            let remedy = "write one such as \"https://example.com/hook\", with any spaces as %20";
            Url::parse(text.trim()).map_err(|cause| Problem::new(setting, cause, remedy))
        };
        match (&self.url, &self.url_file) {
            (Some(url), None) => parse("webhook.url", url),
            (None, Some(file)) => {
                let setting = "webhook.url_file";
                let text = text::read_named(setting, file, "name a file that holds the URL")?;
                check_private(setting, file)?;
                parse(setting, &text)
            }
            (Some(_), Some(_)) => {
                Err(Problem::new("webhook.url", "both url and url_file are set", "remove one"))
            }
            (None, None) => Err(Problem::new("webhook", "the webhook has no URL", "set `url` or `url_file`")),
        }
    }

    /// The authorities that may vouch for an `https` receiver.
    pub fn load_roots(&self) -> Result<RootCertStore, Problem> {
        let remedy = "set `ca_file` to the PEM certificate of the receiver's CA, or install ca-certificates";
        let refuse = |cause: String| Problem::new("webhook.ca_file", cause, remedy);
        let system = || SYSTEM_BUNDLES.into_iter().map(Path::new).find(|file| file.exists());
        let file = self.ca_file.as_deref().or_else(system);
        let file = file.ok_or_else(|| refuse("this machine has no list of trusted certificates".into()))?;
        let pem = text::read(file).map_err(|error| refuse(error.cause))?;
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(CertificateDer::pem_slice_iter(pem.as_bytes()).flatten());
        if roots.is_empty() {
            return Err(refuse(format!("{} holds no certificate", file.display())));
        }
        Ok(roots)
    }
}

/// A receiver's address. It displays without its password, path and query, any of which may be a secret.
#[derive(Clone)]
pub struct Url {
    pub tls: bool,
    pub host: ServerName<'static>,
    pub port: u16,
    /// The host and port as they were written.
    pub authority: String,
    /// The path and query.
    pub target: String,
    /// The value of the `Authorization` header, if the URL has a user.
    pub authorization: Option<String>,
}

impl Url {
    /// An error never quotes the text.
    fn parse(text: &str) -> Result<Self, &'static str> {
        let uri: Uri = text.parse().map_err(|_| "the webhook's URL is malformed")?;
        let tls = match uri.scheme_str() {
            Some("https") => true,
            Some("http") => false,
            _ => return Err("the webhook's URL starts with neither http:// nor https://"),
        };
        let (whole, host) = (uri.authority().map_or("", |whole| whole.as_str()), uri.host().unwrap_or(""));
        let (user, authority) =
            whole.rsplit_once('@').map_or((None, whole), |(user, rest)| (Some(user), rest));
        let port = match uri.port_u16() {
            Some(port @ 1..) => port,
            None if authority == host && tls => 443,
            None if authority == host => 80,
            _ => return Err("the port in the webhook's URL is not from 1 to 65535"),
        };
        let basic = |user: &str| {
            let colon = if user.contains(':') { None } else { Some(b':') };
            let credentials: Vec<u8> = percent_decode_str(user).chain(colon).collect();
            format!("Basic {}", base64::engine::general_purpose::STANDARD.encode(credentials))
        };
        Ok(Self {
            tls,
            host: ServerName::try_from(host.trim_matches(['[', ']']).to_owned())
                .map_err(|_| "the webhook's URL has no valid host")?,
            port,
            authority: authority.into(),
            target: uri.query().map_or_else(|| uri.path().into(), |query| format!("{}?{query}", uri.path())),
            authorization: user.map(basic),
        })
    }
}

impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}", if self.tls { "https" } else { "http" }, self.authority)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_shows_only_its_origin() {
        let url = Url::parse("https://ops:s%40fe@[2001:db8::1]:8443?token=abc").unwrap();
        assert_eq!(url.to_string(), "https://[2001:db8::1]:8443");
        assert_eq!((&*url.host.to_str(), url.port, &*url.target), ("2001:db8::1", 8443, "/?token=abc"));
        assert_eq!(url.authorization.unwrap(), "Basic b3BzOnNAZmU=");
        assert_eq!(Url::parse("HTTPS://example.com").unwrap().port, 443);
    }

    #[test]
    fn a_bad_url_is_refused_with_its_cause() {
        for (text, cause) in [
            ("", "malformed"),
            ("example.com", "neither"),
            ("ftp://example.com/", "neither"),
            ("http://example.com/a b", "malformed"),
            ("http://example.com:0/", "port"),
            ("http://example.com:70000/", "port"),
            ("http://:80/", "URL"),
        ] {
            let refusal = Url::parse(text).err().unwrap();
            assert!(refusal.contains(cause), "{text}: {refusal}");
        }
    }
}
