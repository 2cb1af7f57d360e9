//! A quick attempt: one auditor proposes, and the attempt gets about the patience instead of Δ.
//!
//! Each auditor sends the others one contribution, and the proposer's is the proposal. Nothing is
//! passed on, so a byzantine proposer can waste its attempt. But proposers take turns, so one of
//! any t+1 attempts has a correct one. The turns start from the configuration's number, so that no
//! auditor can keep a finding out of successive configurations.
//!
//! Nothing is merged, since a byzantine contribution could add stale findings to a correct one's.

use std::collections::BTreeMap;
use std::time::Duration;

use super::dolev_strong::Chain;
use super::proposal::{Contribution, Lock, Proposal, in_turn};
use super::seat::Seat;
use crate::types::{AuditorId, Invalid, Time, encode};

/// How much longer the second t+1 quick attempts are, for large bodies and slow disks.
const STRETCH: u32 = 4;

/// What the caller knows of the timing. Safety rests on none of it, and auditors may differ in it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Quick {
    /// How long a quick attempt gets: the patience and three round trips.
    pub length: Duration,
    /// The auditors that this one has not heard lately.
    pub absent: Vec<AuditorId>,
}

impl Quick {
    /// How long `attempt` gets, if it is a quick one.
    pub(super) fn length_of(&self, seat: &Seat, attempt: u64) -> Option<Duration> {
        match attempt / (seat.t() as u64 + 1) {
            0 => Some(self.length),
            1 => Some(self.length.saturating_mul(STRETCH)),
            _ => None,
        }
    }
}

/// One auditor's part in a quick attempt, until it has a proposal.
pub struct QuickAttempt {
    attempt: u64,
    /// It may change during the attempt. Any contribution serves as a proposal, so the next in turn
    /// stands in as soon as the proposer is missed.
    pub absent: Vec<AuditorId>,
    /// Until then a proposer waits for the others' locks. `None` once that is over.
    gather_until: Option<Time>,
    /// Each auditor's first contribution, this one's included once it is sent. Locks are checked.
    heard: BTreeMap<AuditorId, Contribution>,
}

impl QuickAttempt {
    /// A third of `length` exceeds a round trip: one way for the start, and one for the locks.
    pub fn start(now: Time, attempt: u64, length: Duration, absent: Vec<AuditorId>) -> Self {
        let gather_until = (attempt > 0).then(|| now + length / 3);
        QuickAttempt { attempt, absent, gather_until, heard: BTreeMap::new() }
    }

    /// Takes a chain of this attempt. Auditors that run it as Dolev-Strong send longer ones too.
    pub fn handle(&mut self, seat: &Seat, chain: Chain) -> Result<(), Invalid> {
        let sender = chain.check_form(seat.t() + 1)?;
        if !self.heard.contains_key(&sender) {
            chain.check(seat, sender)?;
            let contribution = match borsh::from_slice(&chain.value) {
                Ok(Contribution::Lock(lock)) if !lock.justifies(&seat.committee, self.attempt) => {
                    Contribution::Nothing
                }
                decoded => decoded.unwrap_or(Contribution::Nothing),
            };
            self.heard.insert(sender, contribution);
        }
        Ok(())
    }

    /// This auditor's one chain, for the caller to send to everyone, when its time has come.
    ///
    /// `Nothing` is never sent, so that a closing which comes late can still be the proposal.
    pub fn speak(&mut self, now: Time, seat: &Seat, mut own: Contribution) -> Option<Chain> {
        self.gather_until.take_if(|until| *until <= now);
        if self.heard.contains_key(&seat.me) {
            return None;
        }
        if self.proposer(seat) == seat.me {
            let is_awaited = |it| !self.absent.contains(&it) && !self.heard.contains_key(&it);
            if self.gather_until.is_some() && seat.others().any(is_awaited) {
                return None;
            }
            let locks = self.heard.values().chain([&own]).filter_map(Contribution::lock);
            if let Some(lock) = locks.max_by_key(|lock| lock.attempt) {
                own = Contribution::Lock(lock.clone());
            }
        }
        if own == Contribution::Nothing {
            return None;
        }
        let chain = Chain::new(seat, self.attempt, encode(&own).into());
        self.heard.insert(seat.me, own);
        Some(chain)
    }

    pub fn deadline(&self) -> Option<Time> {
        self.gather_until
    }

    /// What to prepare once the proposer has spoken, and whether it is free of any lock.
    ///
    /// Safety rests on this: `own` yields only to a valid lock of a later attempt.
    pub fn outcome(&mut self, seat: &Seat, own: Option<&Lock>) -> Option<(Proposal, bool)> {
        // Taken out, so that an invalid proposal is judged only once.
        let proposed = self.heard.get_mut(&self.proposer(seat))?;
        let proposed = std::mem::replace(proposed, Contribution::Nothing);
        let highest = proposed.lock().into_iter().chain(own).max_by_key(|lock| lock.attempt);
        match (highest, &proposed) {
            (Some(lock), _) => Some((lock.proposal.clone(), false)),
            (None, Contribution::Closing(closing)) => {
                Some((Proposal::judged(&seat.committee, closing.clone())?, true))
            }
            (None, _) => None,
        }
    }

    /// The first in turn that is not absent. Counting the turns over all seats keeps auditors in
    /// step that differ on who is absent.
    fn proposer(&self, seat: &Seat) -> AuditorId {
        let turn = seat.committee.number.wrapping_add(self.attempt);
        let mut in_turn = in_turn(&seat.committee, turn);
        in_turn.find(|it| *it == seat.me || !self.absent.contains(it)).unwrap_or(seat.me)
    }
}
