//! The keys and certificates that a config names exist, are private and fit together.

use tango_consensus::certs::{CertError, Tls};

use super::peers::check_not_ourselves;
use crate::config::keys::check_private;
use crate::config::{Config, Problem, Problems, TlsFiles, read_secret};

pub(in crate::config) fn check(config: &Config, problems: &mut Problems) {
    let gateway = &config.gateway;
    let mut ours = Vec::new();
    if gateway.identity.is_some() != gateway.identity_file.is_some() {
        for identity in [gateway.load_identity().map(Some), gateway.load_previous_identity()] {
            match identity {
                Ok(identity) => ours.extend(identity.map(|identity| identity.public())),
                Err(problem) => problems.0.push(problem),
            }
        }
    }
    if gateway.identity.is_some() {
        let exposed = check_private("gateway.identity", &config.file).err();
        problems.0.extend(exposed.map(|problem| Problem { warning: true, ..problem }));
    }
    if let Some(settings) = &config.settings {
        check_not_ourselves(settings, &ours, problems);
        for (i, peer) in settings.peers.iter().enumerate().filter(|_| !gateway.witness) {
            let read = |file| read_secret(&format!("peer.{i}.preshared_key_file"), file).err();
            problems.0.extend(peer.preshared_key_file.as_deref().and_then(read));
        }
    }
    if let Some(cluster) = &config.cluster {
        problems.0.extend(config.load_cluster_key().err());
        problems.0.extend(cluster.load_tls().and_then(|tls| check_tls("cluster", tls, &gateway.name)).err());
    }
    super::monitoring::check_files(config, problems);
    if let Some(admin) = &config.admin {
        problems.0.extend(admin.load_tls().and_then(|tls| check_tls("admin", tls, &gateway.name)).err());
    }
}

fn check_tls(section: &str, TlsFiles { ca, cert, key }: TlsFiles, name: &str) -> Result<(), Problem> {
    Tls { ca, cert, key }.check(name).map_err(|error| {
        let setting = if matches!(error, CertError::WrongKey) { "cert_key_file" } else { "cert_file" };
        let cause = match error {
            CertError::WrongName(_) => format!("the certificate doesn't bear this gateway's name, {name}"),
            other => other.to_string(),
        };
        Problem::new(
            format!("{section}.{setting}"),
            cause,
            format!("make a matching set with `tango certs DIR {name}`"),
        )
    })
}
