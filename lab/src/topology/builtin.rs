//! The topologies in `lab/topologies/`, compiled in.

macro_rules! embed {
    ($($name:literal),*) => { &[$(($name, include_str!(concat!("../../topologies/", $name, ".toml")))),*] };
}

/// Each built-in topology's name and text.
pub const BUILT_IN: &[(&str, &str)] = embed!(
    "default",
    "asymmetric",
    "book",
    "direct",
    "ecmp",
    "latency",
    "multihomed",
    "passive",
    "single",
    "static",
    "tenants",
    "tofino",
    "waypoint",
    "witness"
);
