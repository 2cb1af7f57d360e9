//! How the auditors agree on one successor of one configuration, in numbered attempts.
//!
//! 1. An attempt starts when a quorum is ready for it ([`synchroniser`]).
//! 2. Each auditor sends its lock, or else its closing, and comes to a proposal. In a quick attempt
//!    that is one proposer's ([`quick`]). In a slow one it is derived ([`proposal`]) from
//!    everyone's broadcasts ([`dolev_strong`]).
//! 3. Each has the proposal's bodies checked, and prepares it.
//! 4. On a quorum of prepares it locks the proposal and endorses it ([`ballot`]).
//! 5. A quorum of endorsements from one attempt is the master's signature.
//!
//! Departure: the paper's auditors broadcast once and sign, which is safe only while Δ holds. The
//! attempts and locks are what make it safe without.
//!
//! **Safety** needs no timing. Two quorums share a correct auditor, who prepares once per attempt,
//! so one attempt locks one successor. If a quorum endorsed it, every later quorum holds a correct
//! auditor who locked it first, and who prepares only its own lock or a later one: by induction,
//! the same successor. Both kinds of attempt keep these rules and use the same messages, so
//! auditors need not agree on an attempt's kind, its length or its proposer.
//!
//! With `trusts_delta`, quorums need not overlap, and it is the broadcast alone that gives all
//! correct auditors the same proposal and shows them every lock. So there no attempt is quick, an
//! auditor stays out of one that may have begun before it listened, and attempt 0 waits 3Δ for all.
//!
//! **Speed** needs the correct auditors to be prompt. Given [`Quick`], the first 2(t+1) attempts are
//! quick. An absent auditor then costs nothing, and a byzantine one at most one attempt.
//!
//! **Progress** needs only Δ: then a broadcast of 2(t+1)Δ gives all correct auditors the same
//! proposal, and they are a quorum. Where safety does not rest on it, a slow attempt 0 bets that
//! nobody equivocates, and broadcasts for one round only. It takes a few message delays if all
//! auditors answer, and 2Δ if some are silent. If it splits, attempt 1 starts at 6Δ.

pub mod ballot;
pub mod dolev_strong;
pub mod message;
pub mod proposal;
pub mod quick;
mod seat;
pub mod synchroniser;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;

use crate::types::{
    AuditorId, Closing, Committee, Configuration, Invalid, NewConfiguration, SecretKey,
    SignedConfiguration, Time, encode, require,
};
use ballot::{Phase, Tally};
use dolev_strong::{Broadcast, Chain};
use message::{Message, News};
use proposal::{Contribution, Lock, Proposal};
pub use quick::Quick;
use quick::QuickAttempt;
pub use seat::Seat;
use synchroniser::Synchroniser;

/// How many Δ a slow attempt lasts after its broadcast: one for the auditor that started last, two
/// to fetch bodies, one for the prepares. Each attempt gets one more, in case the bodies are many.
const PATIENCE: u64 = 4;
const MAX_PATIENCE: u64 = 16;

/// What must be on disk before any later message leaves.
#[derive(Clone, Debug, Default, BorshSerialize, BorshDeserialize)]
pub struct Saved {
    /// Shows the last attempt started. A restart sits that one out, and so contradicts nothing.
    pub synchroniser: Synchroniser,
    pub lock: Option<Lock>,
    pub decided: Option<Arc<NewConfiguration>>,
}

/// A proposal whose bodies the caller must fetch and check, and then `approve`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Candidate {
    pub closing: Arc<Closing>,
    /// The caller may withhold its approval, and let the attempt run out. True only in the first
    /// t+1 quick attempts, for a closing that no lock stands behind: progress depends on all others.
    pub may_refuse: bool,
}

/// How far this auditor has got in the current attempt. It stays until the next one starts.
enum Stage {
    AwaitingProposer(QuickAttempt),
    Broadcasting(Broadcast),
    /// The caller has yet to approve the bodies.
    Derived {
        proposal: Proposal,
        may_refuse: bool,
    },
    Prepared(Proposal),
    Done,
}

/// One auditor's part in the agreement on one successor.
///
/// It prepares at most once in each attempt, changes its lock only for a quorum of later prepares, and
/// decides at most once. `Saved` keeps that true across a restart.
pub struct Agreement {
    seat: Seat,
    delta: Duration,
    quick: Option<Quick>,
    saved: Saved,
    changed: bool,
    closing: Option<Arc<Closing>>,
    /// An attempt that starts here before then may have begun while this auditor was not listening.
    attentive_at: Option<Time>,
    attempt: Option<u64>,
    stage: Stage,
    /// When the attempt has had its time. `None` once it has.
    expiry: Option<Time>,
    tally: Tally,
    /// When to send the ballots next. `None` until this auditor takes part, and once it has decided.
    announce_at: Option<Time>,
    /// When each auditor may next be told the decision, which can be large.
    answer_at: BTreeMap<AuditorId, Time>,
    outbox: VecDeque<(AuditorId, Bytes)>,
}

impl Agreement {
    pub fn new(
        committee: Committee,
        me: AuditorId,
        key: SecretKey,
        delta: Duration,
        saved: Option<Saved>,
    ) -> Agreement {
        let (seat, saved) = (Seat { committee, me, key }, saved.unwrap_or_default());
        let mut tally = Tally::default();
        if let Some(lock) = &saved.lock {
            tally.cast(&seat, Phase::Endorse, lock.attempt, lock.proposal.successor);
        }
        let resumes = saved.synchroniser.ready_for(me).is_some() && saved.decided.is_none();
        Agreement {
            attempt: saved.synchroniser.started(&seat),
            seat,
            delta,
            quick: None,
            saved,
            changed: false,
            closing: None,
            attentive_at: None,
            stage: Stage::Done,
            expiry: None,
            tally,
            announce_at: resumes.then_some(Time::ZERO),
            answer_at: BTreeMap::new(),
            outbox: VecDeque::new(),
        }
    }

    /// Makes the first attempts quick, or with `None` slow. An attempt keeps the kind and length that
    /// it started with, and `handle` and `propose` can start one as well as `advance`.
    ///
    /// Quick attempts help only if the auditors that make them, and are not absent, are a quorum.
    /// Otherwise they split the prepares, and put off the attempt that decides.
    pub fn set_quick(&mut self, quick: Option<Quick>) {
        self.quick =
            quick.filter(|_| !self.seat.committee.master.trusts_delta && self.seat.m() > 1);
        if let (Some(quick), Stage::AwaitingProposer(attempt)) = (&self.quick, &mut self.stage) {
            attempt.absent.clone_from(&quick.absent);
        }
    }

    /// Offers a valid closing, whose bodies the caller holds, for this auditor's next contributions.
    pub fn propose(&mut self, now: Time, closing: Closing) {
        self.closing = Some(Arc::new(closing));
        self.advance(now);
    }

    pub fn handle(&mut self, now: Time, from: AuditorId, body: Bytes) -> Result<(), Invalid> {
        self.seat.committee.master.key(from)?;
        let Message { readies, news } = Message::decode(&body)?;
        if self.saved.decided.is_some() {
            if matches!(news, News::Ballots(_)) {
                self.tell_decision(now, from);
            }
            return Ok(());
        }
        let merged = self.saved.synchroniser.merge(&self.seat, readies);
        self.synchronise(now);
        let handled = merged.and_then(|()| self.handle_news(now, news));
        self.advance(now);
        handled
    }

    pub fn advance(&mut self, now: Time) {
        if self.saved.decided.is_some() {
            return;
        }
        self.expiry.take_if(|expiry| *expiry <= now);
        self.synchronise(now);
        self.follow(now);
        self.derive(now);
        self.lock(now);
        self.conclude(now);
        if self.announce_at.is_some_and(|due| due <= now) {
            self.announce_at = Some(now + self.delta);
            self.send(News::Ballots(self.tally.cast_by(self.seat.me)), self.seat.others());
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        let stage_due = match &self.stage {
            Stage::AwaitingProposer(attempt) => attempt.deadline(),
            Stage::Broadcasting(broadcast) => Some(broadcast.end()),
            _ => None,
        };
        [stage_due, self.expiry, self.announce_at].into_iter().flatten().min()
    }

    /// The next message, which must wait until the state as of now is saved.
    pub fn poll_send(&mut self) -> Option<(AuditorId, Bytes)> {
        self.outbox.pop_front()
    }

    /// Whether `saved` has changed in a way that matters since the last call.
    pub fn take_changed(&mut self) -> bool {
        std::mem::take(&mut self.changed)
    }

    pub fn saved(&self) -> Saved {
        self.saved.clone()
    }

    /// Whether this auditor has endorsed a successor, or knows of one.
    pub fn is_bound(&self) -> bool {
        self.saved.lock.is_some() || self.saved.decided.is_some()
    }

    pub fn candidate(&self) -> Option<Candidate> {
        match &self.stage {
            Stage::Derived { proposal, may_refuse } => {
                Some(Candidate { closing: proposal.closing.clone(), may_refuse: *may_refuse })
            }
            _ => None,
        }
    }

    /// Prepares the candidate.
    pub fn approve(&mut self, now: Time) {
        if let (Stage::Derived { proposal, .. }, Some(attempt)) = (&self.stage, self.attempt) {
            self.tally.cast(&self.seat, Phase::Prepare, attempt, proposal.successor);
            self.stage = Stage::Prepared(proposal.clone());
            self.announce_at = Some(now);
            self.advance(now);
        }
    }

    /// The successor, which like a message must wait until the state is saved.
    pub fn decided(&self) -> Option<Arc<NewConfiguration>> {
        self.saved.decided.clone()
    }

    fn handle_news(&mut self, now: Time, news: News) -> Result<(), Invalid> {
        match (news, &mut self.stage) {
            (News::Chain(chain), _) if Some(chain.attempt) != self.attempt => {}
            (News::Chain(chain), Stage::AwaitingProposer(attempt)) => {
                attempt.handle(&self.seat, chain)?
            }
            (News::Chain(chain), Stage::Broadcasting(broadcast)) => {
                if let Some(chain) = broadcast.handle(now, &self.seat, chain)? {
                    self.pass_on(chain);
                }
            }
            (News::Chain(_), _) => {}
            (News::Ballots(ballots), _) => {
                require(ballots.len() <= 2, "a message has too many ballots")?;
                ballots.into_iter().try_for_each(|ballot| self.tally.count(&self.seat, ballot))?;
            }
            (News::Decided(successor), _) => {
                successor.check(&self.seat.committee)?;
                self.decide(successor);
            }
        }
        Ok(())
    }

    fn contribution(&self) -> Contribution {
        match (&self.saved.lock, &self.closing) {
            (Some(lock), _) => Contribution::Lock(lock.clone()),
            (None, Some(closing)) => Contribution::Closing(closing.clone()),
            (None, None) => Contribution::Nothing,
        }
    }

    /// Word of a running attempt comes within 2Δ. The third Δ is for auditors that begin later.
    fn begin_listening(&mut self, now: Time) {
        let is_at_risk = self.seat.committee.master.trusts_delta && self.seat.t() > 0;
        self.attentive_at = Some(if is_at_risk { now + self.delta * 2 } else { now });
        self.expiry = is_at_risk.then_some(now + self.delta * 3);
    }

    fn synchronise(&mut self, now: Time) {
        if self.attentive_at.is_none() {
            self.begin_listening(now);
        }
        let wants_next = self.expiry.is_none() && self.contribution() != Contribution::Nothing;
        let next = self.attempt.map_or(0, |attempt| attempt.saturating_add(1));
        if self.saved.synchroniser.get_ready(&self.seat, wants_next.then_some(next)) {
            (self.changed, self.announce_at) = (true, Some(now));
        }
        let started = self.saved.synchroniser.started(&self.seat);
        if let Some(attempt) = started.filter(|_| started > self.attempt) {
            self.start(now, attempt);
        }
    }

    fn start(&mut self, now: Time, attempt: u64) {
        (self.attempt, self.stage, self.changed) = (Some(attempt), Stage::Done, true);
        if let Some(quick) = &self.quick
            && let Some(length) = quick.length_of(&self.seat, attempt)
        {
            let started = QuickAttempt::start(now, attempt, length, quick.absent.clone());
            (self.stage, self.expiry) = (Stage::AwaitingProposer(started), Some(now + length));
            // Its chain may have to wait, and the others must learn of the start at once.
            self.announce_at = Some(now);
        } else {
            self.start_broadcast(now, attempt);
        }
    }

    fn start_broadcast(&mut self, now: Time, attempt: u64) {
        let optimistic = attempt == 0 && !self.seat.committee.master.trusts_delta;
        let rounds = if optimistic { 1 } else { self.seat.t() + 1 };
        let own = Chain::new(&self.seat, attempt, encode(&self.contribution()).into());
        let broadcast = Broadcast::start(now, self.delta, rounds, &own);
        let patience = PATIENCE.saturating_add(attempt).min(MAX_PATIENCE) as u32;
        self.expiry = Some(broadcast.end() + self.delta.saturating_mul(patience));
        // A lock is better shown late than not at all.
        if self.attentive_at <= Some(now) || self.saved.lock.is_some() {
            self.stage = Stage::Broadcasting(broadcast);
            self.pass_on(own);
        }
    }

    fn follow(&mut self, now: Time) {
        let own = self.contribution();
        let Stage::AwaitingProposer(attempt) = &mut self.stage else { return };
        let chain = attempt.speak(now, &self.seat, own);
        if let Some((proposal, may_refuse)) = attempt.outcome(&self.seat, self.saved.lock.as_ref())
        {
            // A byzantine player can make correct auditors differ on what is current.
            let may_refuse = may_refuse && self.attempt <= Some(self.seat.t() as u64);
            self.stage = Stage::Derived { proposal, may_refuse };
        }
        if let Some(chain) = chain {
            self.pass_on(chain);
        }
    }

    /// The outcome holds this auditor's own lock, so it never proposes an earlier one.
    fn derive(&mut self, now: Time) {
        let (Stage::Broadcasting(broadcast), Some(attempt)) = (&self.stage, self.attempt) else {
            return;
        };
        let Some(outcome) = broadcast.outcome(now, &self.seat) else { return };
        // Missing more than t auditors shows that Δ did not hold, which `trusts_delta` must heed.
        let timely = outcome.len() + self.seat.t() >= self.seat.m();
        let proposal = timely.then(|| proposal::derive(&self.seat.committee, attempt, &outcome));
        let derived = |proposal| Stage::Derived { proposal, may_refuse: false };
        self.stage = proposal.flatten().map_or(Stage::Done, derived);
    }

    fn lock(&mut self, now: Time) {
        let (Stage::Derived { proposal, .. } | Stage::Prepared(proposal), Some(attempt)) =
            (&self.stage, self.attempt)
        else {
            return;
        };
        let successor = proposal.successor;
        if let Some(prepares) = self.tally.quorum(&self.seat, Phase::Prepare, attempt, successor) {
            self.saved.lock = Some(Lock { attempt, proposal: proposal.clone(), prepares });
            self.tally.cast(&self.seat, Phase::Endorse, attempt, successor);
            (self.stage, self.changed, self.announce_at) = (Stage::Done, true, Some(now));
        }
    }

    fn conclude(&mut self, now: Time) {
        if let Some(successor) = self.endorsed() {
            self.decide(Arc::new(successor));
            self.seat.others().for_each(|auditor| self.tell_decision(now, auditor));
        }
    }

    /// The locked successor, if a quorum has endorsed it.
    fn endorsed(&self) -> Option<NewConfiguration> {
        let Lock { attempt, proposal, .. } = self.saved.lock.as_ref()?;
        let endorsements =
            self.tally.quorum(&self.seat, Phase::Endorse, *attempt, proposal.successor)?;
        let next = proposal.closing.judge(&self.seat.committee).ok()?;
        let configuration = Configuration::clone(&next);
        let signed = SignedConfiguration { configuration, attempt: *attempt, endorsements };
        Some(NewConfiguration { signed, closing: Closing::clone(&proposal.closing) })
    }

    fn decide(&mut self, successor: Arc<NewConfiguration>) {
        self.saved = Saved { decided: Some(successor), ..Saved::default() };
        (self.stage, self.expiry, self.announce_at) = (Stage::Done, None, None);
        self.changed = true;
    }

    fn tell_decision(&mut self, now: Time, auditor: AuditorId) {
        let due = self.answer_at.get(&auditor).is_none_or(|due| *due <= now);
        if let Some(successor) = self.decided().filter(|_| due) {
            self.answer_at.insert(auditor, now + self.delta);
            self.send(News::Decided(successor), [auditor]);
        }
    }

    fn pass_on(&mut self, chain: Chain) {
        let has_signed = |auditor| chain.signatures.iter().any(|it| it.auditor == auditor);
        let lacking: Vec<_> = self.seat.others().filter(|auditor| !has_signed(*auditor)).collect();
        self.send(News::Chain(chain), lacking);
    }

    fn send(&mut self, news: News, auditors: impl IntoIterator<Item = AuditorId>) {
        let body = Message { readies: self.saved.synchroniser.readies(), news }.encode();
        self.outbox.extend(auditors.into_iter().map(|auditor| (auditor, body.clone())));
    }
}
