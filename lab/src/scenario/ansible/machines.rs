//! Bare Debian machines: a systemd container in each member's namespace, and a management LAN for SSH.

use std::ffi::OsStr;
use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::unistd::Pid;

use super::source;
use crate::process::{self, log_tail, output, tool};
use crate::{Lab, Namespace, cgroup, wait};

pub(super) const CONTROL: &str = "control";
const CACHE: &str = "/var/cache/tango-lab";
const BOOT_LIMIT: Duration = Duration::from_secs(120);

pub(super) struct Machines<'a> {
    pub(super) lab: &'a Lab,
    /// Where Ansible runs. It reaches the machines and nothing else.
    pub(super) control: Namespace,
    /// The controller's files.
    pub(super) dir: PathBuf,
}

/// The tree that every container starts from, bootstrapped once for each version of its recipe.
pub(super) fn image(say: impl Fn(&str)) -> Result<PathBuf> {
    let script = source("scripts/machine-image")?;
    let mut recipe = DefaultHasher::new();
    (fs::read(&script)?, fs::read("/etc/os-release")?).hash(&mut recipe);
    let image = Path::new(CACHE).join(format!("machine-{:016x}", recipe.finish()));
    if !image.exists() {
        tool("mmdebstrap")?;
        say(&format!("Bootstrapping {}, which is kept for later runs", image.display()));
        fs::create_dir_all(CACHE)?;
        output(Command::new(script).arg(&image))?;
    }
    Ok(image)
}

impl<'a> Machines<'a> {
    fn of(lab: &'a Lab) -> Self {
        Self { lab, control: lab.instance().namespace(CONTROL), dir: lab.dir(CONTROL) }
    }

    /// The machines of a lab that has them.
    pub(super) fn attach(lab: &'a Lab) -> Option<Self> {
        Some(Self::of(lab)).filter(|machines| machines.dir.exists())
    }

    pub(super) fn new(lab: &'a Lab, image: PathBuf) -> Result<Self> {
        let machines = Self::of(lab);
        fs::create_dir(&machines.dir)?;
        std::os::unix::fs::symlink(image, machines.dir.join("image"))?;
        keygen(&machines.dir.join("login"))?;
        keygen(&machines.dir.join("host"))?;
        let known = format!("* {}", fs::read_to_string(machines.dir.join("host.pub"))?);
        fs::write(machines.dir.join("known_hosts"), known)?;
        machines.control.create()?;
        machines
            .control
            .ip("link set lo up\nlink add name mgmt up type bridge\naddress add 198.18.99.1/24 dev mgmt")?;
        let mut ssh = format!(
            "User root\nIdentityFile {0}/login\nUserKnownHostsFile {0}/known_hosts\n",
            machines.dir.display()
        );
        for member in lab.topology().members() {
            ssh += &format!("Host {member}\n    HostName {}\n", machines.address(&member)?);
            let inside = lab.namespace(&member)?;
            let port = format!(
                "link add name {member} up master mgmt type veth peer name mgmt netns {}",
                inside.name()
            );
            machines.control.ip(&port)?;
            inside
                .ip(&format!("link set mgmt up\naddress add {}/24 dev mgmt", machines.address(&member)?))?;
            machines.strip(&member)?;
        }
        fs::write(machines.dir.join("ssh_config"), ssh)?;
        Ok(machines)
    }

    /// Lets Ansible reach each machine by its name.
    pub(super) fn ssh_environment(&self) -> [(&str, String); 3] {
        let dir = self.dir.display();
        [
            ("ANSIBLE_SSH_COMMON_ARGS", format!("-F {dir}/ssh_config")),
            ("ANSIBLE_SSH_CONTROL_PATH_DIR", dir.to_string()),
            ("ANSIBLE_REMOTE_USER", "root".into()),
        ]
    }

    /// Packages the `tango` under test as `make deb` does.
    pub(super) fn package(&self, revision: &str) -> Result<PathBuf> {
        let mut command = Command::new(source("scripts/deb")?);
        command.arg(process::tango()?).arg(&self.dir).arg(revision).env("DPKG_DEB_COMPRESSOR_TYPE", "none");
        Ok(output(&mut command)?.trim().into())
    }

    fn address(&self, member: &str) -> Result<Ipv4Addr> {
        let (edge, index) = self.lab.topology().member(member)?;
        Ok(Ipv4Addr::new(198, 18, 99, 10 * edge.number + index + 1))
    }

    /// The container's files.
    pub(super) fn root(&self, member: &str) -> PathBuf {
        self.lab.dir(member).join("root")
    }

    /// Takes away the GoBGP and the forwarding that the lab gives every gateway, so that the role must supply them.
    fn strip(&self, member: &str) -> Result<()> {
        let namespace = self.lab.namespace(member)?;
        namespace.kill_all()?;
        namespace.sysctl(&[("ipv4/ip_forward", "0"), ("ipv6/conf/all/forwarding", "0")])
    }

    pub(super) fn boot(&self, members: &[&str]) -> Result<()> {
        members.iter().try_for_each(|member| self.start(member, "first"))?;
        members.iter().try_for_each(|member| self.wait_for_ssh(member))
    }

    /// The machine dies at once, and a bare one takes its place and addresses.
    pub(super) fn swap(&self, member: &str) -> Result<()> {
        self.strip(member)?;
        umount2(&self.root(member), MntFlags::MNT_DETACH)?;
        // SSH's shared connection to the dead machine would otherwise linger.
        self.control.kill_all()?;
        self.start(member, "second")?;
        self.wait_for_ssh(member)
    }

    fn start(&self, member: &str, life: &str) -> Result<()> {
        let (root, namespace) = (self.root(member), self.lab.namespace(member)?);
        let [upper, work] = ["upper", "work"].map(|layer| self.lab.dir(member).join(life).join(layer));
        [&root, &upper, &work].into_iter().try_for_each(fs::create_dir_all)?;
        let layers = format!(
            "lowerdir={},upperdir={},workdir={}",
            self.dir.join("image").display(),
            upper.display(),
            work.display()
        );
        mount(Some("overlay"), &root, Some("overlay"), MsFlags::empty(), Some(layers.as_str()))
            .with_context(|| format!("mounting an overlay on {}", root.display()))?;
        fs::write(root.join("etc/hostname"), format!("{member}\n"))?;
        fs::write(root.join("etc/hosts"), format!("127.0.0.1 localhost {member}\n"))?;
        fs::create_dir_all(root.join("root/.ssh"))?;
        fs::copy(self.dir.join("login.pub"), root.join("root/.ssh/authorized_keys"))?;
        fs::copy(self.dir.join("host"), root.join("etc/ssh/ssh_host_ed25519_key"))?;

        let mut command = Command::new(tool("systemd-nspawn")?);
        command.args(["--boot", "--register=no", "--keep-unit", "--console=passive", "--link-journal=no"]);
        command.args(["--resolv-conf=off", "--timezone=off", "--settings=no", "--hostname", member]);
        // What a real machine has and a container lacks by default.
        command.args(["--capability=CAP_NET_ADMIN,CAP_BPF,CAP_PERFMON", "--system-call-filter=bpf"]);
        command.env("SYSTEMD_NSPAWN_API_VFS_WRITABLE", "network");
        command.arg("--machine").arg(format!("tango-{}-{member}-{life}", std::process::id()));
        command.arg("--directory").arg(&root).arg("--network-namespace-path").arg(namespace.path());
        let log = fs::File::create(self.log(member))?;
        command.process_group(0).stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log);
        cgroup::confine(&mut command, &format!("{}.{life}", namespace.name()))?;
        // Started inside the namespace, it ends with the lab like everything else there.
        let mut child = namespace.enter(|| Ok(command.spawn()?))?;
        std::thread::spawn(move || child.wait());
        Ok(())
    }

    fn log(&self, member: &str) -> PathBuf {
        self.lab.dir(member).join("container.log")
    }

    fn wait_for_ssh(&self, member: &str) -> Result<()> {
        let address = SocketAddr::from((self.address(member)?, 22));
        let connect =
            || self.control.enter(|| Ok(TcpStream::connect_timeout(&address, Duration::from_secs(1))?));
        let booted = wait::until(&format!("{member} to boot"), BOOT_LIMIT, connect);
        booted.map(drop).with_context(|| log_tail(&self.log(member)))
    }

    /// Runs a program as root in a container.
    pub(super) fn run(&self, member: &str, words: &[&str]) -> Result<String> {
        output(self.command(member, words[0].as_ref())?.args(&words[1..]))
    }

    pub(super) fn command(&self, member: &str, program: &OsStr) -> Result<Command> {
        let is_init = |pid: &Pid| {
            let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap_or_default();
            status.lines().any(|line| line.starts_with("NSpid:") && line.ends_with("\t1"))
        };
        let init = self.lab.namespace(member)?.pids().into_iter().find(is_init);
        let init = init.with_context(|| format!("{member} isn't running"))?;
        let mut command = Command::new(tool("nsenter")?);
        command.env_clear().env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin");
        command.env("HOME", "/root").envs(std::env::var_os("TERM").map(|term| ("TERM", term)));
        command.args(["--all", "--target", &init.to_string(), "--"]).arg(program);
        Ok(command)
    }

    /// Tango's daemon, by the id that it has outside the container.
    pub(super) fn daemon(&self, member: &str) -> Result<Pid> {
        let pids = self.lab.daemon_pids(member)?;
        ensure!(pids.len() == 1, "{member} runs {} daemons", pids.len());
        Ok(pids[0])
    }

    /// Copies each journal to where `TANGO_LAB_LOGS` finds it.
    pub(super) fn keep_journals(&self) {
        for member in self.lab.topology().members() {
            if let Ok(journal) =
                self.run(&member, &["journalctl", "--no-pager", "-u", "tango", "-u", "gobgpd"])
            {
                let _ = fs::write(self.lab.log_path(&member), journal);
            }
        }
    }
}

fn keygen(file: &Path) -> Result<()> {
    output(Command::new(tool("ssh-keygen")?).args(["-q", "-t", "ed25519", "-N", "", "-f"]).arg(file))
        .map(drop)
}
