//! The kernel programs under `BPF_PROG_TEST_RUN`: packet in, packet out, verdict.

mod against_wire;
mod carriages;
mod circuits;
mod classes;
mod dishonest;
mod headers;
mod leases;
mod messages;
mod steering;
mod window;

use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

/// Set `TANGO_SEED` to try other cases. A failing test prints its seed.
fn seeded() -> ChaCha8Rng {
    let seed = std::env::var("TANGO_SEED").map_or(1, |seed| seed.parse().expect("TANGO_SEED is a number"));
    println!("TANGO_SEED={seed}");
    ChaCha8Rng::seed_from_u64(seed)
}
