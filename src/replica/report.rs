//! A replica's account of itself: to the master, to `fl status` and to the metrics.
//!
//! In a healthy ledger some message is always on its way, so nobody counts as awaited until an
//! epoch has stalled.

use std::time::Duration;

use super::history::History;
use super::identity::Identity;
use super::overseers::{Inquiry, Overseers};
use super::repair;
use super::role::Role;
use super::writes::Writes;
use crate::service::Tuning;
use crate::types::wire::{
    DiskHealth, Echo, Message, Mode, Oversight, Overview, Progress, Report, Sequencing, Testimony,
    Witness,
};
use crate::types::{Leave, Level, Network, Peer, PlayerId, Signed, Time};

/// A master that works ends any stall or freeze within this many Δ, if it can at all.
const MASTER_DELTAS: u32 = 8;

/// What it would mean for the others if a replica stopped now.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Departure {
    /// It has no seat, or there are no others.
    Free,
    /// The master can give its seat up first.
    Pending,
    /// The others will wait for it, for this reason.
    Blocked(&'static str),
}

/// A replica at one moment.
pub struct View<'a> {
    pub now: Time,
    pub identity: &'a Identity,
    pub tuning: &'a Tuning,
    pub role: &'a Role,
    pub history: &'a History,
    pub writes: &'a Writes,
    pub disk: DiskHealth,
    pub is_stopping: bool,
}

impl View<'_> {
    /// The answer to a probe. An auditor of release 0.1 needs the proof of where the ledger stands
    /// ahead of a complaint. A later one asks for it.
    pub fn answer(&self, inquiry: Inquiry) -> impl Iterator<Item = Message> + use<> {
        let (committee, report, awaited) =
            (self.history.committee(), self.report(), self.overdue());
        let commit = self.history.commit().filter(|_| report.stalled && inquiry.probe.is_none());
        let commit = commit.map(|it| committee.sequencing(Sequencing::Certificate(it.clone())));
        let answer = match inquiry.probe {
            None => Oversight::Report(Box::new(report)),
            Some(probe) => {
                let request = || {
                    Signed::within(
                        Leave,
                        probe.configuration,
                        committee.scheme(),
                        &self.identity.key,
                    )
                };
                let leave = self.wants_to_leave().then(request);
                Oversight::Echo(Box::new(Echo {
                    sent: probe.sent,
                    report,
                    awaited,
                    disk: self.disk,
                    leave,
                }))
            }
        };
        commit.into_iter().chain([committee.oversight(answer)])
    }

    /// Whether the replica knows that it cannot vote soon, and so would hold up a committee that it sat in.
    pub fn wants_to_leave(&self) -> bool {
        self.is_stopping || !self.can_sign() || self.disk == DiskHealth::Hung
    }

    pub fn departure(&self, overseers: &Overseers, network: &dyn Network) -> Departure {
        let committee = self.history.committee();
        let Some(slot) = self.identity.slot(committee) else { return Departure::Free };
        let is_up = |peer: &_| network.path(*peer).connected;
        let others =
            committee.member_peers().filter(|it| *it != committee.peer(slot)).filter(is_up);
        let statuses = others.count() + usize::from(self.can_sign());
        if committee.n() == 1 {
            Departure::Free
        } else if committee.peer(slot) != Peer::Node(self.identity.key.public().link) {
            Departure::Blocked("the ledger lists another key for this player")
        } else if committee.n() == committee.min_members() {
            Departure::Blocked("the committee cannot have fewer than 2f+1 members")
        } else if committee.auditor_peers().filter(is_up).count() < committee.master.quorum() {
            Departure::Blocked("the master does not answer")
        } else if committee.level == Level::ONE
            && overseers.probers().count() <= committee.master.t.into()
        {
            Departure::Blocked("the master has not said that it takes requests to leave")
        } else if statuses + usize::from(committee.f) < committee.n() {
            Departure::Blocked("more than f other members do not answer")
        } else {
            Departure::Pending
        }
    }

    /// What this replica has to offer to a recovery.
    pub fn testimony(&self) -> Testimony {
        let committee = self.history.committee();
        let witness = match (self.role.status(), self.role.member()) {
            (Some(Oversight::Status { status, .. }), _) => Witness::Member(Some(status)),
            (_, Some(_)) => Witness::Member(None),
            _ => self.identity.rejoin(committee).map_or(Witness::Copy, Witness::NewDisk),
        };
        let commit = self.history.commit().cloned();
        Testimony { configuration: *committee.hash(), commit, witness }
    }

    fn can_sign(&self) -> bool {
        self.identity.is_listed(self.history.committee())
            && !matches!(self.role, Role::Recovering(_))
    }

    fn report(&self) -> Report {
        let (committee, member) = (self.history.committee(), self.role.member());
        let committed = self.history.tip();
        // Whoever asks for a seat must show a disk that works, or one that hangs would get it.
        let has_synced = self.writes.synced_configuration == committee.number
            && self.writes.sync_time(self.now) < self.tuning.delta;
        Report {
            committed,
            proposed: member.map_or(committed.next, |it| it.sequencer.proposed()),
            voted: member.map_or(committed.next, |it| it.sequencer.voted().next),
            listed: self.can_sign() && (member.is_some() || has_synced),
            stalled: self.is_stalled(),
            detoured: member.is_some_and(|it| it.broadcast.is_detoured(self.now)),
            slow: member.map(|it| it.slowness.reports()).unwrap_or_default(),
        }
    }

    /// Whom an epoch has waited for beyond patience.
    fn overdue(&self) -> Vec<PlayerId> {
        let sequencer = self.role.sequencer().filter(|_| self.complains());
        let slots = sequencer.map(repair::awaited).unwrap_or_default();
        slots.into_iter().map(|slot| self.history.committee().members()[slot]).collect()
    }

    pub fn complains(&self) -> bool {
        self.complains_at().is_some_and(|at| at <= self.now)
    }

    pub fn complains_at(&self) -> Option<Time> {
        self.role.member()?.complains_at()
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
