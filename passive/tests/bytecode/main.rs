//! The real bytecode, by `BPF_PROG_TEST_RUN`. Needs root.
#![cfg(test)]

mod monitors;
mod selector;
mod traffic;
