//! `tango explain`.

use std::net::{IpAddr, SocketAddr};

use tango_proto::admin::Flow;

use super::daemon::Daemon;
use super::failure::Outcome;
use super::output::{Output, list};
use super::status::paths;

#[derive(clap::Args)]
#[command(allow_missing_positional = true)]
pub(super) struct Explain {
    /// An address behind this edge, with or without a port
    #[arg(value_parser = end)]
    source: Option<End>,
    /// An address, with or without a port
    #[arg(value_parser = end)]
    destination: End,
    /// tcp, udp, icmp or another, by name or number. A port needs one
    #[arg(long, short)]
    protocol: Option<String>,
    /// A number, or a name such as EF
    #[arg(long)]
    dscp: Option<String>,
}

#[derive(Clone, Copy)]
struct End {
    address: IpAddr,
    port: Option<u16>,
}

fn end(text: &str) -> Result<End, &'static str> {
    let with_port = text.parse().map(|end: SocketAddr| End { address: end.ip(), port: Some(end.port()) });
    let without = || text.parse().map(|address| End { address, port: None });
    with_port
        .or_else(|_| without())
        .map_err(|_| "write 192.0.2.1, 192.0.2.1:443, 2001:db8::1 or [2001:db8::1]:443")
}

impl Explain {
    pub(super) async fn run(self, daemon: &Daemon, output: Output) -> Outcome {
        let flow = Flow {
            source: self.source.map(|end| end.address.to_string()),
            source_port: self.source.and_then(|end| end.port).map(Into::into),
            destination: self.destination.address.to_string(),
            port: self.destination.port.map(Into::into),
            protocol: self.protocol,
            dscp: self.dscp,
        };
        let answer = daemon.connect().await?.explain(flow).await?.into_inner();
        let mut text = answer.reasons.join("\n");
        if !answer.paths.is_empty() {
            let table = paths(&answer.paths, |path| {
                list(answer.class_name.iter().filter(|_| answer.path == Some(path.id)))
            });
            text = format!("{text}\n\n{table}");
        }
        output.show(&answer, text)
    }
}
