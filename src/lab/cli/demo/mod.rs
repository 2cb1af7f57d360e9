//! `fl demo`

mod cluster;

use std::time::{Duration, SystemTime};

use anyhow::{Result, ensure};
use cluster::DemoCluster;

use crate::cli::output::print;
use crate::cli::table::Table;
use crate::load::LoadReport;
use crate::types::Standing;

/// One payment a line: reference, payer, payee, amount, currency, purpose.
const PAYMENTS: &str = include_str!("payments.csv");
const PLAYERS: [&str; 5] = ["p0", "p1", "p2", "p3", "p4"];
/// The player whose client sees what the others' faults cost.
const WITNESS: &str = "p0";
const CRASHER: &str = "p4";
const LEAVER: &str = "p2";
const CHEAT: &str = "p3";
/// The time for a load's process to start, before its load begins.
const HEAD_START: Duration = Duration::from_millis(300);
const SHOWN_PAYMENTS: usize = 6;

/// Run five replicas and a master on this machine: payments, a load, a crash, a restart, a cheat
///
/// Everything goes into a temporary directory, which is removed at the end and on Ctrl-C.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  fl demo")]
pub struct Args {}

pub fn run(_: Args) -> Result<()> {
    let mut cluster = DemoCluster::start(PLAYERS.len())?;
    print(format_args!(
        "Five replicas and a master run on 127.0.0.1, with fsync and the default settings, in {}",
        cluster.path().display()
    ))?;
    payments(&mut cluster)?;
    load(&mut cluster)?;
    crash(&mut cluster)?;
    restart(&mut cluster)?;
    cheat(&mut cluster)?;
    cluster.clear()?;
    Ok(print("\nStopped and removed. For a ledger that stays: `fl init DIR`, then `fl up DIR`.")?)
}

fn payments(cluster: &mut DemoCluster) -> Result<()> {
    print("\n1. Each player appends its own payments, all at the same time")?;
    for player in PLAYERS {
        let own = PAYMENTS.lines().filter(|line| line.split(',').nth(1) == Some(player));
        cluster.start_client(
            player,
            &["append"],
            &own.flat_map(|it| [it, "\n"]).collect::<String>(),
        )?;
    }
    cluster.outputs(&PLAYERS)?;
    let ledger = cluster.common_ledger(&PLAYERS, &["--from", "0"])?;
    let complete = ledger.len() == PAYMENTS.lines().count()
        && PAYMENTS.lines().all(|payment| ledger.iter().any(|line| line == payment));
    ensure!(complete, "the ledger does not hold each payment exactly once");
    for (position, payment) in ledger.iter().enumerate().take(SHOWN_PAYMENTS) {
        say(format_args!("{position}  {payment}"))?;
    }
    say("...")?;
    say(format_args!("All five replicas prove the same {} payments in this order.", ledger.len()))
}

fn load(cluster: &mut DemoCluster) -> Result<()> {
    print("\n2. A load of 64-byte transactions through every player, for 2 s")?;
    start_loads(cluster, &PLAYERS, "--outstanding 4000 --warmup 300ms --duration 2s")?;
    let reports = load_reports(cluster, &PLAYERS)?;
    let total: f64 = reports.iter().map(|report| report.tx_per_s).sum();
    let mut table = Table::new(["player", "tx/s", "share", "p50 ms", "p90 ms", "p99 ms"]);
    for (player, LoadReport { tx_per_s, latency_ms: latency, .. }) in PLAYERS.iter().zip(&reports) {
        let share = format!("{:.1}%", 100.0 * tx_per_s / total);
        let [p50, p90, p99] = [latency.p50, latency.p90, latency.p99].map(|ms| format!("{ms:.1}"));
        table.row([player, &tx_per_s.round(), &share, &p50, &p90, &p99]);
    }
    table.to_string().lines().try_for_each(say)?;
    let caveat = if cfg!(debug_assertions) { ", in a debug build: add --release" } else { "" };
    say(format_args!("Together {total:.0} tx/s{caveat}."))
}

fn start_loads(cluster: &mut DemoCluster, players: &[&str], flags: &str) -> Result<()> {
    let together = humantime::format_rfc3339_millis(SystemTime::now() + HEAD_START);
    let load = format!("load --json --size 64 --start-at {together} {flags}");
    let args: Vec<_> = load.split(' ').collect();
    players.iter().try_for_each(|player| cluster.start_client(player, &args, ""))
}

fn load_reports(cluster: &mut DemoCluster, players: &[&str]) -> Result<Vec<LoadReport>> {
    cluster.outputs(players)?.iter().map(|output| Ok(serde_json::from_str(output)?)).collect()
}

fn crash(cluster: &mut DemoCluster) -> Result<()> {
    print(format_args!("\n3. {CRASHER} is killed with SIGKILL, and every epoch needs its batch"))?;
    outage(cluster, CRASHER, DemoCluster::kill)
}

fn restart(cluster: &mut DemoCluster) -> Result<()> {
    print(format_args!("\n4. {LEAVER} gets SIGTERM, and gives up its seat before it exits"))?;
    outage(cluster, LEAVER, DemoCluster::terminate)
}

/// Ends a player in the middle of a steady load, tells what that cost the load, and starts it again.
fn outage(
    cluster: &mut DemoCluster,
    player: &str,
    end: fn(&mut DemoCluster, &str) -> Result<()>,
) -> Result<()> {
    start_loads(cluster, &[WITNESS], "--tx-rate 200 --warmup 0s --duration 1s")?;
    cluster.sleep(HEAD_START + Duration::from_millis(200))?;
    end(cluster, player)?;
    let LoadReport { failed, latency_ms: latency, .. } = load_reports(cluster, &[WITNESS])?[0];
    ensure!(failed == 0, "{failed} transactions were not acknowledged");
    narrate(cluster, player, Standing::Suspended)?;
    say(format_args!(
        "Meanwhile {WITNESS}'s client sent a transaction every 5 ms. The slowest took {:.0} ms.",
        latency.max
    ))?;
    say(format_args!("{player} is started again."))?;
    cluster.start_server(player, &[])?;
    narrate(cluster, player, Standing::Member)
}

fn cheat(cluster: &mut DemoCluster) -> Result<()> {
    print(format_args!("\n5. {CHEAT} comes back as a cheat, who signs two batches for one epoch"))?;
    cluster.kill(CHEAT)?;
    cluster.start_server(CHEAT, &["--misbehave", "equivocate"])?;
    pay(cluster, "PAY-2001,p0,p2,125.00,EUR,sent during the cheating")?;
    narrate(cluster, CHEAT, Standing::Expelled)?;
    let last = "PAY-2002,p0,p4,75.00,EUR,sent after the expulsion";
    pay(cluster, last)?;
    let honest: Vec<_> = PLAYERS.into_iter().filter(|player| *player != CHEAT).collect();
    let tail = cluster.common_ledger(&honest, &["--last", "2"])?;
    ensure!(tail.last().is_some_and(|line| line == last), "the last payment is missing");
    say("The other four go on, and prove the same end of the ledger:")?;
    tail.iter().try_for_each(say)
}

fn pay(cluster: &mut DemoCluster, payment: &str) -> Result<()> {
    cluster.start_client(WITNESS, &["append"], payment)?;
    cluster.outputs(&[WITNESS]).map(drop)
}

/// Tells of each new configuration, up to one that gives `player` this standing.
fn narrate(cluster: &mut DemoCluster, player: &str, standing: Standing) -> Result<()> {
    while cluster.standing(player) != Some(standing) {
        let committee = cluster.next_configuration(WITNESS)?;
        for change in &committee.changes {
            let (number, change) = (committee.number, committee.explain(change));
            say(format_args!("Configuration {number}: {change}."))?;
        }
    }
    Ok(())
}

fn say(line: impl std::fmt::Display) -> Result<()> {
    Ok(print(format_args!("   {line}"))?)
}
