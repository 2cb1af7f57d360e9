//! Shows the checker, the counts and the trace what a node has just done.

use fastrand::Rng;

use super::hosts::Hosts;
use super::process::Process;
use super::stats::Stats;
use super::view::{Tracer, View};
use super::{durability, progress};
use crate::lab::sim::checker::{CheckResult, Checker, Rule};
use crate::lab::sim::setup::Setup;
use crate::lab::sim::trace;
use crate::lab::sim::world::{Host, Traffic, World};
use crate::types::store::Request;
use crate::types::wire::{Message, Oversight, Reply, Witness};
use crate::types::{Parcel, PlayerId, Time};

/// Borrows a cluster between two steps. Every step of every node passes through it, so the checker
/// misses no write, message or acknowledgement.
pub struct Monitor<'a> {
    pub setup: &'a Setup,
    pub world: &'a mut World<Process>,
    pub hosts: &'a Hosts,
    pub checker: &'a mut Checker,
    pub stats: &'a mut Stats,
    pub tracer: Option<Tracer>,
    pub trial_rng: &'a mut Rng,
}

impl Monitor<'_> {
    /// Looks at the node on `host`, which has just had a step.
    pub fn watch(&mut self, host: Host) -> CheckResult {
        if self.tracer.is_some() {
            self.view().trace_traffic(host);
        }
        let has_written = match self.world.node(host) {
            Some(Process::Replica(process)) => !process.requests.is_empty(),
            Some(Process::Auditor(process)) => process.saving.is_some(),
            _ => false,
        };
        self.watch_process(host)?;
        if durability::correct_process(self.view(), host).is_some() {
            durability::check_node(self.view(), host)?;
            if has_written {
                self.sometimes_restart_copy(host)?;
            }
        }
        self.watch_messages(host)
    }

    fn view(&self) -> View<'_> {
        let Monitor { setup, hosts, tracer, .. } = *self;
        View { setup, world: self.world, hosts, history: &self.checker.history, tracer }
    }

    /// A restart reads all that was written, so these trials get rarer as a run gets longer.
    fn sometimes_restart_copy(&mut self, host: Host) -> CheckResult {
        let one_in = self.setup.trial_restarts.saturating_mul(1 + self.stats.bytes / (256 << 10));
        if self.trial_rng.u64(..one_in) > 0 {
            return Ok(());
        }
        self.stats.trial_restarts += 1;
        let Some(disk) = self.hosts.back_up(host) else {
            return durability::restart_auditor_copy(self.view(), host);
        };
        if self.trial_rng.bool() {
            disk.lose_power(self.trial_rng);
        }
        durability::restart_replica_copy(self.view(), host, disk)
    }

    fn watch_messages(&mut self, host: Host) -> CheckResult {
        let (now, player) = (self.world.now(), self.hosts.player_on(host));
        let mut previous: Option<&Parcel> = None;
        for traffic in self.world.traffic() {
            let Traffic::Sent(_, parcel) = traffic else { continue };
            self.stats.messages += 1;
            self.stats.bytes += parcel.size() as u64;
            // One look at a broadcast is enough.
            let is_same =
                |it: &Parcel| it.head == parcel.head && it.body.as_ptr() == parcel.body.as_ptr();
            if previous.replace(parcel).is_some_and(is_same) {
                continue;
            }
            self.stats.mix(now.since(Time::ZERO).as_nanos() as u64 ^ (host as u64) << 56);
            self.stats.mix(crc32fast::hash(&parcel.head).into());
            let Ok(mut message) = Message::decode(parcel.head.clone()) else { continue };
            if let Message::Oversight(_, Oversight::Agreement { body }) = &mut message {
                *body = parcel.body.clone();
            }
            let message = self.status_within(&message).unwrap_or(message);
            durability::check_sent(self.view(), host, &message)?;
            if let Message::Oversight(number, Oversight::Reconfig(_)) = message {
                self.stats.first_freeze.get_or_insert(now);
                let is_correct = durability::correct_process(self.view(), host).is_some();
                if is_correct && number == self.checker.history.newest().number {
                    self.checker.blame.closing_begins(now);
                }
            }
            self.checker.sent(now, player, &message)?;
            if let Some(recording) = &mut self.stats.recording {
                recording.push(message);
            }
        }
        Ok(())
    }

    /// A status for the authority is held to the same rules as one for the master.
    fn status_within(&self, message: &Message) -> Option<Message> {
        let Message::Reply(Reply::Testimony(testimony)) = message else { return None };
        let Witness::Member(Some(status)) = testimony.witness.clone() else { return None };
        let mut committees = self.checker.history.committees().iter();
        let committee = committees.find(|it| *it.hash() == testimony.configuration)?;
        Some(committee.oversight(Oversight::Status { status, digests: Vec::new() }))
    }

    fn watch_process(&mut self, host: Host) -> CheckResult {
        match self.world.node_mut(host) {
            Some(Process::Replica(process)) => {
                let (id, fault) = (process.id, process.fault.take());
                for request in std::mem::take(&mut process.requests) {
                    self.watch_request(host, id, &request)?;
                }
                let refused =
                    |fault| Rule::ValidBlocks.broken(format!("p{id}'s store failed: {fault}"));
                fault.map_or(Ok(()), |fault| Err(refused(fault)))
            }
            Some(Process::Client(client)) => {
                if let Some(resumption) = client.resumption.take() {
                    self.checker.history.resumed(client.player(), &resumption)?;
                    self.stats.granted.extend(self.hosts.replica_of(host));
                    self.stats.resumptions += 1;
                    self.stats.missed_receipts += resumption.missed.len() as u64;
                }
                for receipt in client.receipts.drain(..) {
                    let player = receipt.entry.player;
                    self.stats.latencies.entry(player).or_default().push(receipt.latency);
                    if self.setup.is_correct(player) {
                        self.checker.history.acknowledged(receipt.position, receipt.entry)?;
                    }
                }
                let Some(ending) = client.appender().ending() else { return Ok(()) };
                self.view().note(format_args!("{} ends: {ending:?}", self.hosts.name(host)));
                self.world.crash(host);
                self.stats.endings.insert(host, ending);
                progress::check_session_end(self.view(), self.stats, host, ending)
            }
            _ => Ok(()),
        }
    }

    fn watch_request(&mut self, host: Host, player: PlayerId, request: &Request) -> CheckResult {
        if self.tracer.is_some() {
            self.view().note(format_args!(
                "{} disk {}",
                self.hosts.name(host),
                trace::request(request)
            ));
        }
        match request {
            Request::Block(block) => drop(self.stats.lengths.insert(host, block.end().length)),
            Request::Jump { checkpoint, .. } => {
                self.stats.lengths.insert(host, checkpoint.proof.end().length);
                self.stats.jumped.push(host);
            }
            _ => {}
        }
        self.stats.writes += u64::from(!matches!(request, Request::Read { .. } | Request::Tail(_)));
        self.checker.stored(self.world.now(), player, request)?;
        match request {
            Request::Block(block) | Request::Tail(block) => {
                durability::check_committed(self.view(), host, block)
            }
            _ => Ok(()),
        }
    }
}
