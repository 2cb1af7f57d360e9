//! The PBFT baseline as real processes.

mod support;

use std::process::Command;

use support::{Cluster, Run, fl};

fn pbft(cluster: &Cluster, args: &[&str]) -> Command {
    let mut command = fl(&["pbft"]);
    command.args(args).arg("--config").arg(cluster.config());
    command
}

fn start(cluster: &mut Cluster, names: &[&str]) {
    for name in names {
        let replica = pbft(cluster, &["replica", "--name", name]).start();
        cluster.adopt(name, replica);
    }
}

fn load(cluster: &Cluster, player: &str) -> serde_json::Value {
    let flags = ["--outstanding", "10", "--warmup", "0s", "--duration", "1s", "--json"];
    pbft(cluster, &["load", "--player", player]).args(flags).run().succeeds().json().remove(0)
}

#[test]
fn a_quorum_commits_and_a_late_replica_catches_up() {
    let mut cluster = Cluster::init(4, &[]);
    start(&mut cluster, &["p0", "p1", "p2"]);
    let committed = load(&cluster, "p1")["committed"].to_string();
    pbft(&cluster, &["check", "--timeout", "200ms"]).run().fails(1, &["p3: no answer"]);
    start(&mut cluster, &["p3"]);
    let checked = pbft(&cluster, &["check", "--timeout", "60s"]).run().succeeds();
    assert!(checked.text().contains(&format!(": {committed} transactions")), "{}", checked.text());
}

#[test]
fn a_remote_client_crosses_the_emulated_network_four_times() {
    let mut cluster = Cluster::init(4, &[]);
    cluster.edit_config(|config| config + "\n[emulator]\ndelay = \"20ms\"\n");
    start(&mut cluster, &["p0", "p1", "p2", "p3"]);
    pbft(&cluster, &["check", "--timeout", "60s"]).run().succeeds();
    assert!(load(&cluster, "p1")["latency_ms"]["p50"].as_f64().unwrap() >= 79.9);
}
