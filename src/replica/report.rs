//! A replica's account of itself: to the master, to `fl status` and to the metrics.
//!
//! In a healthy ledger some message is always on its way, so nobody counts as awaited until an
//! epoch has stalled.

use std::time::Duration;

use super::history::History;
use super::identity::Identity;
use super::repair;
use super::role::Role;
use super::writes::Writes;
use crate::service::Tuning;
use crate::types::wire::{Envelope, Mode, Oversight, Overview, Progress, Report, Sequencing};
use crate::types::{Network, Peer, PlayerId, Time};

/// A master that works ends any stall or freeze within this many Δ, if it can at all.
const MASTER_DELTAS: u32 = 8;

/// A replica at one moment.
pub struct View<'a> {
    pub now: Time,
    pub identity: &'a Identity,
    pub tuning: &'a Tuning,
    pub role: &'a Role,
    pub history: &'a History,
    pub writes: &'a Writes,
}

impl View<'_> {
    /// The answer to a poll. With `stalled` it is a complaint, and comes behind
    /// the proof of where the ledger stands.
    pub fn report(&self, auditor: Peer) -> impl Iterator<Item = Envelope> + use<> {
        let (committee, member) = (self.history.committee(), self.role.member());
        let committed = self.history.tip();
        // Whoever asks for a seat must show a disk that works, or one that hangs would get it.
        let has_synced = self.writes.synced_configuration == committee.number
            && self.writes.sync_time(self.now) < self.tuning.delta;
        let is_recovering = matches!(self.role, Role::Recovering(_));
        let report = Report {
            committed,
            proposed: member.map_or(committed.next, |it| it.sequencer.proposed()),
            voted: member.map_or(committed.next, |it| it.sequencer.voted().next),
            listed: self.identity.is_listed(committee)
                && !is_recovering
                && (member.is_some() || has_synced),
            stalled: self.is_stalled(),
            detoured: member.is_some_and(|it| it.broadcast.is_detoured(self.now)),
            slow: member.map(|it| it.slowness.reports().to_vec()).unwrap_or_default(),
        };
        let commit = self.history.commit().filter(|_| report.stalled).cloned();
        let commit = commit.map(|it| committee.sequencing(Sequencing::Certificate(it)));
        let report = committee.oversight(Oversight::Report(Box::new(report)));
        commit.into_iter().chain([report]).map(move |message| message.to(auditor))
    }

    pub fn is_stalled(&self) -> bool {
        self.stalls_at().is_some_and(|at| at <= self.now)
    }

    pub fn stalls_at(&self) -> Option<Time> {
        Some(self.role.member()?.repair.waiting_since()? + self.tuning.delta)
    }

    pub fn log_stall(&self) {
        let (epoch, sync_time) = (self.history.tip().next, self.writes.sync_time(self.now));
        if self.is_own_disk_at_fault() {
            tracing::warn!(
                "epoch {epoch} is stalled by this replica's own disk: a sync has taken {sync_time:.1?} so far"
            );
        } else {
            let awaited = self.history.committee().names(&self.awaited());
            tracing::warn!("epoch {epoch} is stalled, waiting for {awaited}");
        }
    }

    pub fn overview(&self, mode: Mode, network: &dyn Network) -> Overview {
        let (committee, committed) = (self.history.committee(), self.history.tip());
        let map = self.role.sequencer().map(|sequencer| &sequencer.epoch_map);
        let me = self.identity.slot(committee);
        let players = committee.members().iter().enumerate().map(|(slot, player)| Progress {
            player: *player,
            reachable: me == Some(slot) || network.path(committee.peer(slot)).connected,
            proposed: map.map_or(committed.next, |it| it.proposed()[slot]),
            voted: map.map_or(committed.next, |it| it.member_votes()[slot].votes.reach(it.chain())),
            committed: (me == Some(slot)).then_some(committed.next),
        });
        let players: Vec<_> = players.collect();
        let unreachable = players.iter().filter(|it| !it.reachable).map(|it| it.player);
        Overview {
            configuration: committee.number,
            mode,
            frozen: matches!(self.role, Role::Frozen { .. }),
            committed,
            waiting_for: self.awaited(),
            needs: self.needs(unreachable.collect(), network),
            players,
        }
    }

    /// Whom a stalled epoch waits for.
    fn awaited(&self) -> Vec<PlayerId> {
        let slots = match self.role.sequencer().filter(|_| self.is_stalled()) {
            None => Vec::new(),
            Some(sequencer) if self.is_own_disk_at_fault() => vec![sequencer.slot],
            Some(sequencer) => repair::awaited(sequencer),
        };
        slots.into_iter().map(|slot| self.history.committee().members()[slot]).collect()
    }

    fn is_own_disk_at_fault(&self) -> bool {
        self.writes.sync_time(self.now) >= self.tuning.delta / 2
    }

    /// What the ledger, or this replica, cannot go on without.
    fn needs(&self, unreachable: Vec<PlayerId>, network: &dyn Network) -> Option<String> {
        let (now, delta, committee) = (self.now, self.tuning.delta, self.history.committee());
        if self.writes.sync_time(now) >= delta {
            return Some(format!("a working disk for {}: its sync hangs", self.identity.name));
        }
        // An idle ledger that lacks a member will stall at its next transaction.
        let lacks_member = !unreachable.is_empty() && now.since(self.history.grew_at()) >= delta;
        let (blocked_at, task) = match self.role {
            Role::Frozen { since, .. } => (Some(*since), "close this configuration".to_owned()),
            role => {
                let missing =
                    Some(self.awaited()).filter(|it| !it.is_empty()).unwrap_or(unreachable);
                let task = format!("go on without {}", committee.names(&missing));
                (role.member()?.repair.waiting_since(), task)
            }
        };
        let blocked_for = blocked_at.map_or(Duration::ZERO, |at| now.since(at));
        let auditors = committee.auditor_peers().filter(|it| network.path(*it).connected).count();
        let quorum = committee.master.quorum();
        if auditors < quorum && (blocked_for >= delta || lacks_member) {
            Some(format!(
                "the master, to {task}: that takes {quorum} of its auditors, and {auditors} answer"
            ))
        } else if blocked_for >= MASTER_DELTAS * delta {
            Some(format!("an operator: the master has not been able to {task}"))
        } else {
            None
        }
    }
}
