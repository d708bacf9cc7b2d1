//! The types of `bpf/abi.h`.

// Some constants and fields matter only to the kernel program.
#![allow(dead_code)]

use tango_dataplane::kit::Live;

include!(concat!(env!("OUT_DIR"), "/abi.rs"));

// SAFETY: every field is a `live_u64`, or an array or struct of them.
unsafe impl Live for Tuning {}
// SAFETY: as above.
unsafe impl Live for Destination {}
