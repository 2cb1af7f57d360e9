//! A run's plan: who takes part, and what happens to them when.
//!
//! `incident` says what can happen. `draw_setup`, `draw_incidents`, `draw_upheaval` and `draw_runs` choose
//! from a seed.

mod draw_incidents;
mod draw_runs;
mod draw_setup;
mod draw_upheaval;
mod incident;

use std::collections::BTreeSet;
use std::fmt;
use std::time::Duration;

use draw_upheaval::Upheaval;
pub use incident::Action;
#[cfg(test)]
pub use incident::MessageKind;
use incident::{Incident, OVERLOAD_TRANSACTION_BYTES, Trigger};

use super::checker::CheckResult;
use super::cluster::{Cluster, Saturation, Settlement};
use super::setup::Setup;
use super::world::{DEFAULT_RATE, EventQueue, Host, NetworkFaults};
use crate::types::Time;

const LAST_RUN_LINES: u64 = 24;
const OVERLOAD_BATCHES: usize = 4;
/// More than the links carry. It bounds a member that is left alone, since no link limits that one.
const OVERLOAD_EPOCHS: usize = 500;

/// All that is decided before a run starts. A drawn scenario stays within what the protocol
/// tolerates, and each of its faults ends, so any broken rule is a bug.
#[derive(Clone, Debug)]
pub struct Scenario {
    pub setup: Setup,
    /// What the network does while no incident degrades it.
    pub background_faults: NetworkFaults,
    pub incidents: Vec<Incident>,
}

impl Scenario {
    pub fn from_seed(seed: u64) -> Scenario {
        // Neighbouring seeds must not give neighbouring states of the generator.
        let mut rng = fastrand::Rng::with_seed(seed).fork();
        let mut setup = draw_setup::draw(&mut rng);
        let upheaval = Upheaval::draw(&mut setup, fastrand::Rng::with_seed(!seed).fork());
        let background_faults = draw_setup::background_faults(&setup, &mut rng);
        let mut incidents = draw_incidents::draw(&setup, &mut rng);
        upheaval.add_to(&setup, &mut incidents);
        draw_runs::add_to(&setup, &mut incidents, rng);
        Scenario { setup, background_faults, incidents }
    }

    /// Plays every incident to its end, gives each member more work, and demands progress.
    pub fn play(&self, cluster: &mut Cluster) -> CheckResult<Settlement> {
        cluster.world.set_faults(self.background_faults);
        let mut queue = EventQueue::default();
        self.schedule(&mut queue, |trigger| match trigger {
            Trigger::At(time) => Some(Time::ZERO + time),
            Trigger::AfterFreeze(_) => None,
        });
        let (mut frozen, mut left_paused) = (false, BTreeSet::new());
        while let Some(due) = queue.next_due() {
            if cluster.run_until(due, |it| !frozen && it.stats.first_freeze.is_some())? {
                frozen = true;
                self.schedule(&mut queue, |trigger| match trigger {
                    Trigger::At(_) => None,
                    Trigger::AfterFreeze(wait) => Some(cluster.now() + wait),
                });
                continue;
            }
            match queue.pop() {
                Some((index, true)) => self.begin(index, cluster)?,
                Some((index, false)) => self.end(index, cluster)?,
                None => {}
            }
            self.note_left_paused(&mut left_paused, cluster);
        }
        cluster.note(format_args!("everything has healed"));
        (0..self.setup.n).for_each(|member| cluster.submit(member.into(), 1, 8));
        let last_run = self.incidents.iter().rev().find_map(|it| match it.action {
            Action::Run { host, .. } => Some(host),
            _ => None,
        });
        if let Some(host) = last_run {
            cluster.kill_runs(host);
            cluster.start_run(host, LAST_RUN_LINES);
        }
        cluster.settle()
    }

    /// A pause singles nobody out, unless some node has been started during it and so runs alone.
    fn note_left_paused(&self, known: &mut BTreeSet<Host>, cluster: &mut Cluster) {
        let nodes =
            (0..self.setup.auditor_hosts().end).filter(|it| cluster.world.node(*it).is_some());
        let (mut paused, running): (BTreeSet<_>, _) =
            nodes.partition(|it| cluster.world.is_paused(*it));
        paused.retain(|host| !running.is_empty() && *host < self.setup.auditor_hosts().start);
        paused.difference(known).for_each(|host| cluster.fault_begins(*host));
        known.difference(&paused).for_each(|host| cluster.fault_ends(*host));
        *known = paused;
    }

    /// Adds (incident, whether it begins) for the incidents that `start` gives a time.
    fn schedule(
        &self,
        queue: &mut EventQueue<(usize, bool)>,
        start: impl Fn(Trigger) -> Option<Time>,
    ) {
        for (index, incident) in self.incidents.iter().enumerate() {
            if let Some(start) = start(incident.trigger) {
                queue.add(start, (index, true));
                queue.add(start + incident.lasts, (index, false));
            }
        }
    }

    fn begin(&self, index: usize, cluster: &mut Cluster) -> CheckResult {
        let action = &self.incidents[index].action;
        cluster.note(format_args!("begins: {action:?}"));
        match action {
            Action::Submit { host, count, size } => cluster.submit(*host, *count, *size),
            Action::Run { host, lines, kills_earlier } => {
                if *kills_earlier {
                    cluster.kill_runs(*host);
                }
                cluster.start_run(*host, *lines);
            }
            Action::Overload { bytes_per_second } => {
                cluster.surroundings.slowdowns += 1;
                self.overload(OVERLOAD_BATCHES, *bytes_per_second, cluster);
            }
            Action::Order(command) => cluster.order(command.clone())?,
            Action::Crash(hosts) => hosts.iter().for_each(|host| cluster.crash(*host)),
            Action::LoseDisk(host) => {
                cluster.crash(*host);
                cluster.replace_disk(*host)?;
            }
            Action::Disaster(disaster) => _ = cluster.strike(disaster)?,
            Action::Stop(host) => cluster.stop(*host),
            Action::HangDisk(host) => {
                cluster.fault_begins(*host);
                cluster.set_disk_hangs(*host, true);
            }
            Action::Delay(host, delay) => {
                cluster.fault_begins(*host);
                cluster.world.set_extra_delay(*host, *delay);
            }
            Action::Pause => {
                cluster.surroundings.slowdowns += 1;
                cluster.hosts.all().for_each(|host| cluster.world.pause(host));
            }
            Action::Cut(one, other) => {
                cluster.surroundings.cuts += 1;
                cluster.world.cut(*one, *other);
            }
            Action::Isolate(group) => cluster.set_isolated(group, true),
            Action::Throttle { host, bytes_per_second } => {
                cluster.fault_begins(*host);
                cluster.world.set_rate(*host, *bytes_per_second);
            }
            Action::Degrade(faults) => cluster.world.set_faults(*faults),
            &Action::Hold { ref from, ref to, kind, .. } => {
                cluster.hold(index, from, to, move |message| kind.covers(message));
            }
        }
        Ok(())
    }

    fn overload(&self, batches: usize, bytes_per_second: u64, cluster: &mut Cluster) {
        for (host, quota) in self.setup.quotas.iter().enumerate() {
            cluster.world.set_rate(host, bytes_per_second);
            let [outstanding, budget] = [batches, OVERLOAD_EPOCHS].map(|it| it * *quota as usize);
            let size = OVERLOAD_TRANSACTION_BYTES;
            cluster.set_saturation(host, Saturation { outstanding, size, budget });
        }
    }

    fn end(&self, index: usize, cluster: &mut Cluster) -> CheckResult {
        let action = &self.incidents[index].action;
        match action {
            Action::Submit { .. } | Action::Run { .. } | Action::Order(_) | Action::Disaster(_) => {
                return Ok(());
            }
            Action::Overload { .. } => {
                cluster.surroundings.end_slowdown(cluster.now());
                self.overload(0, DEFAULT_RATE, cluster);
            }
            Action::Pause => {
                cluster.surroundings.end_slowdown(cluster.now());
                let now = cluster.now();
                cluster.checker.blame.note_pause(now - self.incidents[index].lasts, now);
                cluster.hosts.all().for_each(|host| cluster.world.resume(host));
            }
            Action::HangDisk(host) => {
                cluster.fault_ends(*host);
                cluster.set_disk_hangs(*host, false);
            }
            Action::Delay(host, _) => {
                cluster.fault_ends(*host);
                cluster.world.set_extra_delay(*host, Duration::ZERO);
            }
            Action::Crash(hosts) => hosts.iter().try_for_each(|host| cluster.restart(*host))?,
            Action::Stop(host) | Action::LoseDisk(host) => cluster.restart(*host)?,
            Action::Cut(one, other) => {
                cluster.surroundings.cuts -= 1;
                cluster.world.heal(*one, *other);
            }
            Action::Isolate(group) => cluster.set_isolated(group, false),
            Action::Throttle { host, .. } => {
                cluster.fault_ends(*host);
                cluster.world.set_rate(*host, DEFAULT_RATE);
            }
            Action::Degrade(_) => cluster.world.set_faults(self.background_faults),
            Action::Hold { sent_late, .. } => cluster.world.release(index, *sent_late),
        }
        cluster.note(format_args!("ends: {action:?}"));
        Ok(())
    }
}

impl fmt::Display for Scenario {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let first_auditor = self.setup.auditor_hosts().start;
        write!(out, "{}\n{:?}\nhost {first_auditor} is a0", self.setup, self.background_faults)?;
        for Incident { trigger, lasts, action } in &self.incidents {
            write!(out, "\n{trigger:.4?} {action:?}")?;
            if !lasts.is_zero() {
                write!(out, " for {lasts:.4?}")?;
            }
        }
        Ok(())
    }
}
