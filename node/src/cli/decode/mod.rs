//! `tango decode`: the Tango packets in a capture. It has no keys, so it verifies nothing.

mod capture;
pub(crate) mod fuzzing;
mod packet;

use std::fs::File;
use std::io::{self, BufWriter, Read, Write};
use std::path::PathBuf;

use capture::End;
use packet::{Datagram, Packet};
use tango_wire::DEFAULT_PORT;

use super::failure::{Failure, Outcome};
use super::output::{Output, list, note};

#[derive(clap::Args)]
pub(super) struct Decode {
    /// A pcap or pcapng file, or - for standard input
    file: PathBuf,
    /// The UDP port that the edges listen on; repeat it for several
    #[arg(long, default_values_t = [DEFAULT_PORT])]
    port: Vec<u16>,
}

impl Decode {
    pub(super) fn run(self, output: Output) -> Outcome {
        let live = self.file.as_os_str() == "-";
        let input: Box<dyn Read> = match live {
            true => Box::new(io::stdin().lock()),
            false => Box::new(File::open(&self.file).map_err(Failure::on("read", &self.file))?),
        };
        let name = if live { "standard input".into() } else { self.file.display().to_string() };
        let mut out = BufWriter::new(io::stdout().lock());
        let (mut frames, mut shown, mut skipped, mut first_skip) = (0, 0, 0, None);
        let mut other_port = None;
        let end = capture::read(&name, input, |frame| {
            frames += 1;
            let ours = |datagram: &Datagram| {
                self.port.contains(&datagram.destination.port())
                    || self.port.contains(&datagram.source.port())
            };
            let Some(datagram) = frame.ip()?.and_then(Datagram::find) else { return Ok(()) };
            match Packet::decode(frames, frame.time, &datagram) {
                Ok(_) if !ours(&datagram) => other_port = other_port.or(Some(datagram.destination.port())),
                Err(_) if !ours(&datagram) => {}
                Ok(packet) => {
                    shown += 1;
                    output.write(&mut out, &packet, &packet)?;
                }
                Err(cause) => {
                    skipped += 1;
                    first_skip.get_or_insert((frames, cause));
                }
            }
            if live { Ok(out.flush()?) } else { Ok(()) }
        });
        out.flush()?;
        if end? == End::CutShort {
            note(format!("tango: {name} ends in the middle of packet {}; the rest is decoded", frames + 1));
        }
        if let Some((frame, cause)) = first_skip {
            note(format!(
                "tango: skipped {skipped} packets on Tango's port, the first being packet {frame}: {cause}"
            ));
        } else if shown == 0 {
            let hint = other_port.map(|port| format!("; some look like Tango's with --port {port}"));
            note(format!(
                "tango: none of the {frames} packets is UDP on port {}{}",
                list(&self.port),
                hint.unwrap_or_default()
            ));
        }
        Ok(())
    }
}
