//! `fl verify` and `fl repair` on real processes' files, and the refusals of a data directory.

mod support;

use std::fs;
use std::path::Path;
use std::process::Command;

use serde_json::{Value, json};
use support::{Cluster, Outcome, Run, eventually, numbered};

const SEGMENT: &str = "00000000.segment";

fn verify(cluster: &Cluster, flag: &str, path: &Path) -> Outcome {
    cluster.fl("verify", &["--json", flag]).arg(path).run()
}

fn summary(cluster: &Cluster, name: &str) -> Value {
    verify(cluster, "--data", &cluster.data(name)).succeeds().json().remove(0)
}

fn flip(path: &Path, text: &str) {
    let mut bytes = fs::read(path).unwrap();
    let at = bytes.windows(text.len()).position(|it| it == text.as_bytes()).unwrap();
    bytes[at] ^= 1;
    fs::write(path, bytes).unwrap();
}

#[test]
fn running_replicas_verify_with_one_tip_and_each_players_share() {
    let cluster = Cluster::running(3);
    cluster.append("p0", &numbered("a", 30));
    cluster.append("p2", &numbered("c", 10));
    let summaries = ["p0", "p1", "p2"].map(|name| {
        eventually("the ledger is stored", || summary(&cluster, name)["transactions"] == 40);
        summary(&cluster, name)
    });
    assert!(summaries.iter().all(|it| *it == summaries[0]));
    assert_eq!(summaries[0]["tip"]["length"], 40);
    let share = json!({ "name": "p2", "transactions": 10, "bytes": 30, "share": 0.25 });
    assert_eq!(summaries[0]["players"][2], share);
    let text = cluster.fl("verify", &["--data"]).arg(cluster.data("p1")).run().succeeds();
    assert_eq!(text.lines()[0], "valid: 40 transactions, at positions 0 to 39");
}

#[test]
fn a_saved_proof_verifies_offline_but_not_once_changed_or_for_another_ledger() {
    let (mut cluster, other) = (Cluster::running(1), Cluster::init(1, &[]));
    cluster.append("p0", &numbered("pay", 20));
    let proof = cluster.scratch().join("last.proof");
    cluster.client("p0", &["read", "--last", "5", "--proof"]).arg(&proof).run().succeeds();
    cluster.stop("p0");

    let found = verify(&cluster, "--proof", &proof).succeeds().json().remove(0);
    assert_eq!((&found["first"], &found["transactions"]), (&json!(15), &json!(5)));
    assert_eq!(found["tip"], summary(&cluster, "p0")["tip"]);
    cluster.fl("verify", &["--proof", "-"]).run_with(fs::read(&proof).unwrap()).succeeds();

    verify(&other, "--proof", &proof).fails(1, &["another ledger"]);
    verify(&other, "--data", &cluster.data("p0")).fails(1, &["another ledger"]);
    verify(&cluster, "--evidence", &proof).fails(1, &["not a FairLedger evidence file"]);
    verify(&cluster, "--proof", &cluster.data("p0")).fails(1, &["--data"]);
    cluster.fl("verify", &[]).run().fails(2, &["--data", "--proof", "--evidence"]);
    flip(&proof, "pay-17");
    let refused = verify(&cluster, "--proof", &proof).fails(1, &["last.proof", "offset"]);
    assert_eq!(refused.text(), "");
}

#[test]
fn a_proof_shows_what_was_read_and_nothing_unless_all_of_it_is_valid() {
    let cluster = Cluster::running(1);
    cluster.append("p0", &["before", "pay\x1b 5"]);
    cluster.append("p0", &["pay 6", "after"]);
    let proof = cluster.scratch().join("two.proof");
    let check = |flags: &[&str]| cluster.fl("verify", flags).arg("--proof").arg(&proof).run();
    for flag in ["--format=lines", "--format=base64", "--json"] {
        let flags = ["read", "--from=1", "--limit=2", flag, "--proof"];
        let read = cluster.client("p0", &flags).arg(&proof).run().succeeds();
        assert_eq!(check(&["--show", flag]).succeeds().text(), read.text());
    }
    assert_eq!(check(&["--show"]).succeeds().lines(), [r"pay\u{1b} 5", "pay 6"]);
    assert!(check(&[]).succeeds().text().contains("--show"));
    cluster.fl("verify", &["--show", "--evidence"]).arg(&proof).run().fails(2, &["--show"]);
    flip(&proof, "pay 6");
    assert_eq!(check(&["--show"]).fails(1, &["offset"]).text(), "");
}

#[test]
fn damage_is_named_and_then_repaired_from_peers() {
    let mut cluster = Cluster::running(3);
    let (before, after) = (numbered("before", 20), numbered("after", 5));
    cluster.append("p1", &before);
    cluster.fl("repair", &["--name", "p1"]).run().fails(1, &["in use"]);
    cluster.stop("p1");
    let intact = cluster.fl("repair", &["--name", "p1"]).run().succeeds();
    assert!(intact.text().contains("nothing was changed"));

    flip(&cluster.data("p1").join(SEGMENT), "before-7");
    let words = [SEGMENT, "damaged at offset", "fl repair"];
    verify(&cluster, "--data", &cluster.data("p1")).fails(1, &words);
    cluster.server("p1", &[]).run().fails(1, &words);
    let repaired = cluster.fl("repair", &["--name", "p1"]).run().succeeds();
    assert!(repaired.text().contains("set aside 00000000.segment.set-aside-1"));

    // No auditor runs, so these commit only if p1 is back in its old seat.
    cluster.start("p1", &[]);
    cluster.append("p1", &after);
    assert_eq!(cluster.ledger("p1", 25), [before, after].concat());
    cluster.stop("p1");
    assert_eq!(summary(&cluster, "p1")["transactions"], 25);
}

#[test]
fn a_full_disk_stops_the_replica_and_it_starts_again_once_there_is_room() {
    let mut cluster = Cluster::init(1, &[]);
    let server = cluster.server("p0", &[]);
    let mut limited = Command::new("sh");
    // With the signal ignored, a write past the limit fails as one to a full disk does.
    limited.args(["-c", "trap '' XFSZ; ulimit -f 128; exec \"$@\"", "sh"]);
    limited.arg(server.get_program()).args(server.get_args());
    let replica = limited.start();
    cluster.append("p0", &["fits"]);

    let large = numbered(&"x".repeat(50_000), 4);
    let mut client = cluster.client("p0", &["append", "--json"]).start();
    std::io::Write::write_all(client.stdin(), (large.join("\n") + "\n").as_bytes()).unwrap();
    replica.wait().fails(1, &[SEGMENT, "make room"]);
    let stored = summary(&cluster, "p0")["transactions"].as_u64().unwrap() as usize;
    assert!(stored < 5 && client.stdout().lines().count() <= 2, "too much was acknowledged");

    cluster.start("p0", &[]);
    client.wait().succeeds();
    assert_eq!(cluster.ledger("p0", 5)[1..], large);
}

#[test]
fn a_directory_that_is_not_the_replicas_own_is_refused_by_name() {
    let (mut cluster, other) = (Cluster::init(3, &[]), Cluster::init(3, &[]));
    let start_on = |cluster: &Cluster, path: &Path| {
        let mut command = cluster.server("p0", &["--data"]);
        command.arg(path).run().fails(1, &[path.to_str().unwrap()])
    };
    start_on(&cluster, &cluster.data("p1")).fails(1, &["belongs to p1"]);
    start_on(&cluster, &other.data("p0")).fails(1, &["another ledger"]);
    cluster.start("p0", &[]);
    cluster.wait_for_log("p0", "listening");
    start_on(&cluster, &cluster.data("p0")).fails(1, &["in use"]);
    cluster.stop("p0");

    let identity = cluster.data("p0").join("identity");
    let mut bytes = fs::read(&identity).unwrap();
    bytes[8] = 200;
    fs::write(identity, bytes).unwrap();
    start_on(&cluster, &cluster.data("p0")).fails(1, &["format version 200", "upgrade"]);
    fs::remove_dir_all(cluster.data("p0")).unwrap();
    start_on(&cluster, &cluster.data("p0")).fails(1, &["wiped", "fl rejoin"]);
}
