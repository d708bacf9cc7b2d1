//! Reading and checking a whole config file.

use std::fmt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::source::{Source, suggest};
use super::{
    Admin, ClusterConfig, Config, Gateway, Problem, Problems, Settings, Tofino, Web, Webhook, check, text,
};

const MACHINE_SECTIONS: &[&str] = &["gateway", "cluster", "admin", "web", "webhook", "tofino"];
const SHARED_SECTIONS: &[&str] = &[
    "edge",
    "failover",
    "steering",
    "bgp",
    "discovery",
    "passive",
    "peer",
    "class",
    "transit",
    "circuit",
    "tenant",
    "latency",
];

#[derive(Deserialize)]
struct MachineSections {
    gateway: Gateway,
    tofino: Option<Tofino>,
    cluster: Option<ClusterConfig>,
    admin: Option<Admin>,
    #[serde(default)]
    web: Web,
    webhook: Option<Webhook>,
}

/// Whether to open the key and certificate files that a config names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeyFiles {
    Check,
    Skip,
}

/// The problems of one file, in the order of their lines.
#[derive(Clone, Debug, Serialize)]
pub struct Report {
    pub file: String,
    pub problems: Problems,
}

impl Report {
    const MOST_SHOWN: usize = 20;

    fn new(file: &Path, mut problems: Problems) -> Self {
        problems.0.sort_by_key(|problem| problem.line);
        Self { file: file.display().to_string(), problems }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for Problem { line, cause, remedy, warning, .. } in self.problems.0.iter().take(Self::MOST_SHOWN) {
            let line = line.map(|line| format!(":{line}")).unwrap_or_default();
            let severity = if *warning { "warning" } else { "error" };
            writeln!(f, "{}{line}: {severity}: {cause}\n  remedy: {remedy}", self.file)?;
        }
        match self.problems.0.len().saturating_sub(Self::MOST_SHOWN) {
            0 => Ok(()),
            more => writeln!(f, "{}: {more} more problems are not shown", self.file),
        }
    }
}

impl std::error::Error for Report {}

impl Config {
    /// A valid config comes with its warnings.
    pub fn load(file: &Path, key_files: KeyFiles) -> Result<(Self, Report), Report> {
        checked(file, |source, problems| {
            let machine = source.read::<MachineSections>(MACHINE_SECTIONS).map_err(|p| problems.0.push(p));
            let shared = source.sections().any(|section| SHARED_SECTIONS.contains(&section));
            let settings = if shared { Some(read_settings(file, source, problems)?) } else { None };
            let MachineSections { gateway, tofino, cluster, admin, web, webhook } = machine.ok()?;
            let mut config =
                Self { file: file.to_owned(), gateway, tofino, cluster, admin, web, webhook, settings };
            config.paths().for_each(|path| resolve(file, path));
            check::config(&config, problems);
            if key_files == KeyFiles::Check {
                check::files(&config, problems);
            }
            Some(config)
        })
    }

    /// The `socket` of a file, however invalid the rest: a broken edit mustn't hide the running daemon.
    pub fn socket_of(file: &Path) -> Result<Option<PathBuf>, Report> {
        #[derive(Deserialize)]
        struct Section<T> {
            gateway: T,
        }
        #[derive(Deserialize)]
        struct Socket {
            socket: Option<PathBuf>,
        }
        let read = || Source::parse(&text::read(file)?)?.read::<Section<Socket>>(&["gateway"]);
        let mut socket = read().map_err(|problem| Report::new(file, Problems(vec![problem])))?.gateway.socket;
        socket.iter_mut().for_each(|socket| resolve(file, socket));
        Ok(socket)
    }

    fn paths(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        let Gateway { identity_file, previous_identity_file, state_dir, socket, gobgp, .. } =
            &mut self.gateway;
        let cluster = self.cluster.iter_mut();
        [state_dir, socket]
            .into_iter()
            .chain([identity_file, previous_identity_file, gobgp].into_iter().flatten())
            .chain(
                cluster
                    .flat_map(|c| [&mut c.key_file, &mut c.ca_file, &mut c.cert_file, &mut c.cert_key_file]),
            )
            .chain(
                self.admin.iter_mut().flat_map(|a| [&mut a.ca_file, &mut a.cert_file, &mut a.cert_key_file]),
            )
            .chain(self.webhook.iter_mut().flat_map(|w| [&mut w.url_file, &mut w.ca_file]).flatten())
    }
}

impl Settings {
    /// The shared sections of a file, which need not have the others.
    pub fn load(file: &Path) -> Result<(Self, Report), Report> {
        checked(file, |source, problems| {
            read_settings(file, source, problems).inspect(|settings| check::settings(settings, problems))
        })
    }

    /// Reads the shared sections from text that came with no file. The result is not yet checked.
    pub fn from_toml(text: &str) -> Result<Self, Problem> {
        let source = Source::parse(text)?;
        unknown_sections(&source).next().map_or_else(|| source.read(SHARED_SECTIONS), Err)
    }
}

fn checked<T>(
    file: &Path,
    read: impl FnOnce(&Source, &mut Problems) -> Option<T>,
) -> Result<(T, Report), Report> {
    let refuse = |problem| Report::new(file, Problems(vec![problem]));
    let text = text::read(file).map_err(refuse)?;
    let source = Source::parse(&text).map_err(refuse)?;
    let mut problems = Problems(unknown_sections(&source).collect());
    let value = if problems.has_errors() { None } else { read(&source, &mut problems) };
    let value = value.filter(|_| !problems.has_errors());
    for problem in &mut problems.0 {
        problem.line.get_or_insert_with(|| source.line_of(&problem.setting));
    }
    let report = Report::new(file, problems);
    match value {
        Some(value) => Ok((value, report)),
        None => Err(report),
    }
}

fn unknown_sections<'a>(source: &'a Source) -> impl Iterator<Item = Problem> + 'a {
    let known = [MACHINE_SECTIONS, SHARED_SECTIONS].concat();
    source
        .sections()
        .filter_map(move |section| {
            let problem = || {
                Problem::new(section, format!("there is no section `{section}`"), suggest(section, &known))
            };
            (!known.contains(&section)).then(problem)
        })
        .take(Report::MOST_SHOWN)
}

fn read_settings(file: &Path, source: &Source, problems: &mut Problems) -> Option<Settings> {
    let mut settings: Settings = source.read(SHARED_SECTIONS).map_err(|p| problems.0.push(p)).ok()?;
    settings
        .peers
        .iter_mut()
        .flat_map(|peer| &mut peer.preshared_key_file)
        .for_each(|path| resolve(file, path));
    Some(settings)
}

/// A relative path starts from the config file's directory, wherever the command runs.
fn resolve(file: &Path, path: &mut PathBuf) {
    let joined = file.parent().unwrap_or(Path::new("")).join(&path);
    *path = std::path::absolute(&joined).unwrap_or(joined);
}
