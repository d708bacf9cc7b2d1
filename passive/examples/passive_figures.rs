//! Prints the solver's times or the monitors' accuracy, as JSON rows. `tango-lab bench` makes tables of them.

#[path = "../tests/bytecode/traffic.rs"]
mod traffic;

use std::process::ExitCode;
use std::time::{Duration, Instant};

use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;
use serde_json::{Value, json};
use tango_passive::solver::workload;

use self::traffic::KIB;

const RESET: Duration = Duration::from_secs(5);

fn main() -> ExitCode {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let rows = match (arguments.first().map(String::as_str), arguments.get(1).map(|count| count.parse())) {
        (Some("solver"), Some(Ok(repeats @ 1..))) => solver(repeats),
        (Some("monitors"), _) => monitors(),
        _ => {
            eprintln!("usage: passive_figures solver REPEATS | monitors");
            return ExitCode::FAILURE;
        }
    };
    println!("{}", Value::Array(rows));
    ExitCode::SUCCESS
}

fn solver(repeats: u64) -> Vec<Value> {
    let row = |(destinations, room, repeats): (usize, f64, u64)| {
        let time = |seed| {
            let problem = workload::generate(&mut ChaCha8Rng::seed_from_u64(seed), destinations, room);
            let start = Instant::now();
            assert_eq!(problem.solve().unmet, []);
            start.elapsed().as_secs_f64() * 1e3
        };
        let mut times: Vec<_> = (0..repeats).map(time).collect();
        times.sort_by(f64::total_cmp);
        let at = |rank: f64| times[(rank * times.len() as f64).ceil() as usize - 1];
        json!([
            format!("{destinations} prefixes, links of {:.0}%", room * 100.0),
            [at(0.5), at(0.95), at(1.0)]
        ])
    };
    let few = repeats.div_ceil(20);
    [(800, 0.9, repeats), (800, 0.4, repeats), (8000, 0.9, few), (8000, 0.4, few)].map(row).into()
}

fn monitors() -> Vec<Value> {
    let row = |kib: u32| {
        let concurrent = traffic::handshakes(kib * KIB, 50_000, 1.0, RESET, 1);
        let polluted = traffic::handshakes(kib * KIB, 3800, 0.4, RESET, 3);
        let [few, many] = [5000, 36_000].map(|flows| traffic::retransmissions(kib * KIB, flows, 20));
        let shares = [concurrent, polluted, few.0, few.1, many.0, many.1];
        json!([format!("{kib} KiB"), shares.map(|share| share * 100.0)])
    };
    [64, 128, 256, 1024].map(row).into()
}
