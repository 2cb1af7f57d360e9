//! What the tests of real processes share: commands with a time limit, and a throw-away cluster.
#![allow(dead_code, unused_imports, reason = "each test file uses its own part of this module")]

mod cluster;
#[path = "../../src/lab/ports.rs"]
mod ports;
mod process;
mod stream;
#[path = "../../src/runtime/sys.rs"]
mod sys;

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

pub use cluster::{Cluster, scrape};
pub use ports::Ports;
pub use process::{Outcome, Process, Run};
pub use stream::Stream;

/// The limit on every wait. Only a failing test reaches it.
pub const PATIENCE: Duration = Duration::from_secs(120);

/// The `fl` binary. Its subcommands `replica`, `master` and `client` are the other binaries.
pub fn fl(args: &[&str]) -> Command {
    // The gateway's tests share this module. `cargo test` builds both packages into one folder.
    let beside =
        option_env!("CARGO_BIN_EXE_fl-gateway").map(|it| Path::new(it).with_file_name("fl"));
    let program = option_env!("CARGO_BIN_EXE_fl").map(PathBuf::from).or(beside).unwrap();
    assert!(program.exists(), "{} is missing: run `cargo build` first", program.display());
    let mut command = Command::new(program);
    command.args(args);
    command
}

/// Waits until `condition` holds, asking less and less often.
#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        let pause = start.elapsed() / 8;
        std::thread::sleep(pause.clamp(Duration::from_millis(5), Duration::from_millis(300)));
    }
}

/// `count` distinct transactions: `PREFIX-0`, `PREFIX-1`, ...
pub fn numbered(prefix: &str, count: usize) -> Vec<String> {
    (0..count).map(|index| format!("{prefix}-{index}")).collect()
}
