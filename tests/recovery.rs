//! The master at work: real processes fall silent, cheat, lose their disks and come back.

mod support;

use std::fs;

use support::{Cluster, Run, eventually, numbered};

const EVERYONE: [&str; 5] = ["p0", "p1", "p2", "p3", "p4"];
const WITHOUT_P4: [&str; 4] = ["p0", "p1", "p2", "p3"];

/// Five players with their auditors, and one committed transaction.
fn audited(terms: &[&str], auditors: usize, flags: &[&str]) -> Cluster {
    let count = auditors.to_string();
    let mut cluster = Cluster::init(5, &[&["--delta", "1s", "--auditors", &count], terms].concat());
    cluster.start_players(flags);
    cluster.append("p4", &["first"]);
    (0..auditors).for_each(|index| cluster.start(&format!("a{index}"), &[]));
    cluster
}

fn all_hold(cluster: &Cluster, players: &[&str], ledger: &[impl AsRef<str>]) {
    let ledger: Vec<_> = ledger.iter().map(AsRef::as_ref).collect();
    for player in players {
        assert_eq!(cluster.ledger(player, ledger.len()), ledger, "at {player}");
    }
}

#[test]
fn a_killed_player_is_suspended_and_readmitted_without_an_operator() {
    let mut cluster = audited(&[], 1, &[]);
    cluster.kill("p4");
    let lines = numbered("without", 3000);
    cluster.append("p0", &lines);
    cluster.wait_for_committee(&WITHOUT_P4);
    cluster.start("p4", &[]);
    cluster.wait_for_committee(&EVERYONE);
    cluster.append("p4", &["last"]);
    all_hold(&cluster, &EVERYONE, &[vec!["first".into()], lines, vec!["last".into()]].concat());
    cluster.stop("p4");
    cluster.fl("verify", &["--data"]).arg(cluster.data("p4")).run().succeeds();
}

#[test]
fn a_stopped_player_is_suspended_and_its_waiting_client_is_served_once_it_goes_on() {
    let mut cluster = audited(&[], 1, &[]);
    cluster.process("p4").signal(libc::SIGSTOP);
    let mut waiting = cluster.client("p4", &["append", "--timeout", "100s"]).start();
    waiting.feed(&["waited"]);
    cluster.append("p0", &["overtook"]);
    cluster.process("p4").signal(libc::SIGCONT);
    waiting.wait().succeeds();
    all_hold(&cluster, &EVERYONE, &["first", "overtook", "waited"]);
}

#[test]
fn the_committee_does_without_the_master_and_the_master_resumes_from_its_disk() {
    // The master must not die with a second player suspended for a pause of the machine.
    let mut cluster = audited(&["--patience", "off"], 1, &[]);
    cluster.kill("p4");
    cluster.append("p0", &["with the master"]);
    cluster.kill("a0");
    cluster.append("p1", &["without it"]);

    // With every player down, only its own disk can tell it of the suspension.
    WITHOUT_P4.iter().for_each(|player| cluster.kill(player));
    cluster.start_with_metrics("a0", &[]);
    assert_eq!(cluster.metrics("a0")["fairledger_player_seated{player=\"p4\"}"], 0.0);
    cluster.start_players(&[]);
    cluster.wait_for_committee(&EVERYONE);
    all_hold(&cluster, &EVERYONE, &["first", "with the master", "without it"]);
}

#[test]
fn four_auditors_reconfigure_with_one_of_them_killed() {
    let mut cluster = audited(&[], 4, &[]);
    let victim = format!("a{}", fastrand::usize(..4));
    cluster.wait_for_log(&victim, "listening");
    cluster.kill(&victim);
    cluster.kill("p4");
    cluster.append("p0", &["second"]);
    cluster.wait_for_committee(&WITHOUT_P4);
    cluster.start_with_metrics(&victim, &[]);
    eventually("the auditor catches up", || {
        cluster.metrics(&victim)["fairledger_configuration"] > 0.0
    });
    all_hold(&cluster, &WITHOUT_P4, &["first", "second"]);
}

#[test]
#[cfg_attr(not(feature = "lab"), ignore = "needs --misbehave")]
fn an_equivocator_is_expelled_and_its_client_is_told() {
    let mut cluster = audited(&[], 1, &[]);
    cluster.kill("p4");
    cluster.start("p4", &["--misbehave", "equivocate"]);
    cluster.wait_for_log("p4", "equivocate");
    cluster.append("p0", &["second"]);
    cluster.wait_for_committee(&WITHOUT_P4);
    cluster.append("p3", &["third"]);
    all_hold(&cluster, &WITHOUT_P4, &["first", "second", "third"]);
    cluster.client("p4", &["append"]).run_with("refused").fails(1, &["expelled"]);
}

#[test]
fn a_player_that_lost_its_disk_rejoins_by_one_command() {
    let mut cluster = audited(&[], 1, &[]);
    cluster.kill("p4");
    fs::remove_dir_all(cluster.data("p4")).unwrap();
    cluster.fl("rejoin", &["--name", "p4"]).run().succeeds();
    cluster.start("p4", &[]);
    cluster.append("p4", &["second"]);
    all_hold(&cluster, &EVERYONE, &["first", "second"]);
}

#[test]
fn in_memory_mode_a_restart_is_a_lost_disk() {
    let mut cluster = audited(&[], 1, &["--durability", "memory"]);
    cluster.kill("p4");
    cluster.start("p4", &["--durability", "memory"]);
    cluster.wait_for_log("p4", "lists another disk");
    cluster.append("p4", &["second"]);
    assert!(cluster.status()["configuration"].as_u64() > Some(0));
    all_hold(&cluster, &EVERYONE, &["first", "second"]);
}

#[test]
fn a_process_whose_data_directory_goes_exits_and_acknowledges_nothing_more() {
    let mut cluster = Cluster::running(1);
    cluster.append("p0", &["first"]);
    fs::rename(cluster.data("p0"), cluster.data("moved")).unwrap();
    let late = cluster.client("p0", &["append", "--timeout", "1s"]).run_with("late");
    assert_eq!(late.code, Some(1));
    cluster.release("p0").wait().fails(1, &["deleted or moved", "fl rejoin"]);

    cluster.start("a0", &[]);
    cluster.wait_for_log("a0", "listening");
    fs::remove_dir_all(cluster.data("a0")).unwrap();
    cluster.release("a0").wait().fails(1, &["deleted or moved", "fl rejoin"]);
}
