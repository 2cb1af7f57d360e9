//! What a replica may do in the current configuration.

use super::history::History;
use super::member::Member;
use super::recovery::Recovery;
use crate::protocol::sequencing::{FrozenStatus, HardState, Sequencer};
use crate::service::Tuning;
use crate::types::wire::Oversight;
use crate::types::{Halt, PlayerId, Seal, Time};

/// Only a `Member` signs batches and votes, and only a `Frozen` one has a status to send.
///
/// Each new configuration makes a replica a member or an observer, unless it is still recovering.
pub enum Role {
    /// It has no seat, or not with this key and disk. It follows the ledger by fetching blocks.
    Observer,
    /// It has signed things that its ledger has yet to catch up with, and signs nothing until then.
    Recovering(Box<Recovery>),
    Member(Box<Member>),
    /// It has had the master's `reconfig`. It still serves repairs, and takes proofs of commit.
    Frozen {
        member: Box<Member>,
        since: Time,
        /// Whether the freeze is on disk, so that the status may leave.
        is_synced: bool,
    },
    /// It has learnt that it must stop, and does nothing more.
    Halted(Halt),
}

impl Role {
    /// The role that goes with `sequencer`. One that is frozen already has come from the disk.
    pub fn new(now: Time, sequencer: Option<Sequencer>, tuning: Tuning) -> Role {
        match sequencer.map(|sequencer| Box::new(Member::new(sequencer, tuning))) {
            None => Role::Observer,
            Some(member) if member.sequencer.is_frozen() => {
                Role::Frozen { member, since: now, is_synced: true }
            }
            Some(member) => Role::Member(member),
        }
    }

    pub fn member(&self) -> Option<&Member> {
        match self {
            Role::Member(member) | Role::Frozen { member, .. } => Some(member),
            _ => None,
        }
    }

    pub fn member_mut(&mut self) -> Option<&mut Member> {
        match self {
            Role::Member(member) | Role::Frozen { member, .. } => Some(member),
            _ => None,
        }
    }

    pub fn sequencer(&self) -> Option<&Sequencer> {
        self.member().map(|member| &member.sequencer)
    }

    pub fn freeze(&mut self, now: Time) {
        *self = match std::mem::replace(self, Role::Observer) {
            Role::Member(mut member) => {
                member.sequencer.freeze();
                Role::Frozen { member, since: now, is_synced: false }
            }
            other => other,
        };
    }

    /// The frozen member's status, once it may leave.
    pub fn status(&self) -> Option<Oversight> {
        let Role::Frozen { member, is_synced: true, .. } = self else { return None };
        let FrozenStatus { status, digests } = member.sequencer.frozen_status()?.clone();
        Some(Oversight::Status { status, digests })
    }

    /// What a sync must store now.
    pub fn hard_state(&self, history: &History) -> HardState {
        match self {
            Role::Recovering(recovery) => recovery.hard_state.clone(),
            _ => HardState {
                configuration: history.committee().number,
                committed: history.tip(),
                tail: history.tail(),
                member_state: self.sequencer().map(Sequencer::member_state),
            },
        }
    }

    /// Fails if a fetched seal holds a vote or a status of `me` that this disk knows nothing of.
    /// The configuration must seat `me` with this very disk.
    pub fn check_remembered(
        &self,
        me: PlayerId,
        seal: &Seal,
        history: &History,
    ) -> Result<(), Halt> {
        if let (Some(sequencer), Seal::Commit(commit)) = (self.sequencer(), seal) {
            return sequencer.check_remembered(commit);
        }
        // After a repair the ledger is behind the hard state, and only catches up with it.
        let (hard_state, number) = (self.hard_state(history), history.committee().number);
        if hard_state.configuration > number {
            return Ok(());
        }
        let signed = hard_state.member_state.filter(|_| hard_state.configuration == number);
        let is_remembered = match seal {
            Seal::Commit(commit) => signed.is_some_and(|it| commit.tip.next <= it.vote.next),
            Seal::Closed(successor) => {
                signed.is_some_and(|it| it.frozen_status.is_some())
                    || successor.closing.statuses.iter().all(|it| it.value.player != me)
            }
        };
        if is_remembered { Ok(()) } else { Err(Halt::RolledBack) }
    }

    pub fn deadline(&self) -> Option<Time> {
        match self {
            Role::Recovering(recovery) => recovery.deadline(),
            _ => self.member()?.deadline(),
        }
    }
}
