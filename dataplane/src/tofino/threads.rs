//! Starts and stops the driver's threads, which stay in the network namespace that they were started in.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, SyncSender};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use tokio::sync::watch;

use super::clock::boottime;
use super::driver::{Driver, Input, Readings, Wires};
use super::feeder::Feeder;
use super::gate::ChipGate;
use super::hops::{self, Question};
use super::host::{CpuPort, Neighbours};
use super::records::Report;
use super::{Options, writer};
use crate::ebpf::kit::Doing;
use crate::{Error, Gate};

const QUEUE: usize = 4096;
const LOOK_EVERY: Duration = Duration::from_millis(50);

/// Dropping it shuts the gate, and leaves the switch passing the host's own traffic.
pub(super) struct Threads {
    pub gate: Arc<ChipGate>,
    pub readings: watch::Receiver<Readings>,
    inputs: SyncSender<Input>,
    stopping: Arc<AtomicBool>,
    running: Vec<JoinHandle<()>>,
}

impl Threads {
    pub(super) fn start(options: &Options, host_gate: Arc<dyn Gate>) -> Result<Self, Error> {
        let port = Arc::new(CpuPort::open(&options.cpu)?);
        let gate = Arc::new(ChipGate::new(port.clone(), host_gate));
        let mut neighbours = Neighbours::open(options.wan.first().map_or("", |link| &link.interface))?;
        let hops = hops::look(options, &mut neighbours, &Question::default())?;
        let runtime = runtime()?;

        let (inputs, inbox) = mpsc::sync_channel(QUEUE);
        let (orders, order_box) = tokio::sync::mpsc::unbounded_channel();
        let (questions, question_box) = mpsc::channel();
        let (publish, readings) = watch::channel(Readings::default());
        let feeder = Feeder::new(options, port.clone(), gate.clone());
        let wires = Wires { gate: gate.clone(), feeder, orders, questions, readings: publish };
        let driver = Driver::new(options.clone(), wires, hops);

        let mut threads = Self { gate, readings, inputs, stopping: Arc::default(), running: Vec::new() };
        threads.spawn("tango-driver", options, move |_, _| driver.run(&inbox))?;
        threads.spawn("tango-switch", options, move |options, tell| {
            runtime.block_on(writer::serve(options, order_box, |news| tell(Input::Switch(news))));
        })?;
        threads.spawn("tango-hops", options, move |options, tell| {
            hops::follow(options, neighbours, &question_box, |hops| tell(Input::Hops(hops)));
        })?;
        let stopping = threads.stopping.clone();
        threads.spawn("tango-reports", options, move |_, tell| {
            let mut frame = [0; 256];
            while !stopping.load(Relaxed) {
                // The driver notices a port that stays broken by its silence.
                let length = port.receive(&mut frame, LOOK_EVERY).inspect_err(|_| thread::sleep(LOOK_EVERY));
                let frame = length.ok().flatten().map(|length| &frame[..length.min(frame.len())]);
                frame
                    .and_then(Report::parse)
                    .into_iter()
                    .for_each(|report| tell(Input::Report(report, boottime())));
            }
        })?;
        Ok(threads)
    }

    fn spawn(
        &mut self,
        name: &str,
        options: &Options,
        job: impl FnOnce(&Options, &dyn Fn(Input)) + Send + 'static,
    ) -> Result<(), Error> {
        let (options, inputs) = (options.clone(), self.inputs.clone());
        let thread = thread::Builder::new()
            .name(name.into())
            .spawn(move || job(&options, &|it| drop(inputs.send(it))));
        self.running.push(thread.doing("start a thread")?);
        Ok(())
    }

    pub(super) fn send(&self, input: Input) {
        let _ = self.inputs.send(input);
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        let _ = self.gate.open(Duration::ZERO, Duration::ZERO);
        self.stopping.store(true, Relaxed);
        self.send(Input::Stop);
        self.running.drain(..).for_each(|thread| drop(thread.join()));
    }
}

/// Runs a call to the switch to its end, whether or not the caller is in a runtime.
pub(super) fn run_apart<T: Send>(call: impl Future<Output = Result<T, Error>> + Send) -> Result<T, Error> {
    let outcome = thread::scope(|scope| scope.spawn(|| runtime()?.block_on(call)).join());
    outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

fn runtime() -> Result<tokio::runtime::Runtime, Error> {
    tokio::runtime::Builder::new_current_thread().enable_all().build().doing("start a runtime")
}
