//! Deliberate bugs, which prove that the tests can catch the real ones, and places to crash on request.
//!
//! Only a build with debug assertions has them, so a release has none.

use std::path::Path;
use std::sync::LazyLock;

pub const BUILT_IN: bool = cfg!(debug_assertions);

/// Whether the comma-separated list in `TANGO_FAULT` holds `name`.
#[inline(always)]
pub fn is(name: &str) -> bool {
    BUILT_IN && is_chosen(name)
}

/// Ends the process at once if the directory `TANGO_CRASH_POINTS` holds a file of this name, and removes it.
#[inline(always)]
pub fn crash_point(name: &str) {
    if BUILT_IN && disarm(name) {
        std::process::exit(137);
    }
}

fn is_chosen(name: &str) -> bool {
    static CHOSEN: LazyLock<String> = LazyLock::new(|| std::env::var("TANGO_FAULT").unwrap_or_default());
    CHOSEN.split(',').any(|chosen| chosen == name)
}

fn disarm(name: &str) -> bool {
    std::env::var_os("TANGO_CRASH_POINTS")
        .is_some_and(|dir| std::fs::remove_file(Path::new(&dir).join(name)).is_ok())
}
