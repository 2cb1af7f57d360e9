//! Seeded runs, and stories that each set up one situation by hand. The checker watches them all.
//!
//! With `FL_TRACE=1` in the environment, a story prints its trace.

mod bodies;
mod catch_up;
mod checkpoints;
mod closing;
mod detection;
mod disasters;
mod names;
mod oversight;
mod pacing;
mod patience;
mod pauses;
mod provocations;
mod refusals;
mod restarts;
mod retired_keys;
mod seeds;
mod sequencing;
mod sessions;
mod shares;
mod terms;

use std::ops::Range;
use std::time::Duration;

use super::checker::{CheckResult, Rule};
use super::cluster::{Cluster, Process, Settlement, Tracer};
use super::setup::{Deviation, Setup, quota};
use super::world::Host;
use crate::auditor::Auditor;
use crate::replica::Replica;
use crate::types::wire::{Message, Oversight, Overview};
use crate::types::{Change, Committee, OrderKind, PlayerId, Point, Standing};

/// Tells a story from the moment at which every link is up.
fn story(setup: Setup, tell: impl FnOnce(&mut Cluster) -> CheckResult) {
    let print: Tracer = |line| println!("{line}");
    let tracer = std::env::var_os("FL_TRACE").map(|_| print);
    let cast = setup.to_string();
    let verdict = Cluster::new(setup, 1, tracer).and_then(|mut cluster| {
        cluster.run_for(Duration::from_millis(300))?;
        tell(&mut cluster)
    });
    verdict.unwrap_or_else(|violation| panic!("{violation}\n{cast}"));
}

fn millis(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

fn hosts(range: Range<Host>) -> Vec<Host> {
    range.collect()
}

fn with_byzantine(mut setup: Setup, player: u16, deviation: Deviation) -> Setup {
    setup.byzantine.insert(PlayerId(player), deviation);
    setup
}

fn without_patience(mut setup: Setup) -> Setup {
    setup.tuning.patience = None;
    setup
}

fn untimed(setup: Setup) -> Setup {
    Setup { timely: false, ..setup }
}

/// Each replica keeps only its last two or three blocks.
fn pruning(mut setup: Setup) -> Setup {
    setup.segment_blocks = Some(1);
    setup.retention = setup.players().map(|player| (player, 0)).collect();
    setup
}

/// For a story with narrow links, which the checker of pauses does not know of, and a large disk.
fn bulky(setup: Setup) -> Setup {
    Setup { timely: false, trial_restarts: 1000, ..setup }
}

/// Links that a ledger of some megabytes takes seconds to cross.
fn narrow(cluster: &mut Cluster) {
    (0..cluster.setup.n).for_each(|host| cluster.world.set_rate(host.into(), 200_000));
}

/// A harmless reason to reconfigure.
fn new_shares() -> OrderKind {
    OrderKind::SetShares(vec![(PlayerId(0), quota(20))])
}

/// Tells a story once for each `stride`-th step between `begin` and `done`. At that step every node
/// crashes, and they all start again. Gives the number of tellings.
fn with_a_crash_at_every_step(
    setup: &Setup,
    stride: usize,
    begin: impl Fn(&mut Cluster) -> CheckResult,
    done: impl Fn(&Cluster) -> bool,
    end: impl Fn(&mut Cluster) -> CheckResult,
) -> usize {
    let (mut tellings, mut is_past_the_end) = (0, false);
    while !is_past_the_end {
        story(setup.clone(), |cluster| {
            begin(cluster)?;
            // Only a step that writes can change what a crash leaves behind.
            let (mut steps, mut seen) = (0, cluster.footprint());
            cluster.wait_for("the step", |cluster| {
                steps += usize::from(std::mem::replace(&mut seen, cluster.footprint()) != seen);
                is_past_the_end = done(cluster);
                is_past_the_end || steps > tellings * stride
            })?;
            let nodes = 0..cluster.setup.auditor_hosts().end;
            nodes.clone().for_each(|host| cluster.crash(host));
            nodes.into_iter().try_for_each(|host| cluster.restart(host))?;
            end(cluster)
        });
        tellings += 1;
    }
    tellings
}

impl Cluster {
    /// Changes whenever a replica writes, or an auditor begins or ends a sync.
    fn footprint(&self) -> (u64, Vec<bool>) {
        let is_saving = |host| matches!(self.world.node(host), Some(Process::Auditor(it)) if it.saving.is_some());
        (self.stats.writes, self.setup.auditor_hosts().map(is_saving).collect())
    }

    fn auditor(&self, host: Host) -> Option<&Auditor> {
        let Process::Auditor(process) = self.world.node(host)? else { return None };
        Some(&process.auditor)
    }

    fn wait_for(&mut self, what: &str, done: impl FnMut(&Cluster) -> bool) -> CheckResult {
        self.expect_within(200, what, done)
    }

    fn expect_within(
        &mut self,
        deltas: u32,
        what: &str,
        done: impl FnMut(&Cluster) -> bool,
    ) -> CheckResult {
        let happened = self.run_until(self.now() + self.delta() * deltas, done)?;
        Rule::Progress.demands(happened, || format!("waited {deltas}Δ in vain for {what}"))
    }

    fn carry_out(&mut self, command: OrderKind) -> CheckResult {
        let number = self.newest().last_order + 1;
        self.order(command)?;
        self.wait_for("the order", |cluster| cluster.newest().last_order == number)
    }

    /// Commits so many blocks of one transaction through `host`.
    fn grow(&mut self, host: Host, blocks: usize, size: usize) -> CheckResult {
        (0..blocks).try_for_each(|_| {
            let before = self.acknowledged(host as u16);
            self.submit(host, 1, size);
            self.wait_for("a receipt", |cluster| cluster.acknowledged(host as u16) > before)
        })
    }

    fn horizon(&self, host: Host) -> Point {
        let Some(Process::Replica(player)) = self.world.node(host) else { unreachable!() };
        player.store.horizon()
    }

    /// Runs until some node sends such a message, and returns it.
    fn wait_for_message(&mut self, is_it: impl Fn(&Oversight) -> bool) -> CheckResult<Oversight> {
        self.stats.recording = Some(Vec::new());
        let (mut found, mut seen) = (None, 0);
        self.wait_for("a message", |cluster| {
            let sent = cluster.stats.recording.as_deref().unwrap_or_default();
            found = sent[seen..].iter().find_map(|message| match message {
                Message::Oversight(_, message) if is_it(message) => Some(message.clone()),
                _ => None,
            });
            seen = sent.len();
            found.is_some()
        })?;
        self.stats.recording = None;
        Ok(found.unwrap())
    }

    /// Sends a message as the node on `from`, unseen by the checker, which trusts the master.
    fn smuggle(&mut self, from: Host, to: Host, message: Message) {
        let to = self.world.peer(to);
        self.world.act(from, |_, _, network| message.send(network, to));
    }

    fn master_overview(&mut self) -> Overview {
        let overview = self.world.act(self.setup.auditor_hosts().start, |process, _, network| {
            let Process::Auditor(master) = process else { unreachable!() };
            master.auditor.overview(network)
        });
        overview.unwrap()
    }

    fn replica_overview(&mut self, host: Host) -> Overview {
        let overview = self.world.act(host, |process, _, network| {
            let Process::Replica(player) = process else { unreachable!() };
            player.replica.overview(network)
        });
        overview.unwrap()
    }

    fn replica(&self, host: Host) -> Option<&Replica> {
        let Process::Replica(player) = self.world.node(host)? else { return None };
        Some(&player.replica)
    }

    fn settles(&mut self) -> CheckResult {
        assert_eq!(self.settle()?, Settlement::Settled);
        Ok(())
    }

    fn newest(&self) -> &Committee {
        self.checker.history.newest()
    }

    fn changes(&self) -> Vec<Change> {
        self.checker.history.committees().iter().flat_map(|it| it.changes.clone()).collect()
    }

    fn standing(&self, player: usize) -> Standing {
        self.newest().players[player].standing
    }

    fn length(&self) -> usize {
        self.checker.history.entries().len()
    }

    fn acknowledged(&self, player: u16) -> usize {
        self.stats.latencies.get(&PlayerId(player)).map_or(0, Vec::len)
    }
}
