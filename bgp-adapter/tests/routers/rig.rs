//! gobgpd and a BIRD neighbour, each in a network namespace of its own.

use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use tango_bgp_adapter::gobgp::GoBgp;
use tempfile::TempDir;

pub(crate) const OWN: u32 = 64610;
const PATIENCE: Duration = Duration::from_secs(60);

const GOBGPD: &str = r#"
global.config = { as = 64610, router-id = "192.0.2.2" }
[[neighbors]]
config = { neighbor-address = "192.0.2.1", peer-as = 64601 }
transport.config.passive-mode = true
afi-safis = [{ config.afi-safi-name = "ipv4-unicast" }]
[[neighbors]]
config = { neighbor-address = "2001:db8::1", peer-as = 64601 }
transport.config.passive-mode = true
afi-safis = [{ config.afi-safi-name = "ipv6-unicast" }]
"#;

const BIRD: &str = r#"
router id 192.0.2.1;
protocol device { }
protocol static { ipv4; route 198.18.0.0/16 unreachable; route 198.18.7.0/24 unreachable; }
protocol static { ipv6; route 2001:db8:7::/48 unreachable; }
filter offer {
  if source != RTS_STATIC then reject;
  if net.len != 16 then {
    bgp_path.prepend(64620); bgp_path.prepend(64699); bgp_path.prepend(64620); bgp_path.prepend(64601);
    bgp_large_community.add((64620, 1952542311, 42));
  }
  accept;
}
template bgp edge { local as 64601; connect delay time 1; connect retry time 1; error wait time 1, 1; }
protocol bgp v4 from edge { neighbor 192.0.2.2 as 64610; ipv4 { import all; export filter offer; }; }
protocol bgp v6 from edge { neighbor 2001:db8::2 as 64610; ipv6 { import all; export filter offer; }; }
"#;

pub(crate) struct Rig {
    pub gobgp: GoBgp,
    directory: TempDir,
    edge: String,
    provider: String,
    gobgpd: Option<Child>,
    bird: Option<Child>,
}

impl Rig {
    pub(crate) async fn new() -> Self {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        let name = format!("tango-bgp-{}-{}", std::process::id(), COUNT.fetch_add(1, Ordering::Relaxed));
        let directory = tempfile::tempdir().expect("a temporary directory");
        let mut rig = Self {
            gobgp: GoBgp::new(&directory.path().join("api.sock")),
            directory,
            edge: format!("{name}-edge"),
            provider: format!("{name}-provider"),
            gobgpd: None,
            bird: None,
        };
        let ip = |arguments: String| run(Command::new("ip").args(arguments.split(' ')));
        ip(format!("netns add {}", rig.edge));
        ip(format!("netns add {}", rig.provider));
        ip(format!("-n {} link add wan type veth peer wan netns {}", rig.edge, rig.provider));
        for (namespace, host) in [(&rig.provider, 1), (&rig.edge, 2)] {
            ip(format!("-n {namespace} address add 192.0.2.{host}/24 dev wan"));
            ip(format!("-n {namespace} address add 2001:db8::{host}/64 dev wan nodad"));
            ip(format!("-n {namespace} link set wan up"));
        }
        let mut bird = rig.inside(&rig.provider, "bird");
        bird.arg("-f").arg("-c").arg(rig.write("bird.conf", BIRD)).arg("-s").arg(rig.path("bird.ctl"));
        rig.bird = Some(bird.spawn().expect("ip is installed"));
        rig.restart_gobgpd().await;
        rig
    }

    /// Returns once both sessions are up.
    pub(crate) async fn restart_gobgpd(&mut self) {
        stop(&mut self.gobgpd);
        let socket = self.path("api.sock");
        let _ = std::fs::remove_file(&socket);
        let mut gobgpd = self.inside(&self.edge, "gobgpd");
        gobgpd.arg("-f").arg(self.write("gobgpd.toml", GOBGPD)).arg("--pprof-disable").stdout(Stdio::null());
        gobgpd.arg(format!("--api-hosts=unix://{}", socket.display()));
        self.gobgpd = Some(gobgpd.spawn().expect("ip is installed"));
        eventually("two sessions, which need the packages gobgpd and bird2", async || {
            self.gobgp.sessions().await.is_ok_and(|sessions| sessions.established == 2)
        })
        .await;
    }

    /// Runs GoBGP's own client, as an operator would.
    pub(crate) fn operator(&self, arguments: &str) {
        let target = format!("--target=unix://{}", self.path("api.sock").display());
        run(self.inside(&self.edge, "gobgp").arg(target).args(arguments.split(' ')));
    }

    /// The neighbour's route, with its attributes. `None` if it has none.
    pub(crate) fn route(&self, prefix: &str) -> Option<String> {
        let mut birdc = Command::new("birdc");
        let output =
            birdc.arg("-s").arg(self.path("bird.ctl")).args(["show", "route", "all", prefix]).output();
        let text = String::from_utf8_lossy(&output.expect("birdc is installed").stdout).into_owned();
        assert!(text.contains("ready"), "BIRD doesn't answer: {text}");
        text.contains("BGP.as_path").then_some(text)
    }

    /// Waits until the neighbour's route has all of these lines.
    pub(crate) async fn expect(&self, prefix: &str, lines: &[&str]) {
        let has = |route: String| lines.iter().all(|wanted| route.lines().any(|line| line.trim() == *wanted));
        eventually(&format!("{prefix} with {lines:?}"), async || self.route(prefix).is_some_and(has)).await;
    }

    pub(crate) async fn expect_none(&self, prefix: &str) {
        eventually(&format!("no route to {prefix}"), async || self.route(prefix).is_none()).await;
    }

    fn inside(&self, namespace: &str, program: &str) -> Command {
        let mut command = Command::new("ip");
        command.args(["netns", "exec", namespace, program]);
        command
    }

    fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    fn write(&self, name: &str, text: &str) -> PathBuf {
        std::fs::write(self.path(name), text).expect("a writable temporary directory");
        self.path(name)
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        stop(&mut self.gobgpd);
        stop(&mut self.bird);
        for namespace in [&self.edge, &self.provider] {
            let _ = Command::new("ip").args(["netns", "delete", namespace]).output();
        }
    }
}

pub(crate) async fn eventually(what: &str, holds: impl AsyncFn() -> bool) {
    let start = Instant::now();
    while !holds().await {
        assert!(start.elapsed() < PATIENCE, "waited in vain for {what}");
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
}

fn run(command: &mut Command) {
    let output = command.output().expect("ip is installed");
    assert!(
        output.status.success(),
        "{command:?} failed (these tests need root): {}",
        String::from_utf8_lossy(&output.stderr)
    );
}

fn stop(child: &mut Option<Child>) {
    if let Some(mut child) = child.take() {
        let _ = child.kill();
        let _ = child.wait();
    }
}
