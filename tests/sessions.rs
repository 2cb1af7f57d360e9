//! Named sessions, through `fl-client append --session` and the library, against real replicas.

mod support;

use std::fs;
use std::process::Command;

use fairledger::client::{Client, Digest, ErrorKind, Options};
use support::{Cluster, PATIENCE, Run, eventually, numbered};

fn append(cluster: &Cluster, flags: &[&str]) -> Command {
    cluster.client("p0", &[&["append", "--json", "--session", "march"], flags].concat())
}

fn text(lines: &[String]) -> String {
    lines.iter().flat_map(|line| [line, "\n"]).collect()
}

#[test]
fn a_run_that_is_repeated_after_each_failure_commits_every_line_once_and_prints_every_receipt() {
    let (mut cluster, lines) = (Cluster::running(3), numbered("payment", 3000));
    let mut first = append(&cluster, &["--create"]).start();
    first.feed(&lines[..1000]);
    eventually("the first lines commit", || first.stdout().lines().count() == 1000);
    // These are in a batch that cannot commit until p1 is back.
    cluster.kill("p1");
    first.feed(&lines[1000..2000]);
    eventually("p0 has proposed them", || cluster.log("p0").contains("is stalled"));
    let printed = first.stdout();
    drop(first);
    append(&cluster, &["--timeout=300ms"]).run_with(text(&lines)).fails(1, &["nothing was sent"]);
    cluster.kill("p0");
    ["p0", "p1"].into_iter().for_each(|name| cluster.start(name, &[]));

    let last = append(&cluster, &[]).run_with(text(&lines)).succeeds();
    assert_eq!(cluster.ledger("p2", lines.len()), lines);
    let printed = printed.lines().map(|line| serde_json::from_str(line).unwrap());
    let mut receipts: Vec<serde_json::Value> = printed.chain(last.json()).collect();
    receipts.sort_by_key(|it| it["line"].as_u64());
    receipts.dedup();
    let pairs = receipts.iter().map(|it| (it["line"].as_u64(), it["position"].as_u64()));
    assert!(pairs.eq((0..3000).map(|it| (Some(it + 1), Some(it)))));
}

#[test]
fn a_file_may_grow_but_not_differ_and_an_unknown_name_is_not_taken_for_new() {
    let cluster = Cluster::running(1);
    let file = cluster.scratch().join("march.txt");
    let run = |content: &str, flags: &[&str]| {
        fs::write(&file, content).unwrap();
        append(&cluster, flags).arg(&file).run()
    };
    run("a\n", &[]).fails(1, &["session `march`", "knows no session", "--create"]);
    assert_eq!(run("a\n\nb\n", &["--create"]).succeeds().json().len(), 2);
    let grown = run("a\r\n\r\nb\r\nc\r\n", &["--create"]).succeeds().json();
    assert_eq!(grown.last().map(|it| (&it["line"], &it["position"])), Some((&4.into(), &2.into())));
    run("a\nB\nc\nd\n", &[])
        .fails(1, &["march.txt differs", "session `march`", "nothing was sent"]);
    run("a\nb\n", &[]).fails(1, &["has committed 3", "march.txt has only 2"]);
    assert!(run("a\nb\nc", &[]).succeeds().stderr.contains("up to line 3"));
    assert_eq!(cluster.ledger("p0", 3), ["a", "b", "c"]);
    cluster.client("p0", &["append", "--create"]).run().fails(2, &["--session"]);
    cluster.client("p0", &["append", "--session="]).run().fails(2, &["1 to 256 bytes"]);
}

#[test]
fn of_two_copies_the_earlier_is_told_and_adds_nothing() {
    let cluster = Cluster::running(1);
    let mut first = append(&cluster, &["--create"]).start();
    first.feed(&["a"]);
    eventually("a line commits", || !first.stdout().is_empty());
    append(&cluster, &[]).run_with("a\nb\n").succeeds();
    first.feed(&["b"]);
    first.wait().fails(1, &["another client has resumed", "safe to run this again"]);
    assert_eq!(cluster.ledger("p0", 2), ["a", "b"]);
}

#[test]
fn the_library_resumes_at_the_final_count_with_the_receipts_that_were_kept() {
    let cluster = Cluster::running(1);
    let options = Options::default().timeout(PATIENCE);
    let client = Client::open_with(cluster.config(), "p0", options).unwrap();
    assert_eq!(client.resume("april").unwrap_err().kind(), ErrorKind::UnknownSession);
    let first = client.resume_or_create("april").unwrap();
    first.keep_receipts_from(1);
    let mut digest = Digest::default();
    let receipts = ["a", "b", "c"].map(|payment| {
        digest.push(payment);
        first.append(payment).unwrap()
    });
    let second = client.resume("april").unwrap();
    assert_eq!((first.count(), second.count(), second.digest()), (0, 3, digest));
    assert!(second.missed().eq([(1, receipts[1]), (2, receipts[2])]));
    assert_eq!(first.append("d").unwrap_err().kind(), ErrorKind::Fenced);
    assert_eq!(second.append("e").unwrap().position(), 3);
}
