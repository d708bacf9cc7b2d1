//! The command line. Each subcommand is a struct of its arguments with a `run` method.

mod backup;
mod certs;
mod check;
mod cluster;
mod daemon;
pub(crate) mod decode;
mod discover;
mod doctor;
mod explain;
mod failure;
mod generate;
mod history;
mod init;
mod interfaces;
mod keys;
mod output;
mod passive;
mod peer;
mod run;
mod settings;
mod status;
mod tenant;
mod waypoint;

use std::process::ExitCode;

use clap::{Parser, Subcommand};
use daemon::Daemon;
use failure::{Failure, Outcome};
use output::{Output, note};

const EXIT_CODES: &str = "Exit codes: 0 done, 1 failed or refused, 2 a mistaken command line, 3 the daemon can't be \
                          reached, 4 no quorum, 5 not permitted, 6 unhealthy.";

/// A gateway that finds hidden Internet paths between sites and keeps traffic on the best
#[derive(Parser)]
#[command(name = "tango", version, after_help = EXIT_CODES)]
struct Arguments {
    /// Print JSON, one object a line
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    daemon: Daemon,
}

#[derive(Subcommand)]
enum Command {
    /// Write a config file and an identity for this machine
    Init(init::Init),
    /// Validate a config file
    Check(check::Check),
    /// Check that this machine can be the gateway that its config describes
    Doctor,
    /// Run the gateway
    Run(run::Run),
    /// Show the members, peers, paths and classes
    Status(status::Status),
    /// Show what has happened on this member
    Events(history::Events),
    /// Show which class and path a flow takes, and why
    Explain(explain::Explain),
    /// Print the shared settings that are in force
    Settings,
    /// Show how a file's shared settings differ from those in force, then apply them
    Apply(settings::Apply),
    /// Keep a class on one path to a peer, whenever that path is up
    Pin(settings::Pin),
    /// Return a pinned class to its own objective
    Unpin(settings::Unpin),
    /// Show who changed what
    Audit,
    /// Show the search for paths, or run it again
    Discover(discover::Discover),
    /// Steer traffic to destinations that don't run Tango
    #[command(subcommand)]
    Passive(passive::Passive),
    /// Pair with other edges
    #[command(subcommand)]
    Peer(peer::Peer),
    /// Show the transit that peers offer, and the best circuits through it
    Atlas,
    /// Reach a peer through other edges
    #[command(subcommand)]
    Circuit(waypoint::Circuit),
    /// Show what this edge carries for its peers
    Transit,
    /// Hand this edge's upstreams and paths to other routers
    #[command(subcommand)]
    Tenant(tenant::Tenant),
    /// Show the exits that tenants choose among
    Exits,
    /// Make another gateway active
    Handover(cluster::Handover),
    /// Keep a gateway from being active, for maintenance
    Drain(cluster::Drain),
    /// Change the cluster's members
    #[command(subcommand)]
    Member(cluster::Member),
    /// Replace the session keys
    Rekey(cluster::Rekey),
    /// Save the replicated state
    Backup(backup::Backup),
    /// Prepare a stopped, empty gateway to start from a backup
    Restore(backup::Restore),
    /// Write a new identity and print its public key
    Keygen(keys::Keygen),
    /// Print the public key of an identity
    Pubkey(keys::Pubkey),
    /// Issue TLS certificates for members and admin clients
    Certs(certs::Certs),
    /// Show the Tango packets in a capture
    Decode(decode::Decode),
    /// Withdraw the routes of a daemon that has died. The daemon starts this
    #[command(hide = true)]
    BgpWatchdog(crate::bgp::watchdog::Arguments),
    #[command(subcommand, hide = true)]
    Generate(generate::Generate),
}

pub fn main() -> ExitCode {
    let Arguments { json, daemon, command } = Arguments::parse();
    let Err(failure) = dispatch(command, &daemon, Output { json }) else { return ExitCode::SUCCESS };
    match failure.message {
        Some(message) if json => note(serde_json::json!({ "error": message, "exit": failure.exit as u8 })),
        Some(message) => note(format!("tango: {message}")),
        None => {}
    }
    ExitCode::from(failure.exit as u8)
}

fn dispatch(command: Command, daemon: &Daemon, output: Output) -> Outcome {
    match command {
        Command::Check(check) => check.run(output),
        Command::Init(init) => block_on(init.run(daemon.config(), output)),
        Command::Doctor => block_on(doctor::run(daemon, output)),
        Command::Run(run) => run.run(daemon, output),
        Command::Status(status) => block_on(status.run(daemon, output)),
        Command::Events(events) => block_on(events.run(daemon, output)),
        Command::Explain(explain) => block_on(explain.run(daemon, output)),
        Command::Settings => block_on(settings::show(daemon, output)),
        Command::Apply(apply) => block_on(apply.run(daemon, output)),
        Command::Pin(pin) => block_on(pin.run(daemon, output)),
        Command::Unpin(unpin) => block_on(unpin.set(None, daemon, output)),
        Command::Discover(discover) => block_on(discover.run(daemon, output)),
        Command::Audit => block_on(history::audit(daemon, output)),
        Command::Passive(passive) => block_on(passive.run(daemon, output)),
        Command::Peer(peer) => block_on(peer.run(daemon, output)),
        Command::Atlas => block_on(waypoint::atlas(daemon, output)),
        Command::Circuit(circuit) => block_on(circuit.run(daemon, output)),
        Command::Transit => block_on(waypoint::transit(daemon, output)),
        Command::Tenant(tenant) => block_on(tenant.run(daemon, output)),
        Command::Exits => block_on(tenant::exits(daemon, output)),
        Command::Handover(handover) => block_on(handover.run(daemon, output)),
        Command::Drain(drain) => block_on(drain.run(daemon, output)),
        Command::Member(member) => block_on(member.run(daemon, output)),
        Command::Rekey(rekey) => block_on(rekey.run(daemon, output)),
        Command::Backup(backup) => block_on(backup.run(daemon, output)),
        Command::Restore(restore) => restore.run(daemon.config(), output),
        Command::Keygen(keygen) => keygen.run(output),
        Command::Pubkey(pubkey) => pubkey.run(output),
        Command::Certs(certs) => certs.run(output),
        Command::Decode(decode) => decode.run(output),
        Command::BgpWatchdog(arguments) => crate::bgp::watchdog::run(&arguments).map_err(Failure::new),
        Command::Generate(generate) => generate.run(),
    }
}

fn block_on(command: impl Future<Output = Outcome>) -> Outcome {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    runtime.map_err(|error| Failure::new(format!("can't start: {error}")))?.block_on(command)
}
