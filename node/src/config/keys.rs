//! The key and certificate files that a config names.

use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;

use tango_wire::{Identity, Secret};
use zeroize::Zeroizing;

use super::{Admin, ClusterConfig, Config, Gateway, Peer, Problem, text};

/// The contents of the three PEM files of one end of mutual TLS.
#[derive(Clone)]
pub struct TlsFiles {
    pub ca: String,
    pub cert: String,
    pub key: Zeroizing<String>,
}

impl Gateway {
    pub fn load_identity(&self) -> Result<Identity, Problem> {
        match (&self.identity, &self.identity_file) {
            (Some(secret), None) => Ok(Identity::new(secret.clone())),
            (None, Some(file)) => read_secret("gateway.identity_file", file).map(Identity::new),
            (Some(_), Some(_)) => {
                Err(Problem::new("gateway.identity", "both identity and identity_file are set", "remove one"))
            }
            (None, None) => Err(Problem::new(
                "gateway",
                "the gateway has no identity",
                "run `tango keygen FILE` and set identity_file = \"FILE\"",
            )),
        }
    }

    pub fn load_previous_identity(&self) -> Result<Option<Identity>, Problem> {
        let load = |file| read_secret("gateway.previous_identity_file", file).map(Identity::new);
        self.previous_identity_file.as_deref().map(load).transpose()
    }
}

impl Peer {
    pub fn load_preshared_key(&self) -> Result<Option<Secret>, Problem> {
        self.preshared_key_file.as_deref().map(|file| read_secret("preshared_key_file", file)).transpose()
    }
}

impl Config {
    /// The name of a lone gateway's cluster key, in its state directory.
    pub const LONE_KEY: &str = "cluster.key";

    /// A lone gateway's is made on first use, along with the state directory.
    pub fn load_cluster_key(&self) -> Result<Secret, Problem> {
        if let Some(cluster) = &self.cluster {
            return read_secret("cluster.key_file", &cluster.key_file);
        }
        let file = self.gateway.state_dir.join(Self::LONE_KEY);
        if !file.exists() {
            let contents = Zeroizing::new(format!("{}\n", *fresh_secret().to_base64()));
            DirBuilder::new()
                .recursive(true)
                .mode(0o700)
                .create(&self.gateway.state_dir)
                .and_then(|()| create_private(&file, contents.as_bytes()))
                .map_err(|error| {
                    let cause = format!("can't write {}: {error}", file.display());
                    Problem::new(
                        "gateway.state_dir",
                        cause,
                        "set state_dir to a directory that Tango can write",
                    )
                })?;
        }
        read_secret("gateway.state_dir", &file)
    }
}

impl ClusterConfig {
    pub fn load_tls(&self) -> Result<TlsFiles, Problem> {
        TlsFiles::read("cluster", &self.ca_file, &self.cert_file, &self.cert_key_file)
    }
}

impl Admin {
    pub fn load_tls(&self) -> Result<TlsFiles, Problem> {
        TlsFiles::read("admin", &self.ca_file, &self.cert_file, &self.cert_key_file)
    }
}

impl TlsFiles {
    /// `section` is the one that holds the settings `ca_file`, `cert_file` and `cert_key_file`.
    pub fn read(section: &str, ca: &Path, cert: &Path, key: &Path) -> Result<Self, Problem> {
        let pem = |setting: &str, file: &Path, label: &str| {
            let setting = format!("{section}.{setting}");
            let remedy = "name a PEM file from `tango certs` or from your own CA";
            let text = text::read_named(&setting, file, remedy)?;
            if !text.contains(&format!("{label}-----")) {
                let cause = format!("{} holds no PEM {}", file.display(), label.to_lowercase());
                return Err(Problem::new(setting, cause, remedy));
            }
            Ok(text)
        };
        let files = Self {
            ca: pem("ca_file", ca, "CERTIFICATE")?.to_string(),
            cert: pem("cert_file", cert, "CERTIFICATE")?.to_string(),
            key: pem("cert_key_file", key, "PRIVATE KEY")?,
        };
        check_private(&format!("{section}.cert_key_file"), key)?;
        Ok(files)
    }
}

/// Reads the key file that `setting` names. It refuses one that other users can read.
pub fn read_secret(setting: &str, file: &Path) -> Result<Secret, Problem> {
    let remedy = "name a file that `tango keygen` wrote";
    let text = text::read_named(setting, file, remedy)?;
    let unreadable =
        |cause| Problem::new(setting, format!("{} holds no key: {cause}", file.display()), remedy);
    let secret = text.parse().map_err(unreadable)?;
    check_private(setting, file)?;
    Ok(secret)
}

pub(super) fn check_private(setting: &str, file: &Path) -> Result<(), Problem> {
    match fs::metadata(file).map(|metadata| metadata.permissions().mode() & 0o777) {
        Ok(mode) if mode & 0o006 != 0 => Err(Problem::new(
            setting,
            format!(
                "{} holds a secret key and other users can read or change it (mode {mode:o})",
                file.display()
            ),
            format!("run `chmod 600 {}`", file.display()),
        )),
        _ => Ok(()),
    }
}

pub fn fresh_secret() -> Secret {
    Secret::new(rand::random())
}

/// Makes a file that only its owner can read. It never replaces one, and a power cut never leaves half of one.
pub fn create_private(file: &Path, contents: &[u8]) -> io::Result<()> {
    let directory = file.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let draft = directory.join(format!(".tango-{:016x}", rand::random::<u64>()));
    let mut writer = File::options().write(true).create_new(true).mode(0o600).open(&draft)?;
    let linked = writer
        .write_all(contents)
        .and_then(|()| writer.sync_all())
        .and_then(|()| fs::hard_link(&draft, file));
    fs::remove_file(&draft)?;
    linked?;
    File::open(directory)?.sync_all()
}
