//! Bounded disks, archives, backups, and new disks that start from a checkpoint or a copy.

mod support;

use std::fs;
use std::path::Path;

use serde_json::Value;
use support::{Cluster, Run, eventually, numbered};

fn verify(cluster: &Cluster, directory: &Path) -> Value {
    cluster.fl("verify", &["--json", "--data"]).arg(directory).run().succeeds().json().remove(0)
}

#[test]
fn a_replica_prunes_into_its_archive_and_says_where_its_ledger_begins() {
    let mut cluster = Cluster::init(1, &[]);
    let local = "version = 1\n[host.p0]\nretain = \"64MiB\"\narchive = \"archive\"\n";
    fs::write(cluster.dir().join("local.toml"), local).unwrap();
    cluster.start_with_metrics("p0", &[]);
    cluster.append("p0", &["first"]);
    eventually("the first segment is gone", || {
        let load = ["load", "--size", "65536", "--outstanding", "64", "--duration", "500ms"];
        cluster.client("p0", &load).args(["--warmup", "0s"]).run().succeeds();
        !cluster.data("p0").join("00000000.segment").exists()
    });
    let last = cluster.append("p0", &["last"])[0];
    // A restart finishes whatever pruning is due.
    cluster.kill("p0");
    cluster.start_with_metrics("p0", &[]);
    eventually("the horizon is known", || cluster.metrics("p0")["fairledger_ledger_horizon"] > 0.0);
    let horizon = cluster.metrics("p0")["fairledger_ledger_horizon"] as u64;
    assert_eq!(cluster.status()["players"][0]["horizon"], horizon);

    let read = |from: u64| cluster.client("p0", &["read", "--from", &from.to_string()]).run();
    let refusal = read(horizon - 1);
    assert_eq!((refusal.code, refusal.lines().len()), (Some(1), 0));
    assert!(refusal.stderr.contains(&format!("from position {horizon} on: ask an archive")));
    assert_eq!(read(last).succeeds().lines(), ["last"]);
    cluster.stop("p0");
    let kept = verify(&cluster, &cluster.data("p0"));
    assert_eq!((&kept["horizon"], &kept["tip"]["length"]), (&horizon.into(), &(last + 1).into()));
    let archived = verify(&cluster, &cluster.dir().join("archive"));
    assert!(archived["first"] == 0 && archived["transactions"].as_u64() > Some(1));
}

#[test]
fn a_new_disk_starts_from_another_players_backup_and_nothing_starts_from_the_backup() {
    let mut cluster = Cluster::init(4, &["--delta", "1s"]);
    cluster.start_players(&[]);
    let copy = cluster.scratch().join("copy");
    let back_up =
        |cluster: &Cluster, name| cluster.fl("backup", &["--name", name, "--to"]).arg(&copy).run();
    let lines = numbered("line", 20);
    for (half, length) in lines.chunks(10).zip([10, 20]) {
        cluster.append("p3", half);
        eventually("the backup has it", || {
            back_up(&cluster, "p0").succeeds();
            verify(&cluster, &copy)["transactions"] == length
        });
    }
    assert!(back_up(&cluster, "p1").stderr.contains("is of another data directory"));
    let shown = cluster.fl("verify", &["--show", "--data"]).arg(&copy).run().succeeds();
    assert_eq!(shown.lines(), lines);
    let started = cluster.server("p0", &["--data"]).arg(&copy).run();
    assert!(started.stderr.contains("fl rejoin --from"), "{}", started.stderr);

    cluster.kill("p3");
    fs::remove_dir_all(cluster.data("p3")).unwrap();
    cluster.fl("rejoin", &["--name", "p3", "--from"]).arg(&copy).run().succeeds();
    assert_eq!(verify(&cluster, &cluster.data("p3"))["transactions"], 20);
    ["p3", "a0"].iter().for_each(|name| cluster.start(name, &[]));
    assert_eq!(cluster.append("p3", &["after"]), [20]);
}

#[test]
fn flags_that_cannot_work_are_refused_with_the_reason() {
    let cluster = Cluster::init(1, &[]);
    for (flags, words) in [
        (&["--retain", "1MiB"][..], "the least is 64MiB"),
        (&["--retain", "100"], "neither a size nor an age"),
        (&["--archive", "unused"], "add --retain"),
        (&["--retain", "1d", "--durability", "memory"], "stores no ledger"),
    ] {
        let outcome = cluster.server("p0", flags).run();
        assert!(outcome.code == Some(2) && outcome.stderr.contains(words), "{}", outcome.stderr);
    }
}
