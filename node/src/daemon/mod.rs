//! `tango run`: opens the cluster and the dataplane, and starts the tasks that join them.

mod events;
mod heap;
mod quorum;
mod settings;
mod systemd;
mod wiring;

use std::sync::Arc;

use anyhow::Context;
pub use events::{Event, Events};
use tango_consensus::ClusterKey;
use tango_consensus::raft::{self, Cluster};
use tango_consensus::state::Holder;
use tango_dataplane::Dataplane;
use tango_dataplane::ebpf::{self, Ebpf};
use tango_dataplane::tofino::Tofino;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{mpsc, watch};
pub use wiring::{BgpRoute, EdgeClock, Role, Routing, Wiring, boot_nanos};

use crate::admin::{self, Admin};
use crate::config::Config;
use crate::forwarding;

/// Discovery messages that may wait between the forwarding and BGP tasks.
const DISCOVERY_QUEUE: usize = 1024;

/// Runs until SIGTERM or SIGINT.
pub fn run(config: Config) -> anyhow::Result<()> {
    heap::fix_threshold();
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build()?;
    runtime.block_on(serve(Arc::new(config)))
}

async fn serve(config: Arc<Config>) -> anyhow::Result<()> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let systemd = systemd::Systemd::from_env()?;
    let key = ClusterKey::new(config.load_cluster_key()?);
    // First, because its lock on the state directory keeps a second daemon away from the dataplane.
    let cluster = open_cluster(&config, key.clone()).await?;
    let dataplane = open_dataplane(&config)?;

    let (role, role_out) = watch::channel(Role::default());
    let (serving, serving_out) = watch::channel(None);
    let (routing, routing_out) = watch::channel(None);
    let (to_peers, to_peers_out) = mpsc::channel(DISCOVERY_QUEUE);
    let (from_peers, from_peers_out) = mpsc::channel(DISCOVERY_QUEUE);
    let events = Events::default();
    let wiring = Wiring {
        holder: Holder { gateway: config.gateway.name.clone(), incarnation: rand::random() },
        settings: settings::follow(&cluster, events.clone()),
        role: role_out,
        serving: serving_out,
        routing: routing_out,
        config,
        key,
        cluster,
        events,
    };

    let webhook = crate::webhook::start(&wiring)?;
    let passive = crate::passive::start(&wiring);
    let channels = forwarding::Channels { serving, from_peers, to_peers: to_peers_out, passive };
    let (forwarding, running) = forwarding::start(&wiring, dataplane, channels)?;
    let gate = running.as_ref().map(|running| Arc::new(tango_tenancy::Gate::new(running.gate.clone())));
    let tenancy = crate::tenancy::start(&wiring, forwarding.clone(), gate.clone());
    let failover = crate::failover::start(&wiring, role, gate.map(|gate| gate as _))?;
    let bgp = crate::bgp::start(&wiring, routing, to_peers, from_peers_out, tenancy.delegated.clone());

    let admin = Admin::new(&wiring, forwarding.clone(), failover.clone(), bgp, tenancy);
    let _listening = admin::start(admin.clone()).await?;
    crate::web::start(&wiring, admin, webhook);
    tokio::spawn(admin::declare(wiring.clone()));
    tokio::spawn(admin::seed(wiring.clone()));
    tokio::spawn(quorum::narrate(wiring.clone(), forwarding.clone()));
    tracing::info!("gateway {} is running", wiring.holder.gateway);
    systemd.ready();

    tokio::select! {
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
        () = failover.stopped() => anyhow::bail!("the hello thread has died"),
        () = systemd.watch(async || drop(forwarding.local_view().await), async || failover.probe().await) => {}
    }
    tracing::info!("stopping");
    systemd.stopping();
    failover.leave().await;
    drop(running);
    wiring.cluster.shutdown().await;
    Ok(())
}

async fn open_cluster(config: &Config, key: ClusterKey) -> anyhow::Result<Cluster> {
    let network = config.cluster.as_ref().map(|cluster| {
        let files = cluster.load_tls()?;
        let members =
            cluster.members.iter().map(|m| raft::Member { name: m.name.clone(), address: m.address });
        let tls = raft::Tls { ca: files.ca, cert: files.cert, key: files.key };
        anyhow::Ok(raft::Network { members: members.collect(), tls })
    });
    let (name, state_dir) = (config.gateway.name.clone(), config.gateway.state_dir.clone());
    Ok(Cluster::open(raft::Options { name, state_dir, key, network: network.transpose()? }).await?)
}

type Opened = (Box<dyn Dataplane>, mpsc::Receiver<tango_dataplane::Event>);

fn open_dataplane(config: &Config) -> anyhow::Result<Option<Opened>> {
    if config.gateway.witness {
        return Ok(None);
    }
    if let Some(switch) = config.switch() {
        let options = switch.options(&config.gateway).context("an interface has no `ports` in [tofino]")?;
        // It waits for the switch, which a task must not do without telling the runtime.
        let opened = tokio::task::block_in_place(|| Tofino::open(options));
        let (dataplane, events) = opened.context("can't open the Tofino dataplane")?;
        return Ok(Some((Box::new(dataplane), events)));
    }
    let options = ebpf::Options { lan: config.gateway.lan.clone(), wan: config.gateway.wan.clone() };
    let (dataplane, events) = Ebpf::open(options).context("can't load the eBPF dataplane")?;
    Ok(Some((Box::new(dataplane), events)))
}
