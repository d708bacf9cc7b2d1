//! The sections that belong to one machine.

use super::addresses::check_unicast;
use super::{MOST_MEMBERS, MOST_NAME_BYTES, MOST_WAN_INTERFACES, repeats};
use crate::config::{Admin, ClusterConfig, Config, Gateway, Problems, suggest};

/// The kernel's limits, less the closing zero byte.
const MOST_INTERFACE_BYTES: usize = 15;
const MOST_SOCKET_BYTES: usize = 107;

pub(super) fn check(config: &Config, problems: &mut Problems) {
    let gateway = &config.gateway;
    host_name("gateway.name", &gateway.name, problems);
    for (setting, socket) in
        [("gateway.socket", Some(&gateway.socket)), ("gateway.gobgp", gateway.gobgp.as_ref())]
    {
        if let Some(length) = socket.map(|socket| socket.as_os_str().len()).filter(|&n| n > MOST_SOCKET_BYTES)
        {
            let cause = format!(
                "the socket's path is {length} bytes, over the kernel's limit of {MOST_SOCKET_BYTES}"
            );
            problems.error(setting, cause, "use a shorter path, such as one under /run");
        }
    }
    if !gateway.witness {
        check_forwarding(gateway, problems);
        if gateway.gobgp.is_none() && config.settings.as_ref().is_some_and(|settings| settings.bgp.is_some())
        {
            problems.error(
                "bgp",
                "[bgp] needs GoBGP",
                "set `gobgp` in [gateway] to the path of gobgpd's API socket",
            );
        }
    }
    match &config.cluster {
        Some(cluster) => check_cluster(cluster, gateway, problems),
        None if gateway.witness => {
            problems.error(
                "gateway.witness",
                "a witness needs a cluster to vote in",
                "add a [cluster] section",
            );
        }
        None if config.settings.is_none() => {
            problems.error(
                "edge",
                "the file has no [edge] section",
                "add one; `tango init` writes a whole file",
            );
        }
        None => {}
    }
    if let Some(admin) = &config.admin {
        check_admin(admin, problems);
    }
}

fn check_forwarding(gateway: &Gateway, problems: &mut Problems) {
    if gateway.identity.is_some() == gateway.identity_file.is_some() {
        problems.0.extend(gateway.load_identity().err());
    }
    if gateway.lan.is_empty() {
        problems.error(
            "gateway.lan",
            "the gateway has no LAN interface",
            "add lan = \"NAME\"; `ip link` lists them",
        );
    } else {
        interface("gateway.lan", &gateway.lan, problems);
    }
    if gateway.wan.is_empty() {
        problems.error(
            "gateway.wan",
            "the gateway has no WAN interface",
            "add wan = [\"NAME\"]; `ip link` lists them",
        );
    }
    problems.count("gateway.wan", "WAN interfaces", gateway.wan.len(), MOST_WAN_INTERFACES);
    let wan = || gateway.wan.iter().take(MOST_WAN_INTERFACES);
    for (i, name) in wan().enumerate() {
        interface(&format!("gateway.wan.{i}"), name, problems);
        if *name == gateway.lan {
            let cause = format!("{name:?} is both the LAN and a WAN interface");
            problems.error(format!("gateway.wan.{i}"), cause, "use two interfaces, or two VLANs on one");
        }
    }
    for i in repeats(wan()) {
        problems.error(
            format!("gateway.wan.{i}"),
            format!("{:?} is listed twice", gateway.wan[i]),
            "remove one",
        );
    }
}

pub(super) fn interface(setting: &str, name: &str, problems: &mut Problems) {
    let forbidden = |c: char| c.is_whitespace() || c.is_control() || c == '/' || c == ':';
    if matches!(name, "" | "." | "..") || name.len() > MOST_INTERFACE_BYTES || name.contains(forbidden) {
        problems.error(
            setting,
            format!("{name:?} can't be an interface's name"),
            "use a name that `ip link` lists",
        );
    }
}

fn check_cluster(ClusterConfig { members, .. }: &ClusterConfig, gateway: &Gateway, problems: &mut Problems) {
    if members.len() > MOST_MEMBERS {
        return problems.count("cluster.members", "members", members.len(), MOST_MEMBERS);
    }
    let names: Vec<_> = members.iter().map(|member| member.name.as_str()).collect();
    if !names.contains(&gateway.name.as_str()) {
        let cause = format!("this gateway, {:?}, is not among the cluster's members", gateway.name);
        problems.error(
            "gateway.name",
            cause,
            format!("add it to `members`, or {}", suggest(&gateway.name, &names)),
        );
    }
    for (i, member) in members.iter().enumerate() {
        host_name(&format!("cluster.members.{i}.name"), &member.name, problems);
        let setting = format!("cluster.members.{i}.address");
        check_unicast(&setting, member.address.ip(), problems);
        problems.range(&format!("{setting}.port"), member.address.port(), 1..=u16::MAX);
        if member.address.is_ipv4() != members[0].address.is_ipv4() {
            problems.error(
                setting,
                "the members' addresses mix IPv4 and IPv6",
                "use one family for all of them",
            );
        }
    }
    for i in repeats(names.iter().map(|name| name.to_lowercase())) {
        problems.error(
            format!("cluster.members.{i}"),
            format!("two members are named {:?}", names[i]),
            "rename one",
        );
    }
    for i in repeats(members.iter().map(|member| member.address)) {
        let cause = format!("two members have the address {}", members[i].address);
        problems.error(format!("cluster.members.{i}"), cause, "give each its own");
    }
    if members.len() == 2 {
        let cause = "with two members, neither can take over when the other fails";
        problems.warn("cluster.members", cause, "add a third, which may be a witness");
    }
}

fn check_admin(admin: &Admin, problems: &mut Problems) {
    problems.range("admin.listen.port", admin.listen.port(), 1..=u16::MAX);
    if admin.admins.is_empty() && admin.readers.is_empty() {
        problems.error(
            "admin",
            "no client may use the remote API",
            "list certificates' names in `admins` or `readers`",
        );
    }
    for (list, names) in [("admins", &admin.admins), ("readers", &admin.readers)] {
        for (i, name) in names.iter().enumerate() {
            host_name(&format!("admin.{list}.{i}"), name, problems);
        }
    }
}

fn host_name(setting: &str, name: &str, problems: &mut Problems) {
    if name.len() > MOST_NAME_BYTES || tango_consensus::certs::check_name(name).is_err() {
        let remedy =
            format!("use up to {MOST_NAME_BYTES} letters, digits, hyphens and dots, starting with a letter");
        problems.error(setting, format!("{name:?} can't be a name in a certificate"), remedy);
    }
}
