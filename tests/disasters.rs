//! `fl admin recover`, after more than f lost disks or a lost master.

mod support;

use std::fs;

use serde_json::json;
use support::{Cluster, Outcome, Run, Stream};

fn recover(cluster: &Cluster, args: &[&str]) -> Outcome {
    cluster.fl("admin", &[&["recover"], args].concat()).run()
}

/// Starts a node that has been killed, on a new disk.
fn start_wiped(cluster: &mut Cluster, name: &str) {
    fs::remove_dir_all(cluster.data(name)).unwrap();
    cluster.fl("rejoin", &["--name", name]).run().succeeds();
    cluster.start(name, &[]);
}

#[test]
fn four_of_five_disks_are_wiped_under_load_and_nothing_acknowledged_moves() {
    let mut cluster = Cluster::init(5, &["--delta", "5s", "--patience", "off"]);
    cluster.start_players(&[]);
    cluster.start("a0", &[]);
    let mut streams = ["p0", "p1"].map(|player| Stream::start(&cluster, player, 4));
    streams.iter_mut().for_each(Stream::feed);
    streams.iter().for_each(Stream::wait_for_receipts);
    let proof = cluster.scratch().join("old.proof");
    cluster.client("p1", &["read", "--last", "3", "--proof"]).arg(&proof).run().succeeds();
    recover(&cluster, &["--from", "p0", "--yes"]).fails(1, &["an ordinary closing is possible"]);

    (0..2).for_each(|_| streams.iter_mut().for_each(Stream::feed));
    // This waits for nothing: it picks the moment of the fault.
    std::thread::sleep(std::time::Duration::from_micros(fastrand::u64(..20_000)));
    cluster.players().iter().for_each(|player| cluster.kill(player));
    ["p1", "p2", "p3", "p4"].iter().for_each(|player| start_wiped(&mut cluster, player));
    let forced = cluster.fl("rejoin", &["--name", "p0", "--force"]).run().succeeds();
    assert!(forced.stderr.contains("may be the last directory"), "{}", forced.stderr);
    fs::remove_dir_all(cluster.data("p0")).unwrap();
    fs::rename(cluster.data("p0.lost-1"), cluster.data("p0")).unwrap();
    cluster.start("p0", &[]);

    recover(&cluster, &["--from", "p1"]).fails(1, &["so name them", "p0"]);
    recover(&cluster, &["--from", "p0"]).fails(2, &["voted by: p0", "p1, p2, p3, p4", "--yes"]);
    let done = recover(&cluster, &["--from", "p0", "--yes"]).succeeds();
    assert!(!done.stderr.contains("WARNING"), "{}", done.stderr);

    streams.iter_mut().for_each(Stream::feed);
    streams.iter().for_each(Stream::wait_for_receipts);
    let ledger = cluster.ledger("p4", streams.iter().map(|stream| stream.fed).sum());
    streams.into_iter().for_each(|stream| stream.check(&ledger));
    cluster.fl("verify", &["--proof"]).arg(&proof).run().succeeds();

    let recovery = &cluster.status()["recoveries"][0];
    assert_eq!((&recovery["trusted"], &recovery["complete"]), (&json!(["p0"]), &json!(true)));
    let read = cluster.client("p2", &["read", "--last", "1", "--proof"]).arg(&proof).run();
    assert!(read.succeeds().stderr.contains("the authority recovered the ledger"));
    let verified = cluster.fl("verify", &["--json", "--proof"]).arg(&proof).run().succeeds();
    assert_eq!(verified.json()[0]["recoveries"][0], *recovery);
    let evidence = cluster.dir().join("recovery-1.evidence");
    let explained = cluster.fl("verify", &["--evidence"]).arg(evidence).run().succeeds();
    assert!(explained.text().contains("it trusted the disk of p0"), "{}", explained.text());
}

#[test]
fn an_observers_copy_is_the_last_resort_and_an_auditor_with_a_new_disk_confirms_nothing() {
    let mut cluster = Cluster::init(1, &["--observers", "1", "--level", "1"]);
    ["p0", "o0", "a0"].iter().for_each(|name| cluster.start(name, &[]));
    cluster.append("p0", &["copied"]);
    cluster.ledger("o0", 1);
    for name in ["p0", "a0"] {
        cluster.kill(name);
        start_wiped(&mut cluster, name);
    }
    let done = recover(&cluster, &["--from", "o0", "--yes"]).succeeds();
    for words in ["Every later commit is LOST", "too few auditors", "level rises to 2"] {
        assert!(done.stderr.contains(words), "{}", done.stderr);
    }
    assert_eq!(cluster.append("p0", &["goes on"]), [1]);
    assert_eq!(cluster.status()["recoveries"][0]["complete"], false);
}

#[test]
fn a_lost_master_is_replaced_and_a_recovery_is_signed_only_once() {
    let mut cluster = Cluster::running(3);
    cluster.append("p1", &["before"]);
    cluster.list_auditor("a1");
    cluster.start("a1", &[]);
    let order = ["--from", "p0", "--auditors", "a1", "--yes"];
    let (data, file) = (cluster.dir().join("data"), cluster.dir().join("recovery-1.evidence"));
    std::os::unix::fs::symlink("nowhere", &file).unwrap();
    recover(&cluster, &order).fails(1, &["has begun", "cannot write"]);
    fs::remove_file(file).unwrap();
    let earlier = cluster.scratch().join("earlier");
    std::process::Command::new("cp").arg("-a").arg(&data).arg(&earlier).run().succeeds();
    let first = recover(&cluster, &order).succeeds();
    assert!(first.text().contains("a1, with t = 0"), "{}", first.text());

    // As if that run had been cut short before anyone got its order.
    ["p0", "p1", "p2", "a1"].iter().for_each(|name| cluster.kill(name));
    fs::remove_dir_all(&data).unwrap();
    fs::rename(earlier, data).unwrap();
    cluster.start_players(&[]);
    cluster.start("a1", &[]);
    let second = recover(&cluster, &["--from", "p1,p2", "--auditors", "a1", "--yes"]).succeeds();
    assert_eq!(second.text(), first.text());
    cluster.fl("admin", &["set-shares", "2,1,1"]).run().succeeds();
    assert_eq!(cluster.append("p2", &["after"]), [1]);
}
