//! One libFuzzer program for every target. `TANGO_FUZZ` names the target; `fuzz/run` sets it.

#![no_main]

use std::sync::LazyLock;

use tango_fuzz::{TARGETS, Target};

static TARGET: LazyLock<Target> = LazyLock::new(|| {
    let wanted = std::env::var("TANGO_FUZZ").unwrap_or_default();
    TARGETS.into_iter().find(|(name, _)| *name == wanted).map(|(_, target)| target).unwrap_or_else(|| {
        eprintln!("set TANGO_FUZZ to one of: {}", TARGETS.map(|(name, _)| name).join(", "));
        std::process::exit(2)
    })
});

/// A panic can't unwind out of this, so it aborts, and libFuzzer keeps the input.
///
/// # Safety
/// `data` must point to `size` readable bytes, as libFuzzer's does even for an empty input.
#[unsafe(export_name = "LLVMFuzzerTestOneInput")]
unsafe extern "C" fn test_one_input(data: *const u8, size: usize) -> std::ffi::c_int {
    // SAFETY: the caller's contract.
    TARGET(unsafe { std::slice::from_raw_parts(data, size) });
    0
}
