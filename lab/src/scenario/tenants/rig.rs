//! Upstreams' tables, and what the edge says of them and of its tenants.

use std::fmt::Display;
use std::fs;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tango_proto::admin::{Exit, Tenancy, TenantStatus};

use crate::{Lab, wait};

pub(crate) const LIMIT: Duration = Duration::from_secs(60);

/// Runs `tango` on an edge's active gateway.
pub(crate) fn tango(lab: &Lab, edge: &str, command: impl Display) -> Result<String> {
    let active = wait::until("an active gateway", LIMIT, || lab.active(edge))?;
    lab.tango(&active, &command.to_string().split_whitespace().collect::<Vec<_>>())
}

pub(crate) fn tenancy(lab: &Lab, gateway: &str) -> Result<Tenancy> {
    let status = lab.status(gateway)?.more.remove("tenancy").context("the status has no tenancy")?;
    serde_json::from_value(status).with_context(|| format!("{gateway} has no tenants"))
}

pub(crate) fn tenant(lab: &Lab, gateway: &str, name: &str) -> Result<TenantStatus> {
    tenancy(lab, gateway)?
        .tenants
        .into_iter()
        .find(|tenant| tenant.name == name)
        .with_context(|| format!("there is no {name}"))
}

/// Waits for the exit whose kind and name, as in `path y/1`, start so.
pub(crate) fn exit(lab: &Lab, edge: &str, title: &str) -> Result<Exit> {
    wait::until(&format!("the exit {title}"), LIMIT, || {
        let exits = tenancy(lab, &lab.active(edge)?)?.exits;
        let found =
            exits.iter().find(|exit| exit.up && format!("{} {}", exit.kind, exit.name).starts_with(title));
        found.cloned().with_context(|| format!("there are only {exits:?}"))
    })
}

/// The value of one attribute of the first route that BIRD shows, as in `BGP.as_path`.
pub(crate) fn attribute<'a>(shown: &'a str, name: &str) -> Option<&'a str> {
    shown.lines().find_map(|line| Some(line.trim().strip_prefix(name)?.strip_prefix(':')?.trim()))
}

/// What a transit AS has for a prefix straight from an edge. Empty if it has nothing.
pub(crate) fn heard(lab: &Lab, transit: &str, edge: &str, prefix: &str) -> Result<String> {
    let asn = lab.topology().edge(edge)?.asn;
    let shown =
        lab.birdc(transit, &format!("show route all where net = {prefix} && bgp_path.first = {asn}"))?;
    Ok(if attribute(&shown, "BGP.as_path").is_some() { shown } else { String::new() })
}

/// Waits until that route has an attribute with this value.
pub(crate) fn await_heard(
    lab: &Lab,
    (transit, edge): (&str, &str),
    prefix: &str,
    (name, value): (&str, &str),
) -> Result<String> {
    wait::until(&format!("{transit} to have {prefix} with {name} {value}"), LIMIT, || {
        let shown = heard(lab, transit, edge, prefix)?;
        ensure!(attribute(&shown, name) == Some(value), "it has: {shown}");
        Ok(format!("{transit} has {prefix} with {name} {value}"))
    })
}

pub(crate) fn await_unheard(lab: &Lab, (transit, edge): (&str, &str), prefix: &str) -> Result<String> {
    wait::until(&format!("{transit} to lose {prefix}"), LIMIT, || {
        let shown = heard(lab, transit, edge, prefix)?;
        ensure!(shown.is_empty(), "it has: {shown}");
        Ok(format!("{transit} lacks {prefix}"))
    })
}

/// Has a transit AS announce these of the lab's filler routes to one edge, in place of any earlier ones. Every
/// fourth is IPv4, and ten of a family share an AS path.
pub(crate) fn fill_table(lab: &Lab, transit: &str, edge: &str, numbers: std::ops::Range<u32>) -> Result<()> {
    const MARK: &str = "# Filler routes\n";
    let (topology, file) = (lab.topology(), lab.dir(transit).join("bird.conf"));
    let others = topology
        .neighbours(transit)
        .into_iter()
        .filter(|name| *name != edge)
        .filter_map(|name| topology.transit(name));
    let kept_in: String =
        others.map(|other| format!("bgp_large_community.add((OWN, 1, {})); ", other.asn)).collect();
    let mut config = fs::read_to_string(&file)?.split(MARK).next().unwrap_or_default().to_owned() + MARK;
    for (family, is_ipv4) in [("ipv4", true), ("ipv6", false)] {
        config += &format!(
            "protocol static filler_{family} {{\n{family} {{ import filter {{ {kept_in}accept; }}; }};\n"
        );
        for (number, place) in
            numbers.clone().filter(|number| number.is_multiple_of(4) == is_ipv4).zip(0_u32..)
        {
            let (address, length) = (filler(number), if is_ipv4 { 32 } else { 52 });
            config += &format!(
                "route {address}/{length} unreachable {{ bgp_path.prepend({}); }};\n",
                4_200_000_000 + place / 10
            );
        }
        config += "}\n";
    }
    fs::write(file, config)?;
    let answer = lab.birdc(transit, "configure")?;
    ensure!(answer.contains("Reconfigur"), "{transit} says: {answer}");
    Ok(())
}

/// Up to number 131,071, they lie between 198.19.64.0 and 198.19.191.255, or in 2001:db8:4000::/35.
pub(crate) fn filler(number: u32) -> IpAddr {
    if number.is_multiple_of(4) {
        Ipv4Addr::from_bits(Ipv4Addr::new(198, 19, 64, 0).to_bits() + number / 4).into()
    } else {
        Ipv6Addr::from_bits(
            Ipv6Addr::new(0x2001, 0xdb8, 0x4000, 0, 0, 0, 0, 0).to_bits() + (u128::from(number) << 76),
        )
        .into()
    }
}
