//! What upstreams hear of a tenant's announcements, with each capability and without it.

use anyhow::{Result, ensure};

use super::rig::{LIMIT, await_heard, await_unheard, heard, tenant};
use super::{Site, UPSTREAMS};
use crate::scenario::Run;
use crate::wait;

const FIRST: (&str, &str) = (UPSTREAMS[0], "x");
const SECOND: (&str, &str) = (UPSTREAMS[1], "x");
const PATH: &str = "BGP.as_path";
const FOREIGN: &str = "198.19.230.0/24";

struct Capability {
    /// Also the reason under which the guard counts its absence.
    name: &'static str,
    option: &'static str,
    prefix: &'static str,
    /// What the tenant's BIRD does to the route, and what the upstream's then shows.
    action: &'static str,
    shown: (&'static str, &'static str),
}

const CAPABILITIES: [Capability; 4] = [
    Capability {
        name: "poison",
        option: "--max-poisoned 1",
        prefix: "198.19.201.0/24",
        action: "bgp_path.prepend(65001); bgp_path.prepend(64999);",
        shown: (PATH, "64610 65001 64999 65001"),
    },
    Capability {
        name: "communities",
        option: "--max-communities 1",
        prefix: "198.19.202.0/24",
        action: "bgp_community.add((64601, 77));",
        shown: ("BGP.community", "(64601,77)"),
    },
    Capability {
        name: "attributes",
        option: "--attribute 16",
        prefix: "198.19.203.0/24",
        action: "bgp_ext_community.add((ro, 65001, 7));",
        shown: ("BGP.ext_community", "(ro, 65001, 7)"),
    },
    Capability {
        name: "transit",
        option: "--transit 198.19.204.0/24",
        prefix: "198.19.204.0/24",
        action: "bgp_path.prepend(65009);",
        shown: (PATH, "64610 65001 65009"),
    },
];

/// More for the printed config to announce. Each has a protocol of its own, so that a prefix can come twice.
pub(super) fn statics(routes: &[(&str, String)]) -> String {
    let protocol = |(number, (prefix, action)): (usize, &(&str, String))| {
        format!(
            "protocol static tango_x_own_{number} {{ ipv4; route {prefix} unreachable {{ {action} }}; }}\n"
        )
    };
    routes.iter().enumerate().map(protocol).collect()
}

pub(super) fn only_to(exit: u32) -> String {
    format!("bgp_large_community.add((64610, 1, {exit}));")
}

pub(super) fn check(run: &mut Run, site: &Site) -> Result<()> {
    let (lab, [first, second]) = (&site.lab, site.upstreams.each_ref().map(|exit| only_to(exit.id)));
    let (split, lone) = ("198.19.205.0/24", "198.19.206.0/24");
    let mut routes = vec![
        (split, format!("{first} bgp_path.prepend(65001); bgp_path.prepend(65001);")),
        (split, second.clone()),
        (lone, second),
        (FOREIGN, "bgp_med = 0;".into()),
    ];
    routes.extend(CAPABILITIES.iter().map(|capability| (capability.prefix, capability.action.into())));
    site.alice.configure(&(site.config.clone() + &statics(&routes)))?;

    let differently = await_heard(lab, FIRST, split, (PATH, "64610 64610 64610 65001")).and_then(|first| {
        Ok(format!("{first}; {}", await_heard(lab, SECOND, split, (PATH, "64610 65001"))?))
    });
    run.expect("each upstream hears its own announcement of a prefix", differently);
    let alone = await_heard(lab, SECOND, lone, (PATH, "64610 65001")).and_then(|_| {
        let (chosen, other) = (heard(lab, SECOND.0, "x", lone)?, heard(lab, FIRST.0, "x", lone)?);
        ensure!(other.is_empty() && !chosen.contains("community"), "{chosen}{other}");
        Ok("and the community stays behind")
    });
    run.expect("a community keeps a prefix to one upstream", alone);

    run.expect("a foreign prefix is stopped and counted", refused(site, FOREIGN, "prefix"));
    for Capability { name, prefix, .. } in &CAPABILITIES {
        run.expect(
            format!("without the capability for {name}, no upstream hears it"),
            refused(site, prefix, name),
        );
    }
    for (at, Capability { name, option, prefix, shown, .. }) in CAPABILITIES.iter().enumerate() {
        site.grant(option)?;
        run.expect(
            format!("with the capability for {name}, they do"),
            await_heard(lab, FIRST, prefix, *shown),
        );
        if let Some(Capability { name, prefix, .. }) = at.checked_sub(1).map(|before| &CAPABILITIES[before]) {
            run.expect(
                format!("losing the capability for {name} withdraws it"),
                await_unheard(lab, FIRST, prefix),
            );
        }
    }
    Ok(())
}

fn refused(site: &Site, prefix: &str, reason: &str) -> Result<String> {
    let message = wait::until("the guard's refusal", LIMIT, || {
        let alice = tenant(&site.lab, &site.lab.active("x")?, "alice")?;
        let found =
            alice.refusals.iter().find(|refusal| refusal.prefix == prefix && refusal.reason == reason);
        ensure!(found.is_some() && alice.refused[reason] > 0, "it has refused {:?}", alice.refusals);
        Ok(found.map(|refusal| refusal.message.clone()).unwrap_or_default())
    })?;
    for upstream in UPSTREAMS {
        let shown = heard(&site.lab, upstream, "x", prefix)?;
        ensure!(shown.is_empty(), "{upstream} has {shown}");
    }
    Ok(message)
}
