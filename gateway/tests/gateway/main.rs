//! `fl-gateway` as a real process, beside real replicas.

mod access;
mod http;
mod reading;
#[path = "../../../tests/support/mod.rs"]
mod support;
mod writing;

use std::process::Command;

use http::{Answer, Exchange};
use support::{Cluster, Process, Run, eventually};

fn command(cluster: &Cluster, flags: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_fl-gateway"));
    command.arg("--config").arg(cluster.config()).args(["--player", "p0"]).args(flags);
    command
}

/// The gateway of p0. Dropping it is `kill -9`.
struct Gateway {
    process: Process,
    address: String,
}

impl Gateway {
    fn start(cluster: &Cluster, flags: &[&str]) -> Gateway {
        let mut process = command(cluster, flags).arg("--listen=127.0.0.1:0").start();
        let address = |log: &str| Some(log.split_once("http://")?.1.split_once('\n')?.0.to_owned());
        eventually("the gateway listens", || {
            assert!(process.is_running(), "{}", process.stderr());
            address(&process.stderr()).is_some()
        });
        Gateway { address: address(&process.stderr()).unwrap(), process }
    }

    /// Sends a request, and does not wait for its answer.
    fn send(&self, line: &str, headers: &[&str], body: impl AsRef<[u8]>) -> Exchange {
        Exchange::begin(&self.address, line, headers, body.as_ref())
    }

    fn get(&self, path: &str) -> Answer {
        self.send(&format!("GET {path}"), &[], "").answer()
    }

    fn post(&self, key: Option<&str>, transaction: impl AsRef<[u8]>) -> Answer {
        let header = key.map(|key| format!("Idempotency-Key: {key}"));
        self.send("POST /v1/transactions", header.as_deref().as_slice(), transaction).answer()
    }

    fn metric(&self, name: &str) -> f64 {
        let (page, name) =
            (self.get("/metrics").ok().text(), format!("fairledger_gateway_{name} "));
        page.lines().find_map(|line| line.strip_prefix(&name)).unwrap().parse().unwrap()
    }
}
