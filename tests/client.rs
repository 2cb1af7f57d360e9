//! `fl-client` and the client library, against real replicas.

#[path = "../examples/settlement/bank.rs"]
mod bank;
mod support;

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};
use std::time::Duration;

use bank::Bank;
use fairledger::client::{Client, ErrorKind, MAX_TRANSACTION_BYTES, Options, Selection};
use serde_json::json;
use support::{Cluster, PATIENCE, Run, eventually, numbered};

fn client(cluster: &Cluster, player: &str) -> Client {
    Client::open_with(cluster.config(), player, Options::default().timeout(PATIENCE)).unwrap()
}

fn read(client: &Client, selection: Selection) -> Vec<Vec<u8>> {
    client.read(selection).unwrap().map(|entry| entry.unwrap().data().to_vec()).collect()
}

/// Children would inherit an ignored SIGHUP from tests run under `nohup`. A handler is not inherited.
fn let_children_hang_up() {
    signal_hook::flag::register(libc::SIGHUP, std::sync::Arc::default()).unwrap();
}

#[test]
fn every_receipt_names_the_position_that_every_replica_proves() {
    let cluster = Cluster::running(3);
    let clients = ["p0", "p1", "p2"].map(|player| (player, client(&cluster, player)));
    let mut pending = Vec::new();
    for data in numbered("payment", 3000) {
        for (player, client) in &clients {
            pending.push((*player, data.clone(), client.submit(&data).unwrap()));
        }
    }
    let mut expected: Vec<_> = (pending.into_iter())
        .map(|(player, data, pending)| (pending.wait().unwrap(), player, data))
        .map(|(it, player, data)| (it.position(), it.epoch(), player.to_owned(), data.into_bytes()))
        .collect();
    expected.sort();
    for (_, client) in &clients {
        let entries = client.read(Selection::starting_at(0).fresh()).unwrap().map(Result::unwrap);
        let found =
            entries.map(|it| (it.position(), it.epoch(), it.player().into(), it.data().into()));
        assert!(found.eq(expected.iter().cloned()));
    }
}

#[test]
fn a_selection_yields_exactly_its_range() {
    let cluster = Cluster::running(1);
    let client = client(&cluster, "p0");
    assert!(read(&client, Selection::last(3)).is_empty());
    assert!(read(&client, Selection::last(3).fresh()).is_empty());
    let mut subscription = client.subscribe(2).unwrap();
    for (position, data) in (0..).zip(["a", "", "c", "d"]) {
        assert_eq!(client.append(data).unwrap().position(), position);
    }
    assert_eq!(read(&client, Selection::last(2)), [b"c", b"d"]);
    assert_eq!(read(&client, Selection::last(9)).len(), 4);
    assert_eq!(read(&client, Selection::starting_at(1).limit(2)), [&b""[..], b"c"]);
    for nothing in [Selection::last(0), Selection::starting_at(4), Selection::starting_at(u64::MAX)]
    {
        assert!(read(&client, nothing).is_empty());
    }
    let followed: Vec<_> = subscription.by_ref().take(2).map(|it| it.unwrap().position()).collect();
    assert_eq!(followed, [2, 3]);
    assert!(!subscription.wait_for(Duration::from_millis(50)));
}

#[test]
fn more_than_one_answer_of_the_largest_transactions_goes_in_and_out() {
    let cluster = Cluster::running(1);
    let client = client(&cluster, "p0");
    let error = client.append(vec![0; MAX_TRANSACTION_BYTES + 1]).unwrap_err();
    assert_eq!((error.kind(), error.is_outcome_unknown()), (ErrorKind::TooLarge, false));
    let all: Vec<_> = (0..400).map(|index| vec![index as u8; MAX_TRANSACTION_BYTES]).collect();
    all.iter().for_each(|data| drop(client.submit(data).unwrap()));
    // Dropping a client waits for what it was given.
    drop(client);
    assert!(read(&self::client(&cluster, "p0"), Selection::starting_at(0)) == all);
}

#[test]
fn every_bank_reaches_the_same_balances_and_an_overdraft_changes_nothing() {
    let cluster = Cluster::running(3);
    let mut banks = ["p0", "p1", "p2"].map(|name| Bank::open(cluster.config(), name).unwrap());
    assert!(banks[0].pay("p1", 700).unwrap());
    assert!(!banks[0].pay("p2", 700).unwrap());
    assert!(!banks[0].pay("nobody", 1).unwrap());
    cluster.append("p2", &["not a transfer"]);
    assert!(banks[1].pay("p2", 1500).unwrap());
    for bank in &mut banks {
        let balances: Vec<_> = bank.balances().unwrap().values().copied().collect();
        assert_eq!(balances, [300, 200, 2500, 1000, 1000]);
    }
}

#[test]
fn lines_from_a_pipe_commit_at_once_and_ride_through_a_restart() {
    let mut cluster = Cluster::running(3);
    let mut append = cluster.client("p0", &["append", "--json", "--timeout=2min"]).start();
    let follow = cluster.client("p0", &["read", "--from=0", "--follow", "--timeout=2min"]).start();
    let lines = numbered("line", 3001);
    writeln!(append.stdin(), "{}", lines[0]).unwrap();
    eventually("the first line commits", || append.stdout().contains(r#""position":0"#));
    for (index, part) in lines[1..].chunks(1000).enumerate() {
        append.stdin().write_all((part.join("\n") + "\n").as_bytes()).unwrap();
        if index < 2 {
            cluster.kill("p0");
            cluster.start("p0", &[]);
        }
    }
    let receipts = append.wait().succeeds().json();
    assert_eq!(receipts.len(), lines.len());
    assert!((0..).zip(&receipts).all(|(at, it)| it["position"] == at && it["line"] == at + 1));
    eventually("the follower has every line", || follow.stdout().lines().count() >= lines.len());
    assert!(follow.stdout().lines().eq(&lines));
    assert_eq!(cluster.ledger("p1", lines.len()), lines);
}

#[test]
fn lines_and_proofs_ride_through_a_reconfiguration_and_the_removed_player_says_so() {
    // A suspension would leave no room for the removal.
    let mut cluster = Cluster::init(4, &["--patience", "off", "--delta", "5s"]);
    cluster.start_players(&[]);
    cluster.start("a0", &[]);
    let mut append = cluster.client("p0", &["append", "--json", "--timeout=2min"]).start();
    let mut removal = cluster.fl("admin", &["remove", "p3"]).start();
    let mut lines = Vec::new();
    eventually("p3 is removed", || {
        let is_over = !removal.is_running();
        lines.push(format!("line-{}", lines.len()));
        writeln!(append.stdin(), "{}", lines[lines.len() - 1]).unwrap();
        is_over
    });
    removal.wait().succeeds();
    assert_eq!(append.wait().succeeds().json().len(), lines.len());
    let proof = cluster.scratch().join("all.proof");
    let read = cluster.client("p1", &["read", "--from=0", "--fresh", "--proof"]).arg(&proof).run();
    assert_eq!(read.succeeds().lines(), lines);
    cluster.fl("verify", &["--proof"]).arg(&proof).run().succeeds();
    cluster
        .client("p3", &["append"])
        .run_with("late\n")
        .fails(1, &["p3 was removed", "committed: none"]);
}

#[test]
fn with_its_replica_down_a_client_gives_up_and_accounts_for_every_line() {
    let mut cluster = Cluster::running(3);
    cluster.append("p0", &["the ledger is up"]);
    let mut append = cluster.client("p0", &["append", "--json", "--timeout=5s"]).start();
    append.stdin().write_all(b"one\ntwo\n").unwrap();
    eventually("two lines commit", || append.stdout().lines().count() == 2);
    cluster.kill("p1");
    append.stdin().write_all(b"three\nfour\n").unwrap();
    eventually("it gives up with its input still open", || !append.is_running());
    let account =
        ["committed: lines 1 to 2", "outcome unknown: lines 3 to 4", "not sent: line 5 and"];
    append.wait().fails(1, &account).fails(1, &["may commit it twice", "--session"]);

    let down = |args: &[&str]| cluster.client("p1", &[&["--timeout=300ms"], args].concat());
    down(&["append"])
        .run_with("a\nb\n")
        .fails(1, &["p1 at", "unknown: none", "not sent: line 1 and"]);
    down(&["read", "--last=1"]).run().fails(1, &["did not answer for 300ms"]);
    let load = down(&["load", "--json"]).run().fails(1, &["nothing was committed", "for 300ms"]);
    assert_eq!(load.json()[0]["committed"], 0);
}

#[test]
fn a_bad_line_is_named_and_all_before_it_is_committed() {
    let cluster = Cluster::running(1);
    let input = format!("\u{feff}a\r\n\r\nb\r\n{}\nc\n", "x".repeat(MAX_TRANSACTION_BYTES + 1));
    let words = ["line 4", "65536", "committed: lines 1 to 3", "not sent: line 4 and"];
    cluster.client("p0", &["append"]).run_with(input).fails(1, &words);
    assert_eq!(cluster.ledger("p0", 2), ["a", "b"]);
    cluster.client("p0", &["append", "missing.txt"]).run().fails(2, &["missing.txt"]);
    cluster.client("p9", &["append"]).run().fails(2, &["p9"]);
    cluster.client("p0", &["read"]).run().fails(2, &["--last"]);
    cluster.client("p0", &["load", "--size=65537"]).run().fails(2, &["65536"]);
}

#[test]
fn binary_goes_in_and_out_by_base64_and_never_raw() {
    let cluster = Cluster::running(1);
    cluster.client("p0", &["append", "--format=base64"]).run_with("YQpiG/8=\n=\n").succeeds();
    let read = |flag| cluster.client("p0", &["read", "--from=0", flag]).run().succeeds();
    assert_eq!(read("--format=base64").lines(), ["YQpiG/8=", "="]);
    assert_eq!(read("--format=lines").lines(), [r"a\nb\u{1b}\xff", ""]);
    let first = json!({"position": 0, "epoch": 0, "player": "p0", "data_base64": "YQpiG/8="});
    assert_eq!(read("--json").json()[0], first);
}

#[test]
fn a_file_goes_in_whole_as_raw_and_draws_a_warning_as_lines() {
    let cluster = Cluster::running(1);
    let append = |flag, input: &[u8]| cluster.client("p0", &["append", flag]).run_with(input);
    let blob = b"\xef\xbb\xbfa\r\n\n\0\xff\n";
    assert_eq!(append("--format=raw", blob).succeeds().stderr, "");
    append("--format=raw", &[0; MAX_TRANSACTION_BYTES + 1]).fails(1, &["too long", "not sent"]);
    assert_eq!(read(&client(&cluster, "p0"), Selection::starting_at(0)), [blob]);
    append("--format=lines", blob).fails(0, &["line 3 is binary", "--format raw"]);
    let wrapped = "QUJD".repeat(19) + "\nQQ==\n";
    append("--format=base64", wrapped.as_bytes()).fails(0, &["wrapped at 76", "--format raw"]);
}

#[test]
fn a_hang_up_ends_an_append_with_its_account_except_under_nohup() {
    let_children_hang_up();
    let cluster = Cluster::running(1);
    let hang_up = |command: &mut Command| {
        let mut append = command.start();
        append.feed(&["one"]);
        eventually("a line commits", || append.stdout().lines().count() == 1);
        append.signal(libc::SIGHUP);
        append
    };
    let mut plain = cluster.client("p0", &["append", "--json"]);
    let mut append = hang_up(&mut plain);
    eventually("it stops with its input still open", || !append.is_running());
    append.wait().fails(1, &["interrupted", "committed: line 1", "not sent: line 2 and"]);

    let mut nohup = Command::new("sh");
    nohup.args(["-c", "trap '' HUP; exec \"$@\"", "sh"]);
    let mut append = hang_up(nohup.arg(plain.get_program()).args(plain.get_args()));
    append.feed(&["two"]);
    assert_eq!(append.wait().succeeds().json().len(), 2);

    let mut load =
        cluster.client("p0", &["load", "--tx-rate=10", "--duration=2min", "--json"]).start();
    eventually("the load is under way", || load.catches(libc::SIGHUP));
    load.signal(libc::SIGHUP);
    assert_eq!(load.wait().fails(1, &["interrupted"]).json()[0]["error"], "interrupted");
}

#[test]
fn a_proof_or_a_histogram_replaces_no_file_of_another_kind() {
    let cluster = Cluster::running(1);
    let (config, link) = (fs::read(cluster.config()).unwrap(), cluster.scratch().join("run.hgrm"));
    std::os::unix::fs::symlink(cluster.config(), &link).unwrap();
    for path in [cluster.config(), link] {
        let mut read = cluster.client("p0", &["read", "--last=1", "--proof"]);
        read.arg(&path).run().fails(2, &["is not a proof"]);
        assert!(client(&cluster, "p0").read(Selection::last(1).save_proof(path)).is_err());
    }
    let mut load = cluster.client("p0", &["load", "--histogram"]);
    load.arg(cluster.scratch().join("run")).run().fails(2, &["run.hgrm", "exists"]);
    assert_eq!(fs::read(cluster.config()).unwrap(), config);
}

#[test]
fn a_closed_pipe_ends_a_read_quietly_and_cuts_no_append_or_proof_short() {
    let cluster = Cluster::running(1);
    let (input, lines) = (cluster.scratch().join("input"), numbered("a long enough line", 30_000));
    fs::write(&input, lines.join("\n")).unwrap();
    let head = |args: &[&str]| {
        let mut command = Command::new(env!("CARGO_BIN_EXE_fl-client"));
        command.arg("--config").arg(cluster.config()).arg("--player=p0").args(args);
        let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        BufReader::new(child.stdout.take().unwrap()).lines().next().unwrap().unwrap();
        eventually("it ends", || child.try_wait().unwrap().is_some());
        let output = child.wait_with_output().unwrap();
        assert_eq!((output.status.code(), &output.stderr[..]), (Some(0), &b""[..]));
    };
    head(&["append", "--json", input.to_str().unwrap()]);
    head(&["read", "--from=0"]);
    head(&["read", "--last=1", "--follow"]);
    let proof = cluster.scratch().join("all.proof");
    head(&["read", "--from=0", "--proof", proof.to_str().unwrap()]);
    assert!(cluster.fl("verify", &["--show", "--proof"]).arg(&proof).run().lines() == lines);
    assert!(cluster.ledger("p0", 0) == lines);
}

#[test]
fn a_follower_completes_its_proof_when_it_is_stopped() {
    let_children_hang_up();
    let cluster = Cluster::running(1);
    let proof = cluster.scratch().join("follow.proof");
    cluster.append("p0", &["a", "b"]);
    for (signal, from, due) in
        [(libc::SIGINT, "--from=0", "a\nb\n"), (libc::SIGHUP, "--from=1", "b\n")]
    {
        let mut follow =
            cluster.client("p0", &["read", from, "--follow", "--proof"]).arg(&proof).start();
        eventually("all is printed", || follow.stdout() == due);
        follow.signal(signal);
        follow.wait().succeeds();
        assert_eq!(
            cluster.fl("verify", &["--show", "--proof"]).arg(&proof).run().succeeds().text(),
            due
        );
    }
}

#[test]
#[cfg_attr(not(feature = "lab"), ignore = "needs --misbehave")]
fn a_forged_read_is_caught_and_prints_and_saves_nothing() {
    let mut cluster = Cluster::init(3, &[]);
    cluster.start("p0", &["--misbehave", "forge-read"]);
    ["p1", "p2"].iter().for_each(|name| cluster.start(name, &[]));
    cluster.append("p0", &["pay 5"]);
    let proof = cluster.scratch().join("forged.proof");
    let read = cluster.client("p0", &["read", "--last=1", "--proof"]).arg(&proof).run();
    assert_eq!(read.fails(1, &["p0's answer does not verify"]).text(), "");
    assert!(!proof.exists());
    assert_eq!(cluster.ledger("p1", 1), ["pay 5"]);
}

#[test]
fn a_load_reports_exactly_what_is_in_the_ledger() {
    let cluster = Cluster::running(1);
    let flags = ["load", "--tx-rate=500", "--size=20", "--duration=1s", "--warmup=200ms", "--json"];
    let prefix = cluster.scratch().join("run");
    let load =
        cluster.client("p0", &flags).args(["--drain=2min", "--histogram"]).arg(&prefix).run();
    let report = &load.succeeds().json()[0];
    assert_eq!(
        [&report["committed"], &report["committed_in_warmup"], &report["failed"]],
        [500, 100, 0]
    );
    let mut ledger = read(&client(&cluster, "p0"), Selection::starting_at(0));
    assert_eq!(ledger.len(), 600);
    ledger.sort();
    assert!(ledger.windows(2).all(|pair| pair[0] != pair[1] && pair[0].len() == 20));
    let table = fs::read_to_string(prefix.with_extension("hgrm")).unwrap();
    assert!(table.contains("Total count    =          500]"), "{table}");
}
