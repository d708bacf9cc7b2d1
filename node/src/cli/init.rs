//! `tango init`: a working config and identity for a lone gateway.

use std::fs;
use std::net::IpAddr;
use std::path::{Path, PathBuf};

use ipnet::IpNet;
use serde_json::json;
use tango_consensus::certs::check_name;
use tango_wire::Identity;

use super::failure::{Failure, Outcome};
use super::interfaces::{Interface, survey};
use super::keys::write_fresh;
use super::output::{Output, list};
use crate::config::{Config, Invitation, KeyFiles, create_private, read_secret, spelling};

const IDENTITY: &str = "identity.key";

#[derive(clap::Args)]
pub(super) struct Init {
    /// Where to write it, with identity.key beside it. It is never replaced [default: as --config]
    file: Option<PathBuf>,
    /// This gateway's name [default: the host's name]
    #[arg(long)]
    name: Option<String>,
    /// The edge's name, which peers see [default: the gateway's name]
    #[arg(long)]
    edge: Option<String>,
    /// An interface towards the Internet [default: those with a default route]
    #[arg(long, value_name = "INTERFACE")]
    wan: Vec<String>,
    /// The interface towards the site's hosts [default: the only other one with an address]
    #[arg(long, value_name = "INTERFACE")]
    lan: Option<String>,
    /// Addresses behind this edge [default: the LAN interface's subnets]
    #[arg(long, value_parser = spelling::parse::<IpNet>)]
    prefix: Vec<IpNet>,
    /// An address at which peers reach this edge [default: the WAN interfaces' addresses]
    #[arg(long, value_name = "ADDRESS", value_parser = spelling::parse::<IpAddr>)]
    endpoint: Vec<IpAddr>,
    /// Keep the state and the admin socket here, not in /var/lib/tango and /run/tango
    #[arg(long, value_name = "DIRECTORY")]
    state_dir: Option<PathBuf>,
}

impl Init {
    pub(super) async fn run(self, config: &Path, output: Output) -> Outcome {
        let text = self.compose(&survey().await?)?;
        let file = self.file.as_deref().unwrap_or(config);
        let identity_file = file.with_file_name(IDENTITY);
        file.parent()
            .map_or(Ok(()), fs::create_dir_all)
            .map_err(Failure::on("make the directory of", file))?;
        create_private(file, text.as_bytes()).map_err(Failure::on("write", file))?;
        let finish = || {
            let (config, _) = Config::load(file, KeyFiles::Skip).map_err(|report| {
                Failure::new(format!("nothing was written: {}", list(report.problems.errors())))
            })?;
            let secret = if identity_file.exists() {
                read_secret("", &identity_file)?
            } else {
                write_fresh(&identity_file)?
            };
            Ok((config.settings.map(|settings| settings.edge), Identity::new(secret).public()))
        };
        let (edge, public_key) = finish().inspect_err(|_: &Failure| drop(fs::remove_file(file)))?;
        let invitation = edge.map(|edge| Invitation::new(&edge, public_key).to_string()).unwrap_or_default();
        let file = file.display().to_string();
        let report = format!(
            "Wrote {file}:\n\n{}\n\nNext: `tango doctor --config {file}`, then `tango run --config {file}`.\n\
             With the package, `systemctl enable --now tango` runs /etc/tango/tango.toml.\n\
             To pair with another edge, each accepts the other's invitation. At the other edge, run:\n\n  \
             tango peer accept {invitation}",
            text.lines()
                .filter(|line| line.contains(" = "))
                .map(|line| format!("  {line}"))
                .collect::<Vec<_>>()
                .join("\n"),
        );
        output.show(&json!({ "file": file, "public_key": public_key, "invitation": invitation }), report)
    }

    fn compose(&self, interfaces: &[Interface]) -> Outcome<String> {
        let unknown = |what: &str, flag: &str| Failure::new(format!("can't tell {what}: give {flag}"));
        let host = fs::read_to_string("/proc/sys/kernel/hostname").ok().map(|host| host.trim().to_owned());
        let name = self.name.clone().or(host.filter(|host| check_name(host).is_ok()));
        let name = name.ok_or_else(|| unknown("what to call this gateway", "--name"))?;

        let routed = interfaces.iter().filter(|i| i.has_default_route && Some(&i.name) != self.lan.as_ref());
        let wan = given_or(&self.wan, routed.map(|interface| interface.name.clone()));
        let wan =
            wan.ok_or_else(|| unknown("which interface is the WAN, as there is no default route", "--wan"))?;
        let others =
            interfaces.iter().filter(|i| !i.loopback && !i.addresses.is_empty() && !wan.contains(&i.name));
        let lan = match (&self.lan, &others.map(|interface| &interface.name).collect::<Vec<_>>()[..]) {
            (Some(lan), _) | (None, &[lan]) => lan.clone(),
            (None, []) => {
                return Err(unknown("which interface is the LAN, as no other has an address", "--lan"));
            }
            (None, others) => return Err(unknown(&format!("which of {} is the LAN", list(others)), "--lan")),
        };
        let addresses = |name: &String| {
            interfaces
                .iter()
                .find(|interface| interface.name == *name)
                .map_or(&[][..], |found| &found.addresses)
        };
        let prefixes = given_or(&self.prefix, IpNet::aggregate(&addresses(&lan).to_vec()));
        let prefixes =
            prefixes.ok_or_else(|| unknown(&format!("which addresses are behind {lan}"), "--prefix"))?;
        let endpoints = given_or(&self.endpoint, wan.iter().flat_map(addresses).map(IpNet::addr));
        let endpoints =
            endpoints.ok_or_else(|| unknown("at which address peers reach this edge", "--endpoint"))?;

        let place = |key: &str, path: PathBuf| {
            format!("{key} = {}\n", quoted(std::path::absolute(&path).unwrap_or(path).display()))
        };
        let places = self
            .state_dir
            .iter()
            .map(|dir| place("state_dir", dir.clone()) + &place("socket", dir.join("admin.sock")));
        Ok(format!(
            "# This machine. Read when the daemon starts.\n[gateway]\nname = {}\nidentity_file = {}\nlan = {}\nwan = {}\n{}\n\
             # The whole edge. Edit and restart, or edit what `tango settings` prints and `tango apply` that.\n[edge]\nname = {}\nprefixes = {}\nendpoints = {}\n",
            quoted(&name),
            quoted(IDENTITY),
            quoted(lan),
            quoted_list(&wan),
            places.collect::<String>(),
            quoted(self.edge.as_ref().unwrap_or(&name)),
            quoted_list(&prefixes),
            quoted_list(&endpoints),
        ))
    }
}

fn given_or<T: Clone>(given: &[T], found: impl IntoIterator<Item = T>) -> Option<Vec<T>> {
    Some(if given.is_empty() { Vec::from_iter(found) } else { given.to_vec() })
        .filter(|items| !items.is_empty())
}

fn quoted(text: impl ToString) -> toml::Value {
    text.to_string().into()
}

fn quoted_list(items: &[impl std::fmt::Display]) -> toml::Value {
    toml::Value::Array(items.iter().map(quoted).collect())
}
