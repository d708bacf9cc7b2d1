//! Compiles the kernel programs, and turns the types that they share with the daemon into Rust.

mod bindings;

use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};
use std::{env, fs};

/// From the directory of any crate of the workspace, where its build script runs.
const SHARED_HEADERS: &str = "../dataplane/bpf";

/// Compiles the calling crate's `bpf/NAME.c` to `NAME.o`, and its `bpf/abi.h` to `abi.rs`, both in `OUT_DIR`.
///
/// The C may include the dataplane's `<prelude.h>`, `<frame.h>` and `<inner.h>`, which declare no maps.
pub fn run(name: &str) -> ExitCode {
    println!("cargo::rerun-if-changed={SHARED_HEADERS}");
    println!("cargo::rerun-if-changed=bpf");
    println!("cargo::rerun-if-env-changed=CLANG");
    match build(name) {
        Ok(()) => ExitCode::SUCCESS,
        Err(reason) => {
            eprintln!("{reason}");
            ExitCode::FAILURE
        }
    }
}

fn build(name: &str) -> Result<(), String> {
    let out = PathBuf::from(env::var_os("OUT_DIR").ok_or("cargo set no OUT_DIR")?);
    compile(&format!("bpf/{name}.c"), &out.join(format!("{name}.o")))?;
    let header =
        fs::read_to_string("bpf/abi.h").map_err(|error| format!("cannot read bpf/abi.h: {error}"))?;
    fs::write(out.join("abi.rs"), bindings::translate(&header)?)
        .map_err(|error| format!("cannot write to {}: {error}", out.display()))
}

fn compile(source: &str, object: &Path) -> Result<(), String> {
    let clang = env::var("CLANG").unwrap_or_else(|_| "clang".into());
    // Debian keeps <asm/types.h> in a directory that clang doesn't search for this target.
    let headers = format!("-I/usr/include/{}-linux-gnu", env::consts::ARCH);
    let status = Command::new(&clang)
        .args(["-target", "bpfel", "-mcpu=v3", "-O2", "-g", "-Wall", "-Werror", "-fno-strict-aliasing"])
        .args(["-fdebug-compilation-dir=.", &headers, "-I", SHARED_HEADERS, "-c", source, "-o"])
        .arg(object)
        .status()
        .map_err(|error| format!("cannot run {clang}: {error}. Install clang, or set CLANG"))?;
    if !status.success() {
        return Err(format!("{clang} failed on {source}. It needs libbpf-dev and linux-libc-dev"));
    }
    Ok(())
}
