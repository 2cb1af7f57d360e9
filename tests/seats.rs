//! Nobody holds the ledger up by stopping, crashing or fetching: it loses its seat, and gets it back.

mod support;

use std::fs;

use serde_json::{Value, json};
use support::{Cluster, Run, Stream, eventually};

/// Longer than any test may wait, so whatever happens here did not wait for Δ.
const LONG_DELTA: &str = "10m";
const OTHERS_WILL_WAIT: &str = "the others will wait";

/// Every player is running, and the master has heard from each.
fn running(players: usize, delta: &str, patience: &str) -> Cluster {
    let mut cluster = Cluster::init(players, &["--delta", delta, "--patience", patience]);
    cluster.start_players(&[]);
    cluster.start("a0", &[]);
    wait_for_all_seats(&cluster);
    cluster
}

#[track_caller]
fn wait_for_all_seats(cluster: &Cluster) {
    eventually("the master has every player's answer in the newest configuration", || {
        // The auditor's key asks nobody else, so all of this is the master's own view.
        let mut ask = cluster.fl("status", &["--json", "--key"]);
        let status = ask.arg(cluster.dir().join("keys/a0.key")).run().json().pop();
        let has_answered = |it: &Value| it["standing"] == "member" && it["committed"].is_u64();
        status.is_some_and(|it| it["players"].as_array().unwrap().iter().all(has_answered))
    });
}

#[track_caller]
fn cause_of_suspension(cluster: &Cluster, player: usize) -> Value {
    let mut shown = Value::Null;
    eventually("the player is suspended", || {
        shown = cluster.status()["players"][player].clone();
        shown["standing"] == "suspended"
    });
    shown["cause"].take()
}

#[test]
fn sigterm_gives_up_the_seat_and_a_restart_gets_it_back_with_nothing_lost_or_doubled() {
    // With a long patience, a busy machine does not make p3 absent before it can ask.
    let mut cluster = running(4, LONG_DELTA, "3s");
    let mut streams = ["p3", "p0"].map(|player| Stream::start(&cluster, player, 4));
    streams.iter_mut().for_each(Stream::feed);
    streams.iter().for_each(Stream::wait_for_receipts);
    streams.iter_mut().for_each(Stream::feed);
    let log = cluster.stop("p3");
    assert!(!log.contains(OTHERS_WILL_WAIT), "{log}");
    assert_eq!(cause_of_suspension(&cluster, 3), "left");

    streams.iter_mut().for_each(Stream::feed);
    streams[1].wait_for_receipts();
    cluster.start("p3", &[]);
    streams.iter_mut().for_each(Stream::feed);
    streams.iter().for_each(Stream::wait_for_receipts);
    wait_for_all_seats(&cluster);
    assert_eq!(cluster.status()["players"][3]["cause"], Value::Null);
    let length = streams.iter().map(|stream| stream.fed).sum();
    let ledger = cluster.ledger("p3", length);
    assert_eq!(cluster.ledger("p1", length), ledger);
    streams.into_iter().for_each(|stream| stream.check(&ledger));
}

#[test]
fn with_no_room_or_no_master_sigterm_exits_at_once_and_says_that_the_others_will_wait() {
    let mut no_master = Cluster::init(4, &["--delta", LONG_DELTA]);
    no_master.start_players(&[]);
    let no_room = running(3, LONG_DELTA, "250ms");
    for (mut cluster, reason) in [(no_room, "2f+1"), (no_master, "the master does not answer")] {
        cluster.append("p2", &["before"]);
        let log = cluster.stop("p2");
        assert!(log.contains(OTHERS_WILL_WAIT) && log.contains(reason), "{log}");
        cluster.start("p2", &[]);
        assert_eq!(cluster.append("p2", &["after"]), [1]);
        assert_eq!(cluster.status()["configuration"], 0);
    }
}

#[test]
fn a_master_that_hangs_delays_sigterm_by_delta_at_most() {
    let mut cluster = running(4, "1s", "off");
    cluster.process("a0").signal(libc::SIGSTOP);
    let log = cluster.stop("p3");
    assert!(log.contains(OTHERS_WILL_WAIT) && log.contains("within delta"), "{log}");
}

#[test]
fn sigint_and_a_second_sigterm_do_not_wait_for_the_master() {
    let mut cluster = running(5, LONG_DELTA, "off");
    cluster.process("a0").signal(libc::SIGSTOP);
    cluster.process("p3").signal(libc::SIGTERM);
    cluster.wait_for_log("p3", "stopping once");
    // One that waited would give up when its link to the master timed out, and say so.
    for log in [cluster.stop("p3"), cluster.interrupt("p4")] {
        assert!(!log.contains(OTHERS_WILL_WAIT), "{log}");
    }
}

/// How many suspensions of the last player its auditor has saved. That account ends the file: the
/// player's id, the time drawn, this count, and the time since.
fn saved_repeats(cluster: &Cluster) -> u32 {
    let file = fs::read(cluster.data("a0").join("accounts")).unwrap_or_default();
    let last = (cluster.players().len() as u16 - 1).to_le_bytes();
    let account = file.last_chunk::<22>().filter(|account| account.starts_with(&last));
    account.map_or(0, |account| u32::from_le_bytes(account[10..14].try_into().unwrap()))
}

#[test]
fn a_killed_player_is_absent_and_its_account_outlives_the_auditors_restart() {
    let mut cluster = running(4, LONG_DELTA, "250ms");
    let mut repeats = 0;
    for _ in 0..2 {
        cluster.kill("p3");
        cluster.append("p0", &["without p3"]);
        assert_eq!(cause_of_suspension(&cluster, 3), "absent");
        eventually("one more suspension is saved", || saved_repeats(&cluster) > repeats);
        cluster.kill("a0");
        repeats = saved_repeats(&cluster);
        ["a0", "p3"].iter().for_each(|name| cluster.start(name, &[]));
        wait_for_all_seats(&cluster);
    }
}

#[test]
fn the_others_commit_while_a_seated_player_fetches_the_ledger_onto_a_new_disk() {
    // Only its own request can unseat it in time, and not its absence.
    let mut cluster = Cluster::init(4, &["--delta", LONG_DELTA, "--patience", "5s"]);
    cluster.start_players(&[]);
    let history = vec!["x".repeat(60_000); 300];
    cluster.append("p0", &history);
    cluster.players().iter().for_each(|player| cluster.kill(player));
    // Three sources need 48 s to send it the history.
    cluster.edit_config(|config| config + "\n[emulator]\nrate = \"1mbit\"\n");
    fs::remove_dir_all(cluster.data("p3")).unwrap();
    cluster.fl("rejoin", &["--name", "p3"]).run().succeeds();
    ["p3", "p2", "p1", "p0", "a0"].iter().for_each(|name| cluster.start_with_metrics(name, &[]));

    assert_eq!(cluster.append("p0", &["meanwhile"]), [history.len() as u64]);
    assert!(cluster.metrics("p3")["fairledger_ledger_transactions"] < history.len() as f64);
    assert_eq!(cause_of_suspension(&cluster, 3), "left");
    assert_eq!(cluster.status()["committee"], json!(["p0", "p1", "p2"]));
}
