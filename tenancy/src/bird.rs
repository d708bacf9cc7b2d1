//! A BIRD 2 config for a tenant's router.

use std::collections::BTreeMap;
use std::net::IpAddr;

use crate::communities::{EXIT, ONLY_TO, PREMIUM};
use crate::speaker::router_id;
use crate::{Seat, Setup};

pub struct Request<'a> {
    pub edge: &'a str,
    pub tenant: &'a str,
    /// The address from which each gateway connects.
    pub gateways: &'a BTreeMap<String, IpAddr>,
    pub prefer: Option<u32>,
    /// Leaves out what a router's config has only once.
    pub sessions_only: bool,
}

/// `None` unless the tenant is a router.
pub fn config(setup: &Setup, request: &Request) -> Option<String> {
    let Request { edge, tenant: name, gateways, .. } = request;
    let (tenant, grant) = (setup.tenants.get(*name)?, setup.rules.tenants.get(*name)?);
    let Seat::Router { addresses, .. } = &tenant.seat else { return None };
    let (&address, own, stem) = (addresses.first()?, setup.asn(), symbol(edge));
    let family = |address: &IpAddr| if address.is_ipv4() { "ipv4" } else { "ipv6" };

    let mut text = format!("# Tenant {name} of Tango edge {edge}, for BIRD 2.\n");
    if !request.sessions_only {
        let id = router_id(addresses.iter().copied().min().unwrap_or(address));
        text += &format!("router id {id};\nprotocol device {{ }}\n");
        for family in addresses.iter().map(family) {
            text += &format!("protocol kernel {{ {family} {{ export where source = RTS_BGP; }}; }}\n");
        }
    }
    text += &format!(
        "\n# The routes of protocols named {stem}_own* are announced to every upstream. To choose one, write\n\
         #   route PREFIX unreachable {{ bgp_large_community.add(({own}, {ONLY_TO}, EXIT)); }};\n"
    );
    let mut channels = String::new();
    for address in addresses {
        let (family, prefixes) = (
            family(address),
            grant.prefixes.iter().filter(|prefix| prefix.addr().is_ipv4() == address.is_ipv4()),
        );
        let routes: String = prefixes.map(|prefix| format!("  route {prefix} unreachable;\n")).collect();
        text += &format!("protocol static {stem}_own_{family} {{\n  {family};\n{routes}}}\n");
        channels += &format!(
            "  {family} {{\n    add paths on;\n    next hop address {address};\n    import filter {stem}_in;\n    \
             export where proto ~ \"{stem}_own*\";\n  }};\n"
        );
    }
    text += &format!(
        "\n# The exit to prefer, or 0 for the shortest AS path. `tango exits` lists them.
define {stem}_prefer = {prefer};
filter {stem}_in {{
  if ({own}, {PREMIUM}, 0) ~ bgp_large_community then accept;
  if ({own}, {EXIT}, {stem}_prefer) ~ bgp_large_community then bgp_local_pref = 1000;
  accept;
}}

# The gateways connect to this router, and all offer the same next hops.
template bgp {stem} {{
  local {address} as {asn};
  passive on;
  direct;
  error wait time 1, 30;
{loops}{channels}}}
",
        prefer = request.prefer.unwrap_or(0),
        asn = tenant.asn,
        loops = if tenant.asn == own { "  allow local as;\n" } else { "" },
    );
    for (gateway, address) in *gateways {
        text += &format!(
            "protocol bgp '{stem}_to_{}' from {stem} {{ neighbor {address} as {own}; }}\n",
            gateway.get(..24).unwrap_or(gateway)
        );
    }
    Some(text)
}

/// BIRD's names are short, and of letters, digits and underscores.
fn symbol(edge: &str) -> String {
    let plain = edge.chars().take(24).map(|c| if c.is_ascii_alphanumeric() { c } else { '_' });
    "tango_".chars().chain(plain).collect()
}
