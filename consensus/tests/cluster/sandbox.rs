//! Private namespaces for one test. They hold its thread and all that it starts, and end with them.

use std::process::Command;

use nix::sched::{CloneFlags, unshare};

#[track_caller]
pub(crate) fn run(program: &str, arguments: &[&str]) {
    let output = Command::new(program).args(arguments).output();
    let output = output.unwrap_or_else(|error| panic!("this test needs {program}: {error}"));
    assert!(output.status.success(), "{program} {arguments:?}: {}", String::from_utf8_lossy(&output.stderr));
}

/// Runs `test` on a thread of its own, since the harness may use the calling one again.
pub(crate) fn enter(test: impl FnOnce() + Send) {
    std::thread::scope(|scope| {
        scope.spawn(|| {
            unshare(CloneFlags::CLONE_NEWNS | CloneFlags::CLONE_NEWNET).expect("this test needs root");
            run("mount", &["--make-rprivate", "/"]);
            run("ip", &["link", "set", "lo", "up"]);
            test();
        });
    });
}
