//! `tango tenant` and `tango exits`.

use tango_proto::admin::{self as api, AddTenantRequest, GetTenantConfigRequest, RemoveTenantRequest};

use super::daemon::{Client, Daemon};
use super::failure::Outcome;
use super::output::{Output, list, note, table};
use super::settings::show_change;
use super::status::fetch;

#[derive(clap::Subcommand)]
pub(super) enum Tenant {
    /// Add a tenant or replace its settings, and print a BIRD config for its router
    Add(Box<Add>),
    /// Print a BIRD config for a tenant's router
    Config(Config),
    /// Remove a tenant, and withdraw its prefixes
    Remove { name: String },
    /// Show each tenant's session, announcements and refusals
    List,
}

#[derive(clap::Args)]
pub(super) struct Config {
    name: String,
    /// The exit whose routes the router prefers
    #[arg(long, value_name = "EXIT")]
    prefer: Option<u8>,
    /// Leave out the router's id and kernel protocols, for a config that has them
    #[arg(long)]
    sessions_only: bool,
}

#[derive(clap::Args)]
pub(super) struct Add {
    #[command(flatten)]
    config: Config,
    /// Its AS number
    #[arg(long)]
    asn: String,
    /// Its router's address in each family, or a peer edge's floating address
    #[arg(long, required = true, value_delimiter = ',')]
    address: Vec<String>,
    /// What it may announce and send from
    #[arg(long, value_delimiter = ',')]
    prefix: Vec<String>,
    /// An interface that is this tenant's alone [default: the LAN]
    #[arg(long, value_name = "NAME")]
    interface: Option<String>,
    /// An unused range in each of its subnets [default: another LAN tenant's]
    #[arg(long, value_delimiter = ',', value_name = "PREFIX")]
    next_hops: Vec<String>,
    /// The upstreams that it may use [default: all]
    #[arg(long, value_delimiter = ',', value_name = "ADDRESS")]
    upstream: Vec<String>,
    /// The floating address of a peer whose upstreams it may use
    #[arg(long, value_delimiter = ',', value_name = "ADDRESS")]
    borrow: Vec<String>,
    /// The most that it may send, such as 100Mbit/s
    #[arg(long)]
    rate: Option<String>,
    /// How many ASes it may poison
    #[arg(long, default_value_t = 0, value_name = "N")]
    max_poisoned: u8,
    /// How many communities it may pass on
    #[arg(long, default_value_t = 0, value_name = "N")]
    max_communities: u8,
    /// The transitive attributes that it may add
    #[arg(long, value_delimiter = ',', value_name = "TYPE")]
    attribute: Vec<u32>,
    /// What it may announce for other origins
    #[arg(long, value_delimiter = ',', value_name = "PREFIX")]
    transit: Vec<String>,
}

impl Tenant {
    pub(super) async fn run(self, daemon: &Daemon, output: Output) -> Outcome {
        match self {
            Self::Add(add) => add.run(daemon.connect().await?, output).await,
            Self::Config(config) => config.run(daemon.connect().await?, output).await,
            Self::Remove { name } => show_change(
                &daemon.connect().await?.remove_tenant(RemoveTenantRequest { name }).await?.into_inner(),
                output,
            ),
            Self::List => {
                let tenants = fetch(daemon).await?.tenancy.unwrap_or_default().tenants;
                let text = tenants.iter().map(tenant).reduce(|before, next| format!("{before}\n\n{next}"));
                output.show(&serde_json::json!({ "tenants": tenants }), text.unwrap_or(NO_TENANTS.into()))
            }
        }
    }
}

const NO_TENANTS: &str = "No tenants. `tango tenant add` adds one.";

impl Add {
    /// Standard output has only the config, so that it can go straight into a file.
    async fn run(self, mut client: Client, output: Output) -> Outcome {
        let request = AddTenantRequest {
            name: self.config.name.clone(),
            asn: self.asn,
            addresses: self.address,
            prefixes: self.prefix,
            interface: self.interface,
            next_hops: self.next_hops,
            upstreams: self.upstream,
            borrow: self.borrow,
            rate: self.rate,
            max_poisoned: self.max_poisoned.into(),
            max_communities: self.max_communities.into(),
            attributes: self.attribute,
            transit: self.transit,
        };
        let change = client.add_tenant(request).await?.into_inner();
        if !output.json {
            change.warnings.iter().for_each(|warning| note(format!("tango: warning: {warning}")));
            note(format!(
                "The settings are at version {}, with tenant {}.",
                change.version, self.config.name
            ));
        }
        self.config.run(client, output).await
    }
}

impl Config {
    async fn run(self, mut client: Client, output: Output) -> Outcome {
        let Self { name, prefer, sessions_only } = self;
        let request = GetTenantConfigRequest {
            name: name.trim().into(),
            prefer: prefer.map(Into::into),
            sessions_only,
        };
        let config = client.get_tenant_config(request).await?.into_inner();
        config
            .warnings
            .iter()
            .filter(|_| !output.json)
            .for_each(|warning| note(format!("tango: warning: {warning}")));
        let for_edge =
            "# This tenant is a peer edge. There, give tenants this edge's floating address to `borrow`.";
        output.show(&config, if config.bird.is_empty() { for_edge } else { config.bird.trim_end() })
    }
}

pub(super) async fn exits(daemon: &Daemon, output: Output) -> Outcome {
    let Some(api::Tenancy { exits, .. }) = fetch(daemon).await?.tenancy else {
        return output.show(&serde_json::json!({ "exits": [] }), NO_TENANTS);
    };
    let rows = exits.iter().cloned().map(|exit| {
        let (state, latency) =
            (if exit.up { "up" } else { "down" }, list(exit.latency_ms.map(|ms| format!("{ms:.1} ms"))));
        let (id, routes, copies) = (exit.id.to_string(), exit.routes.to_string(), exit.copies.to_string());
        [id, exit.kind, exit.name, list(exit.asn), state.into(), routes, latency, copies, exit.mac]
    });
    let text = table(["EXIT", "KIND", "NAME", "AS", "STATE", "ROUTES", "LATENCY", "COPIES", "MAC"], rows);
    output.show(&serde_json::json!({ "exits": exits }), text)
}

fn tenant(tenant: &api::TenantStatus) -> String {
    let state = match &tenant.problem {
        _ if tenant.established => "established".into(),
        Some(problem) => format!("no session: {problem}"),
        None => "no session".into(),
    };
    let counted =
        tenant.packets.iter().filter(|(_, count)| **count > 0).map(|(fate, count)| format!("{count} {fate}"));
    let mut lines = vec![
        format!("tenant {}, AS{}: {state}", tenant.name, tenant.asn),
        format!("packets: {}", list(counted)),
    ];
    lines.extend(tenant.warnings.iter().map(|warning| format!("warning: {warning}")));
    let rows = tenant.announcements.iter().map(|sent| {
        [
            sent.prefix.clone(),
            sent.exit.to_string(),
            list(&sent.as_path).replace(',', ""),
            list(&sent.communities),
        ]
    });
    lines.extend(
        (!tenant.announcements.is_empty()).then(|| table(["PREFIX", "EXIT", "AS PATH", "COMMUNITIES"], rows)),
    );
    lines.extend(
        tenant.refusals.iter().map(|refused| format!("REFUSED {}: {}", refused.prefix, refused.message)),
    );
    lines.join("\n")
}
