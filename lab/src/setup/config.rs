//! A gateway's `tango.toml`, holding only what its operator would know.

use std::fs;
use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::{Context, Result};
use serde_json::{Value, json};

use super::{gobgp, tofino};
use crate::plan::{CLUSTER_PORT, host, wan_name};
use crate::topology::{Dataplane, Edge, merge};
use crate::{Family, Lab};

/// The lab's routers send updates at once, so BGP settles in a fraction of this.
const CONVERGENCE: &str = "1s";

pub(super) fn write(lab: &Lab, name: &str) -> Result<()> {
    let (edge, index) = lab.topology().member(name)?;
    let witness = index >= edge.gateways;
    let mut config =
        if witness { json!({ "gateway": { "witness": true } }) } else { gateway(lab, edge, name)? };
    config["gateway"]["name"] = json!(name);
    config["gateway"]["state_dir"] = json!(lab.state_dir(name));
    config["gateway"]["socket"] = json!(lab.socket(name));
    if edge.members().len() > 1 {
        config["cluster"] = cluster(lab, edge, name);
    }
    let mut config = toml::Table::try_from(config)?;
    if !witness {
        merge(&mut config, &lab.topology().config);
        merge(&mut config, &edge.config);
    }
    merge(&mut config, &lab.launch(name).config);
    let path = lab.config_path(name);
    fs::write(&path, toml::to_string(&config)?).with_context(|| format!("writing {}", path.display()))
}

fn cluster(lab: &Lab, edge: &Edge, name: &str) -> Value {
    let keys = lab.keys_dir(&edge.name);
    let members = (0..).zip(edge.members()).map(|(index, name)| {
        let address = SocketAddr::new(edge.cluster_address(index), CLUSTER_PORT);
        json!({ "name": name, "address": address })
    });
    json!({
        "members": members.collect::<Vec<_>>(),
        "key_file": keys.join("cluster.key"),
        "ca_file": keys.join("ca.pem"),
        "cert_file": keys.join(format!("{name}.pem")),
        "cert_key_file": keys.join(format!("{name}.key")),
    })
}

fn gateway(lab: &Lab, edge: &Edge, name: &str) -> Result<Value> {
    let topology = lab.topology();
    let underlay = topology.underlay;
    let on_lan = Family::BOTH.map(|family| edge.lan().interface(family, host::LAN_FLOATING));
    let on_wan = (0..edge.segments()).flat_map(|segment| {
        Family::BOTH.map(|family| edge.wan(segment).interface(family, host::WAN_FLOATING))
    });
    let others = topology.peers().filter(|other| other.name != edge.name);
    let mut config = json!({
        "gateway": {
            "identity_file": lab.keys_dir(&edge.name).join("identity.key"),
            "lan": "lan",
            "wan": (0..edge.segments()).map(wan_name).collect::<Vec<_>>(),
        },
        "edge": {
            "name": edge.name,
            "prefixes": Family::BOTH.map(|family| edge.lan().prefix(family)),
            "endpoints": [edge.endpoint(underlay)],
            "floating": on_lan.into_iter().chain(on_wan).collect::<Vec<_>>(),
        },
        "peer": others.map(|other| peer(lab, edge, other)).collect::<Result<Vec<_>>>()?,
    });
    if edge.dataplane == Dataplane::Tofino {
        config["gateway"]["dataplane"] = json!(edge.dataplane);
        config["tofino"] = tofino::config(edge);
    }
    if edge.bgp {
        config["gateway"]["gobgp"] = json!(gobgp::socket(lab, name));
        config["bgp"] = json!({
            "asn": edge.asn,
            "announce": [edge.block(0).prefix(underlay)],
            "next_hops": Family::BOTH.map(|family| edge.wan(0).address(family, host::WAN_FLOATING)),
        });
    }
    if edge.bgp && topology.pool > 0 {
        let pool: Vec<_> = (1..=topology.pool).map(|index| edge.block(index).prefix(underlay)).collect();
        config["discovery"] = json!({
            "enabled": true,
            "prefixes": pool,
            "convergence": CONVERGENCE,
            "suppress": "poison",
            "max_poisoned": 8,
            "catalogue_file": write_catalogue(lab, edge)?,
        });
    }
    Ok(config)
}

/// What the transit ASes publish about their communities.
fn write_catalogue(lab: &Lab, edge: &Edge) -> Result<PathBuf> {
    let providers = lab.topology().transits.iter().filter(|transit| transit.communities).map(|transit| {
        json!({ "asn": transit.asn, "source": "the lab", "not_to": [format!("{}:1:{{asn}}", transit.asn)] })
    });
    let path = lab.keys_dir(&edge.name).join("communities.toml");
    let catalogue = toml::Table::try_from(json!({ "provider": providers.collect::<Vec<_>>() }))?;
    fs::write(&path, toml::to_string(&catalogue)?)?;
    Ok(path)
}

fn peer(lab: &Lab, edge: &Edge, other: &Edge) -> Result<Value> {
    let underlay = lab.topology().underlay;
    let mut peer = json!({
        "name": other.name,
        "public_key": lab.public_key(&other.name)?,
        "prefixes": Family::BOTH.map(|family| other.lan().prefix(family)),
        "endpoints": [other.endpoint(underlay)],
        "signing": lab.topology().signing,
    });
    if [edge, other].iter().any(|edge| edge.dataplane == Dataplane::Tofino) {
        peer["book_slot"] = json!(tofino::BOOK_SLOT);
    }
    let address = |edge: &Edge, segment| match segment {
        0 => edge.endpoint(underlay),
        _ => edge.wan(segment).address(underlay, host::WAN_FLOATING),
    };
    // Every uplink of ours to every uplink of theirs. The first pair is path 0, which needs no entry.
    let pairs = (0..edge.segments()).flat_map(|ours| (0..other.segments()).map(move |theirs| (ours, theirs)));
    let paths = pairs.skip(1).map(|(ours, theirs)| {
        let via = edge.provider_address(ours, underlay);
        json!({ "local": address(edge, ours), "remote": address(other, theirs), "via": via })
    });
    let paths: Vec<_> = paths.collect();
    if !paths.is_empty() {
        peer["path"] = json!(paths);
    }
    Ok(peer)
}
