//! `fl bench` with small loads. These tests check what it counts, never how fast.

mod support;

use std::fs;
use std::path::Path;
use std::process::Command;

use serde_json::{Value, json};
use support::{Run, eventually, fl};

fn command(flags: &str) -> Command {
    let mut command = fl(&["bench"]);
    command.args(flags.split(' '));
    command
}

fn bench(flags: &str) -> Value {
    let mut lines = command(flags).arg("--json").run().succeeds().json();
    assert_eq!(lines.len(), 1);
    lines.remove(0)
}

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap()
}

#[test]
fn an_open_loop_over_a_bad_network_commits_all_and_reports_its_settings() {
    let directory = tempfile::tempdir().unwrap();
    let prefix = directory.path().join("run");
    let report = bench(&format!(
        "--tx-rate 300 --clients p0,p2,p3 --duration 1s --warmup 200ms --drain 2min --delay 20ms \
         --loss 3% --commit three-round --set max_copies=1 --no-master --histogram {}",
        prefix.display()
    ));
    assert_eq!(report["per_player"], json!({"p0": 100, "p2": 100, "p3": 100}));
    assert_eq!([&report["committed"], &report["failed"]], [300, 0]);
    // No machine is fast enough to beat three message delays.
    assert!(number(&report["latency_ms"]["p50"]) >= 60.0, "{report}");
    assert!(number(&report["counters"]["link_repairs"]) > 0.0, "{report}");
    assert!(number(&report["replicas"]["p1"]["peak_memory_bytes"]) > 0.0);
    let settings = &report["settings"];
    assert_eq!([&settings["f"], &settings["max_copies"], &settings["auditors"]], [1, 1, 0]);
    assert_eq!([&settings["durability"], &settings["commit"]], ["memory", "three-round"]);
    let table = fs::read_to_string(prefix.with_extension("hgrm")).unwrap();
    assert!(table.contains("Total count    =          300]"), "{table}");
}

#[test]
fn the_load_that_it_finds_gives_each_player_its_share() {
    let report = bench(
        "--players 3 --shares 2,1,1 --quota 64 --size 32 --duration 2s --warmup 300ms --no-master",
    );
    let share = number(&report["per_player"]["p0"]) / number(&report["committed"]);
    assert!((0.45..0.55).contains(&share), "{report}");
    let outstanding = &report["settings"]["outstanding_per_player"];
    assert_eq!(number(&outstanding["p0"]), 2.0 * number(&outstanding["p1"]));
}

#[test]
fn a_kill_shows_in_the_timeline_and_a_restart_loses_nothing() {
    let directory = tempfile::tempdir().unwrap();
    let kept = directory.path().join("kept");
    let report = bench(&format!(
        "--players 3 --tx-rate 300 --warmup 0s --duration 3s --interval 250ms --drain 2min \
         --durability fsync --no-master --kill p2@200ms --restart p2@2500ms --keep {}",
        kept.display()
    ));
    assert_eq!([&report["committed"], &report["failed"]], [900, 0]);
    let timeline = report["timeline"]["committed"].as_array().unwrap();
    assert!(timeline.len() == 12 && timeline.contains(&json!(0)), "{report}");
    assert!(number(&report["counters"]["connections_opened"]) >= 4.0, "{report}");
    let mut verify = fl(&["verify", "--config"]);
    verify.arg(kept.join("cluster.toml")).arg("--data").arg(kept.join("data/p2")).run().succeeds();
}

#[test]
fn an_equivocator_is_reported_as_expelled() {
    let report = bench(
        "--players 5 --delta 1s --misbehave p4=equivocate --tx-rate 100 --duration 2s --warmup 0s \
         --drain 2min --timeout 2min",
    );
    assert_eq!(report["configuration"]["expelled"], json!(["p4"]));
    assert_eq!(report["per_player"]["p0"], 40);
}

#[test]
fn the_baseline_runs_under_the_same_load() {
    let report = bench("--protocol pbft --tx-rate 200 --duration 1s --delay 10ms --drain 2min");
    assert_eq!([&report["committed"], &report["failed"]], [200, 0]);
    assert!(number(&report["per_player_latency_ms"]["p1"]["p50"]) >= 30.0, "{report}");
}

#[test]
fn a_run_that_commits_nothing_fails() {
    let flags =
        "--players 3 --no-master --misbehave p2=silent --outstanding 5 --duration 300ms --drain 0s";
    command(flags).run().fails(1, &["nothing was committed"]);
}

#[test]
fn the_limits_follow_from_what_was_measured() {
    let floor = bench("floor --players 10");
    let [hash, aes, udp] = ["hash_us", "aes_gcm_us", "udp_us"].map(|cost| number(&floor[cost]));
    let expected = number(&floor["cores"]) * 1e6 / (10.0 * (hash + 2.0 * aes + udp));
    assert!((number(&floor["tx_per_s"]) - expected).abs() <= 1.0);
    let run = bench(
        "--players 1 --outstanding 10 --duration 500ms --warmup 0s --durability fsync --compare disk",
    );
    let ratio = number(&run["tx_per_s"]) / number(&run["disk"]["tx_per_s"]);
    assert!((number(&run["disk"]["ratio"]) - ratio).abs() < 1e-9, "{run}");
}

#[test]
fn a_mistake_in_the_flags_is_named() {
    for (flags, words) in [
        ("--players 0", "1 to 64"),
        ("--players 4 --f 2", "2f+1"),
        ("--shares 2,1", "2 shares for 4 players"),
        ("--clients p4", "no player p4"),
        ("--misbehave p1=sulk", "equivocate"),
        ("--misbehave p1=withhold:p9", "no player p9"),
        ("--set max_copys=2", "max_copys"),
        ("--kill p1@20s", "not within --duration"),
        ("--restart p1@1s", "must alternate"),
        ("--kill p1@1s --restart p1@2s", "--durability fsync"),
        ("--protocol pbft --durability fsync", "PBFT"),
        ("--histogram /no/such/place", "/no/such"),
        ("--loss 1", "1%"),
    ] {
        command(flags).run().fails(2, &[words]);
    }
}

#[test]
fn an_interrupt_leaves_no_process_and_no_file() {
    let scratch = tempfile::tempdir().unwrap();
    let mut run = command("--tx-rate 10 --duration 1h").env("TMPDIR", scratch.path()).start();
    let listing = format!("/proc/{0}/task/{0}/children", run.id());
    let children = || fs::read_to_string(&listing).unwrap();
    eventually("servers and clients run", || children().split_whitespace().count() == 9);
    let children = children();
    run.signal(libc::SIGINT);
    run.wait().fails(1, &["interrupted"]);
    assert!(children.split_whitespace().all(|id| !Path::new("/proc").join(id).exists()));
    assert_eq!(fs::read_dir(scratch.path()).unwrap().count(), 0);
}
