//! A whole consortium in one thread: replicas, auditors and clients, watched by the checker.
//!
//! Read [`Cluster`] first. `hosts` lays out the machines and starts a `process` on each: a `replica`
//! with its store, an auditor, or a `client`. After every step, `monitor` shows the checker what the
//! node did, and keeps the `stats`. `durability`, `progress` and `trouble` are the checks that need a `view` of
//! the nodes themselves. `keys` and `disaster` are what operators do after an order, and after more than f lost disks.
//! `named` starts and kills the clients of a named session.

mod client;
mod disaster;
mod durability;
mod hosts;
mod keys;
mod monitor;
mod named;
mod process;
mod progress;
mod replica;
mod stats;
mod trouble;
mod view;

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

#[cfg(test)]
pub use client::Client;
pub use client::Saturation;
use disaster::Recovery;
pub use disaster::{Disaster, MasterFate};
use fastrand::Rng;
use hosts::Hosts;
use monitor::Monitor;
pub use process::Process;
pub use progress::Settlement;
use replica::ReplicaProcess;
use stats::Stats;
use trouble::Surroundings;
pub use view::Tracer;
use view::View;

use super::checker::{CheckResult, Checker, Fault, Rule};
use super::setup::{Setup, second_key};
use super::world::{Host, HostKey, World};
use crate::protocol::disaster::VOIDED_ORDERS;
use crate::replica::Departure;
use crate::runtime::ServerNode;
use crate::types::wire::{Message, Request};
use crate::types::{Committee, Order, OrderKind, Parcel, PlayerId, Signed, Time};

/// Far more than any run that gets anywhere takes.
const MAX_STEPS_PER_DELTA: u64 = 1_000_000;
/// How long a healed cluster gets. It covers the wait for a seat, and the reviews of a share.
const PATIENCE_DELTAS: u32 = 600;
/// How long a ledger that may wait is watched all the same.
const WAITING_DELTAS: u32 = 15;
const LOOKS_PER_DELTA: u32 = 4;

/// Owns one run: the world, the hosts in it, and the checker. Scenarios and stories act through it.
///
/// Time passes only in `run_until`, which shows the checker each step as it happens. The faults that
/// single out a player are told to the checker too, so that it knows whom the master may blame.
pub struct Cluster {
    pub setup: Setup,
    pub world: World<Process>,
    pub checker: Checker,
    pub stats: Stats,
    pub authority: Host,
    pub hosts: Hosts,
    pub surroundings: Surroundings,
    /// The replicas that have been told to stop, and how long each waits for the master.
    stopping: BTreeMap<Host, Time>,
    /// When the checker next times the ledger's pause.
    looks_at: Time,
    /// All that the authority has been asked to order, carried out or not.
    orders: Vec<OrderKind>,
    /// The number of the last configuration that the operators have acted on.
    noted: u64,
    recovery: Option<Recovery>,
    /// When the operators next look after orders and keys.
    operators_at: Time,
    /// The steps since they last did.
    recent_steps: u64,
    tracer: Option<Tracer>,
    /// Decides when copies are restarted. It is apart, so that they do not change the run.
    trial_rng: Rng,
}

impl Cluster {
    pub fn new(setup: Setup, seed: u64, tracer: Option<Tracer>) -> CheckResult<Cluster> {
        let mut rng = Rng::with_seed(seed);
        let mut world = World::new(rng.u64(..), setup.transport);
        let checker = Checker::new(&setup);
        let mut hosts = Hosts::new(checker.history.newest().clone(), rng);
        Ok(Cluster {
            authority: hosts.populate(&setup, &mut world)?,
            setup,
            world,
            checker,
            stats: Stats::default(),
            hosts,
            surroundings: Surroundings::default(),
            stopping: BTreeMap::new(),
            looks_at: Time::ZERO,
            orders: Vec::new(),
            noted: 0,
            recovery: None,
            operators_at: Time::ZERO,
            recent_steps: 0,
            tracer,
            trial_rng: Rng::with_seed(!seed),
        })
    }

    pub fn now(&self) -> Time {
        self.world.now()
    }

    pub fn delta(&self) -> Duration {
        self.setup.tuning.delta
    }

    /// Runs until `done` holds, which it then reports, or until `limit`.
    pub fn run_until(
        &mut self,
        limit: Time,
        mut done: impl FnMut(&Cluster) -> bool,
    ) -> CheckResult<bool> {
        while !done(self) {
            match self.world.step(limit.min(self.operators_at).min(self.looks_at)) {
                Some(host) => self.watch(host)?,
                None if self.now() >= limit => return Ok(false),
                None if self.now() >= self.looks_at => self.look()?,
                None => self.run_operators()?,
            }
            Rule::NoLivelock.demands(self.recent_steps < MAX_STEPS_PER_DELTA, || {
                format!("the nodes took {MAX_STEPS_PER_DELTA} steps within one Δ")
            })?;
        }
        Ok(true)
    }

    pub fn run_for(&mut self, span: Duration) -> CheckResult {
        self.run_until(self.now() + span, |_| false).map(drop)
    }

    /// Runs until nothing is left to do. Every fault must have ended.
    pub fn settle(&mut self) -> CheckResult<Settlement> {
        let mut looks_without_room = 0;
        let mut length = None;
        for _ in 0..PATIENCE_DELTAS * LOOKS_PER_DELTA {
            self.run_for(self.delta() / LOOKS_PER_DELTA)?;
            if self.unfinished().is_none() {
                let length = *length.get_or_insert(self.checker.history.tip().length);
                if progress::laggard(self.view(), &self.stats, length).is_none() {
                    durability::check_ledgers(self.view(), &self.stats)?;
                    return Ok(Settlement::Settled);
                }
            }
            let may_wait = progress::may_wait(self.view());
            looks_without_room = if may_wait { looks_without_room + 1 } else { 0 };
            if looks_without_room > WAITING_DELTAS * LOOKS_PER_DELTA {
                return Ok(Settlement::Waiting);
            }
        }
        let length = self.checker.history.tip().length;
        let behind = || progress::laggard(self.view(), &self.stats, length);
        let unrestored = progress::unrestored(self.view());
        let rule = if unrestored.is_some() { Rule::Return } else { Rule::Progress };
        let why = unrestored.or_else(|| self.unfinished()).or_else(behind).unwrap_or_default();
        Err(rule.broken(format_args!("{PATIENCE_DELTAS}Δ after healing, {why}")))
    }

    fn unfinished(&self) -> Option<String> {
        if self.recovery.as_ref().is_some_and(Recovery::is_unsigned) {
            return Some("no recovery has been signed".to_owned());
        }
        let unrestored = || progress::unrestored(self.view());
        progress::unfinished(self.view()).or_else(unrestored).or_else(|| {
            self.due_order().map(|order| format!("order {} is not carried out", order.value.number))
        })
    }

    /// Adds the running replicas' counters to `stats`, once a run is over.
    pub fn finish_stats(&mut self) {
        self.hosts.all().for_each(|host| self.take_counters(host));
    }

    fn take_counters(&mut self, host: Host) {
        if let Some(Process::Replica(process)) = self.world.node(host) {
            process.replica.counters().into_iter().for_each(|it| self.stats.count(it));
        }
    }

    /// The client of the replica on `host` appends `count` transactions of `size` bytes.
    pub fn submit(&mut self, host: Host, count: usize, size: usize) {
        self.note(format_args!("{} submits {count} of {size} bytes", self.hosts.name(host)));
        let client = self.hosts.open_client(&mut self.world, host);
        self.world.act(client, |process, now, _| {
            if let Process::Client(client) = process {
                client.submit(now, count, size);
            }
        });
    }

    /// The client of the replica on `host` keeps so many transactions outstanding from now on.
    pub fn saturate(&mut self, host: Host, outstanding: usize, size: usize) {
        self.set_saturation(host, Saturation { outstanding, size, budget: usize::MAX });
    }

    pub fn set_saturation(&mut self, host: Host, saturation: Saturation) {
        let client = self.hosts.open_client(&mut self.world, host);
        self.world.act(client, |process, _, _| {
            if let Process::Client(client) = process {
                client.saturation = saturation;
            }
        });
    }

    /// Kills a node. It stays down until it has been restarted as often as it was crashed.
    pub fn crash(&mut self, host: Host) {
        self.note(format_args!("{} crashes", self.hosts.name(host)));
        self.outage_begins(host);
        self.take_counters(host);
        let process = self.world.crash(host);
        // Its restart finishes the closing, however much later that is.
        if matches!(&process, Some(Process::Auditor(it)) if it.has_begun_closing()) {
            self.checker.blame.closing_begins(self.now());
        }
        self.hosts.crash(host, process);
    }

    /// Sends a replica SIGTERM. It counts as a crash, and so needs a restart.
    pub fn stop(&mut self, host: Host) {
        if self.stopping.contains_key(&host) || self.world.node(host).is_none() {
            return self.crash(host);
        }
        self.note(format_args!("{} is told to stop", self.hosts.name(host)));
        self.outage_begins(host);
        self.stopping.insert(host, self.now() + self.delta());
        self.with_replica(host, |process| process.replica.leave());
    }

    /// Ends the process of a replica that was told to stop, if that has not happened yet.
    fn finish_stop(&mut self, host: Host) {
        if self.stopping.remove(&host).is_some() {
            self.crash(host);
            self.fault_ends(host);
        }
    }

    /// While the disk of the replica on `host` hangs, no sync of it ends.
    pub fn set_disk_hangs(&mut self, host: Host, hangs: bool) {
        self.with_replica(host, |process| process.disk_hangs = hangs);
    }

    fn with_replica(&mut self, host: Host, action: impl FnOnce(&mut ReplicaProcess)) {
        self.world.act(host, |process, _, _| {
            if let Process::Replica(process) = process {
                action(process);
            }
        });
    }

    pub fn restart(&mut self, host: Host) -> CheckResult {
        self.finish_stop(host);
        self.fault_ends(host);
        if self.setup.auditor_hosts().contains(&host) {
            self.surroundings.auditors_started.insert(host, self.now());
        }
        if !self.hosts.end_outage(host) {
            return Ok(());
        }
        self.note(format_args!("{} restarts", self.hosts.name(host)));
        self.stats.restarts += 1;
        self.hosts.start(&self.setup, &mut self.world, host)
    }

    /// Replaces the disk of a crashed replica, as a rejoin does.
    pub fn replace_disk(&mut self, host: Host) -> CheckResult {
        let Some(player) = self.hosts.player_on(host) else { return Ok(()) };
        self.note(format_args!("{} loses its disk", self.hosts.name(host)));
        self.stats.lengths.remove(&host);
        self.checker.blame.awaits_rejoin(player);
        self.hosts.replace_disk(host)
    }

    /// Tells the checker that the node on `host`, if it is a player, cannot be expected to be prompt.
    pub fn fault_begins(&mut self, host: Host) {
        self.note_fault(host, Fault::Slowness);
    }

    fn outage_begins(&mut self, host: Host) {
        self.note_fault(host, Fault::Outage);
    }

    fn note_fault(&mut self, host: Host, fault: Fault) {
        if let Some(player) = self.hosts.player_on(host) {
            self.checker.blame.fault_begins(self.world.now(), player, fault);
        }
    }

    pub fn fault_ends(&mut self, host: Host) {
        if let Some(player) = self.hosts.player_on(host) {
            self.checker.blame.fault_ends(self.world.uplink_free_at(host), player);
        }
    }

    /// Cuts, or heals, every channel between `group` and the other nodes.
    pub fn set_isolated(&mut self, group: &[Host], isolated: bool) {
        let is_node = |host: &Host| !self.world.key(*host).is_client();
        let others: Vec<_> =
            self.hosts.all().filter(is_node).filter(|it| !group.contains(it)).collect();
        for &host in group {
            if isolated {
                self.outage_begins(host);
                others.iter().for_each(|other| self.world.cut(host, *other));
            } else {
                self.fault_ends(host);
                others.iter().for_each(|other| self.world.heal(host, *other));
            }
        }
    }

    /// Holds back the messages that `applies` to, from any of `from` to any of `to`.
    pub fn hold(
        &mut self,
        number: usize,
        from: &[Host],
        to: &[Host],
        applies: impl Fn(&Message) -> bool + 'static,
    ) {
        let (from, to): (_, Vec<_>) =
            (from.to_vec(), to.iter().map(|to| self.world.peer(*to)).collect());
        self.world.hold(number, move |sender, receiver, parcel: &Parcel| {
            from.contains(&sender)
                && to.contains(&receiver)
                && Message::decode(parcel.joined()).is_ok_and(|message| applies(&message))
        });
    }

    /// Sends a message as the node on `from`, behind that node's back.
    pub fn inject(&mut self, from: Host, to: Host, message: Message) -> CheckResult {
        let to = self.world.peer(to);
        match self.world.act(from, |_, _, network| message.send(network, to)) {
            Some(()) => self.watch(from),
            None => Ok(()),
        }
    }

    /// Queues an order. It is given once the earlier ones have been carried out.
    pub fn order(&mut self, command: OrderKind) -> CheckResult {
        self.note(format_args!("the authority orders {command:?}"));
        self.orders.push(command);
        self.give_order()
    }

    /// Once in each probe period, planned stops go on, and the checker times the ledger's pause.
    fn look(&mut self) -> CheckResult {
        self.note_new_auditors();
        self.go_on_recovering()?;
        let (now, setup) = (self.now(), &self.setup);
        self.looks_at = now + setup.tuning.probe_period();
        if setup.timely && setup.tuning.patience.is_some() && !setup.trusts_delta {
            let trouble = trouble::assess(self.view(), &self.checker.blame, &self.surroundings);
            let waits = trouble::has_waiting_follower(self.view(), &self.checker.blame);
            let Checker { history, pauses, blame, .. } = &mut self.checker;
            let (unfinished, is_busy) = (history.tip().next, waits || blame.is_closing());
            if trouble.is_none() || (is_busy && pauses.is_excused(now, unfinished)) {
                pauses.excuse(now, unfinished);
            }
            pauses.look(now, unfinished, history.newest(), trouble.filter(|_| waits))?;
        }
        for (host, limit) in self.stopping.clone() {
            let departure = self.world.act(host, |process, _, network| match process {
                Process::Replica(process) => process.replica.departure(network),
                _ => Departure::Free,
            });
            if departure != Some(Departure::Pending) || limit <= now {
                self.finish_stop(host);
            }
        }
        Ok(())
    }

    /// Once in each Δ, operators switch keys that the ledger has changed, and repeat the due order.
    fn run_operators(&mut self) -> CheckResult {
        self.operators_at = self.now() + self.delta();
        self.recent_steps = 0;
        self.setup.players().try_for_each(|player| self.switch_key(player))?;
        self.switch_overseers_keys()?;
        self.give_order()
    }

    /// The order that is due, if the newest configuration allows it.
    fn due_order(&self) -> Option<Signed<Order>> {
        let newest = self.checker.history.newest();
        // An order that a recovery has voided is given anew.
        let command = self.orders.get((newest.last_order % VOIDED_ORDERS) as usize)?.clone();
        let order =
            Order { number: newest.last_order + 1, command }.sign(newest, self.authority_key());
        order.check(newest).is_ok().then_some(order)
    }

    fn give_order(&mut self) -> CheckResult {
        let Some(order) = self.due_order() else { return Ok(()) };
        let message = Message::Request(Request::Order(Box::new(order)));
        let mut auditors = self.setup.auditor_hosts();
        auditors.try_for_each(|auditor| self.inject(self.authority, auditor, message.clone()))
    }

    /// Restarts a player with its second key once the ledger lists that.
    fn switch_key(&mut self, player: PlayerId) -> CheckResult {
        let (host, key) = (usize::from(player.0), second_key(player));
        let listed = self.checker.history.newest().player(player).map(|player| player.key);
        if listed != Some(key.public()) || self.world.key(host).secret().public() == key.public() {
            return Ok(());
        }
        // A sole member holds the only copy of what it has voted, and takes that up only with its old key.
        let lists_key = |it: &Committee| it.player(player).is_some_and(|it| it.key == key.public());
        let committees = self.checker.history.committees();
        let changed = committees.iter().position(lists_key).unwrap_or(0);
        let has_synced = matches!(self.world.node(host), Some(Process::Replica(it))
            if it.durable.configuration() >= changed as u64);
        if committees[changed.saturating_sub(1)].members() == [player] && !has_synced {
            return Ok(());
        }
        self.crash(host);
        if let Some(client) = self.hosts.client_of(host) {
            self.world.crash(client);
        }
        self.kill_runs(host);
        self.world.set_key(host, HostKey::Node(key.clone()));
        self.restart(host)
    }

    /// How many committed transactions are this player's.
    pub fn committed_by(&self, player: PlayerId) -> usize {
        self.checker.history.entries().iter().filter(|entry| entry.player == player).count()
    }

    /// Adds a line to the trace.
    pub fn note(&self, line: fmt::Arguments) {
        self.view().note(line);
    }

    fn view(&self) -> View<'_> {
        let Cluster { setup, world, hosts, checker, .. } = self;
        View { setup, world, hosts, history: &checker.history, tracer: self.tracer }
    }

    fn watch(&mut self, host: Host) -> CheckResult {
        self.recent_steps += 1;
        let Cluster { setup, world, hosts, checker, stats, trial_rng, .. } = self;
        Monitor { setup, world, hosts, checker, stats, tracer: self.tracer, trial_rng }.watch(host)
    }
}
