//! The `tango-lab` command line.

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use clap::{ArgGroup, Args, Parser, Subcommand};
use nix::sys::signal::Signal;
use tango_lab::console::say;
use tango_lab::link::{Change, Misbehaviour, Schedule, Scope, relay};
use tango_lab::page::Page;
use tango_lab::scenario::ansible::bare;
use tango_lab::topology::units;
use tango_lab::{Direction, Instance, Lab, Topology, bench, demo, process, scenario, sim, wait};

/// An Internet in network namespaces, for trying and testing Tango. TANGO_LAB names the lab, so that
/// several can run side by side.
#[derive(Parser)]
#[command(name = "tango-lab", version)]
enum Command {
    /// Build a lab. Returns when discovery is over and the hosts reach each other
    Up {
        /// A file, or the name of a built-in topology
        #[arg(default_value = "default")]
        topology: PathBuf,
        /// Leave Tango off, and route between the LANs by plain BGP
        #[arg(long, conflicts_with_all = ["network_only", "no_wait"])]
        plain: bool,
        /// Only the network and BGP. `node NAME start` then starts a gateway's daemon
        #[arg(long, conflicts_with = "no_wait")]
        network_only: bool,
        /// Return as soon as the daemons are started
        #[arg(long)]
        no_wait: bool,
        /// Make each member a bare Debian machine with systemd, and the package in /root/tango.deb
        #[arg(long, conflicts_with_all = ["plain", "network_only", "no_wait"])]
        machines: bool,
    },
    /// Remove the lab, whatever state it is in
    Down,
    /// Run a command in a node, where `tango`, `gobgp` and `birdc` reach that node's daemons
    Exec {
        node: String,
        #[arg(required = true, trailing_var_arg = true, allow_hyphen_values = true)]
        command: Vec<OsString>,
    },
    /// Change the link between two transit ASes, or an edge and its provider
    Link(LinkArguments),
    /// Do something to a gateway or witness
    Node {
        name: String,
        #[command(subcommand)]
        action: Action,
    },
    /// Show the main job, in a lab of its own
    Demo {
        /// A file, or the name of a built-in topology
        #[arg(default_value = "default")]
        topology: PathBuf,
        /// Keep the lab and its live page afterwards, until Enter is pressed
        #[arg(long)]
        stay: bool,
    },
    /// Bring a live page to this machine's loopback, until Ctrl-C or the lab's end
    Page {
        /// A member, or an edge for whichever of its members is alive. The first edge by default
        name: Option<String>,
        /// The port to listen on. 0 takes a free one
        #[arg(long, default_value_t = 0)]
        port: u16,
    },
    Bench(bench::Arguments),
    Run(scenario::command::Arguments),
    /// Feed a capture to passive steering's monitors, and compare what they count with tshark
    Replay {
        capture: PathBuf,
    },
    /// Ask what discovery would find on a CAIDA AS graph, or what latency in AS paths would gain
    Sim(sim::Args),
    /// Carry the impaired links' packets. `up` starts this
    #[command(hide = true)]
    Relay,
}

#[derive(Args)]
#[command(group = ArgGroup::new("change").required(true).multiple(true))]
struct LinkArguments {
    a: String,
    b: String,
    /// The one-way delay, such as 40ms; +40ms adds to the present one
    #[arg(long, group = "change", value_parser = delay)]
    delay: Option<(Duration, bool)>,
    /// Reach the new delay gradually, over this long
    #[arg(long, requires = "delay", value_parser = humantime::parse_duration)]
    ramp: Option<Duration>,
    /// Replay the delays in a file of lines such as `1.5s 40ms`
    #[arg(long, group = "change", conflicts_with = "delay")]
    trace: Option<PathBuf>,
    /// Delay each packet by up to this much more
    #[arg(long, group = "change", value_parser = units::delay)]
    jitter: Option<Duration>,
    /// Lose this share of the data, such as 5%
    #[arg(long, group = "change", value_parser = units::loss)]
    loss: Option<f64>,
    /// Drop all data silently, while BGP stays up
    #[arg(long, group = "change")]
    cut: bool,
    /// Tamper with Tango's packets
    #[arg(long, group = "change", value_enum, value_name = "MODE")]
    misbehave: Option<Misbehaviour>,
    /// Go back to the topology's values, before any other change
    #[arg(long, group = "change")]
    restore: bool,
    /// Only from A to B
    #[arg(long)]
    one_way: bool,
    /// Only this one of several parallel links, counted from 1
    #[arg(long)]
    parallel: Option<usize>,
}

#[derive(Subcommand)]
enum Action {
    /// Sudden death of the machine: processes killed, links silent
    Crash,
    /// Boot it after a crash, or start its daemon after a stop
    Start,
    /// End the daemon in good order
    Stop,
    /// Suspend the daemon only
    Freeze,
    /// Resume the daemon
    Thaw,
    /// Cut it from the other members only
    Isolate {
        #[arg(long, value_enum, default_value_t = Direction::Both)]
        direction: Direction,
    },
    /// End its isolation
    Rejoin,
}

fn delay(text: &str) -> Result<(Duration, bool)> {
    let added = text.strip_prefix('+');
    Ok((units::delay(added.unwrap_or(text))?, added.is_some()))
}

fn main() -> ExitCode {
    execute(Command::parse()).unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        ExitCode::FAILURE
    })
}

fn execute(command: Command) -> Result<ExitCode> {
    let attach = || Lab::attach(Instance::from_env()?);
    match command {
        Command::Up { topology, plain, network_only, no_wait, machines } => {
            let (topology, start) = (Topology::load(&topology)?, Instant::now());
            if plain || machines {
                topology.refuse_tofino("--plain and --machines")?;
            }
            wait::catch_interrupts()?;
            if !plain && !network_only {
                process::tango()?;
            }
            let lab = Lab::network_as(Instance::from_env()?, topology)?;
            if plain {
                lab.start_plain_routing()?;
            } else if machines {
                bare::boot(&lab, |line| say(line))?;
            } else if no_wait {
                lab.topology().daemons().iter().try_for_each(|member| lab.start_daemon(member))?;
            } else if !network_only {
                lab.start_tango()?;
            }
            say(format!("Lab {} is up after {:.1} s.", lab.instance(), start.elapsed().as_secs_f64()));
            say(format!("Nodes: {}", lab.topology().nodes().join(" ")));
            say(format!("Configs and logs: {}", lab.instance().dir().display()));
            lab.keep();
        }
        Command::Down => Instance::from_env()?.down()?,
        Command::Exec { node, command } => {
            let error = bare::command(&attach()?, &node, &command[0])?.args(&command[1..]).exec();
            return Err(error).context("entering the node");
        }
        Command::Link(arguments) => link(&attach()?, arguments)?,
        Command::Node { name, action } => node(&attach()?, &name, action)?,
        Command::Demo { topology, stay } => {
            wait::catch_interrupts()?;
            demo::tell(Topology::load(&topology)?, stay, &|line| say(line))?;
            say("The lab is removed. `tango-lab up` builds one to explore.");
        }
        Command::Page { name, port } => {
            let lab = attach()?;
            let page = Page::serve(&lab, name.as_ref().unwrap_or(&lab.topology().edges[0].name), port)?;
            say(format!("The live page is at {}", page.url()));
            while lab.instance().dir().exists() {
                wait::sleep(Duration::from_secs(1))?;
            }
        }
        Command::Bench(arguments) => bench::run(&arguments)?,
        Command::Run(arguments) => return scenario::command::run_any(arguments),
        Command::Replay { capture } => {
            let agreement = tango_lab::replay::compare(&capture)?;
            say(&agreement);
            anyhow::ensure!(agreement.unexplained.is_empty(), "the monitors and tshark disagree");
        }
        Command::Sim(arguments) => sim::run(&arguments)?,
        Command::Relay => relay::serve(&attach()?)?,
    }
    Ok(ExitCode::SUCCESS)
}

fn link(lab: &Lab, arguments: LinkArguments) -> Result<()> {
    let LinkArguments { a, b, delay, ramp, trace, jitter, loss, cut, misbehave, restore, one_way, parallel } =
        arguments;
    let trace = trace.as_deref().map(Schedule::load).transpose()?;
    let (delay, relative) = (delay.map(|(delay, _)| delay), delay.is_some_and(|(_, added)| added));
    let change = Change {
        restore,
        delay,
        relative,
        ramp,
        trace,
        jitter,
        loss,
        cut,
        misbehaviour: misbehave,
        seed: None,
    };
    lab.link_scoped(&a, &b, Scope { one_way, parallel }, change)
}

fn node(lab: &Lab, name: &str, action: Action) -> Result<()> {
    match action {
        Action::Crash => lab.crash(name),
        Action::Start => lab.start(name).and_then(|()| lab.wait_answering(name)),
        Action::Stop => lab.stop_daemon(name, Signal::SIGTERM),
        Action::Freeze => lab.freeze(name),
        Action::Thaw => lab.thaw(name),
        Action::Isolate { direction } => lab.isolate(name, direction),
        Action::Rejoin => lab.rejoin(name),
    }
}
