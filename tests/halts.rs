//! A replica that learns that it is wrong, or no longer wanted, exits and names the cure.

mod support;

use std::fs;
use std::process::Command;

use support::{Cluster, Run};

/// Without patience, so that a member keeps its seat through a short stop.
fn running() -> Cluster {
    let mut cluster = Cluster::init(5, &["--delta", "1s", "--patience", "off"]);
    cluster.start_players(&[]);
    cluster.start("a0", &[]);
    cluster.append("p0", &["first"]);
    cluster
}

#[test]
fn a_replica_started_from_an_old_backup_stops_until_it_has_rejoined() {
    let mut cluster = running();
    let (data, backup) = (cluster.data("p4"), cluster.scratch().join("backup"));
    cluster.interrupt("p4");
    Command::new("cp").arg("-a").arg(&data).arg(&backup).run().succeeds();
    cluster.start("p4", &[]);
    cluster.append("p4", &["second"]);
    cluster.interrupt("p4");
    fs::remove_dir_all(&data).unwrap();
    fs::rename(&backup, &data).unwrap();

    for _ in 0..2 {
        cluster.server("p4", &[]).run().fails(1, &["backup", "fl rejoin --force"]);
    }
    cluster.fl("rejoin", &["--name", "p4", "--force"]).run().succeeds();
    cluster.start("p4", &[]);
    cluster.append("p4", &["third"]);
    assert_eq!(cluster.ledger("p0", 3), ["first", "second", "third"]);
}

#[test]
fn a_removed_players_replica_stops_and_its_ledger_still_verifies() {
    let mut cluster = running();
    cluster.fl("admin", &["remove", "p4"]).run().succeeds();
    cluster.release("p4").wait().fails(1, &["has been removed", "fl admin admit"]);
    cluster.fl("verify", &["--data"]).arg(cluster.data("p4")).run().succeeds();
}
