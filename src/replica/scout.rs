//! Finding a checkpoint, and deciding when a replica should jump to it.
//!
//! A checkpoint proves itself: the master's signature on each configuration, and a commit under the
//! rule in force or a closing. So a source cannot make one up. It can offer an old one, which is still
//! part of the ledger and is used only if it is ahead. That costs no more than another jump.

use std::collections::BTreeSet;
use std::time::Duration;

use crate::protocol::sequencing::Committed;
use crate::types::wire::{Answer, Envelope, Locator, Message, Query};
use crate::types::{Block, Checkpoint, Committee, Invalid, Peer, Point, SignedConfiguration, Time};

/// The pause between two jumps doubles up to so many Δ while the replica keeps falling behind.
const MAX_PAUSE_DELTAS: u32 = 4;

/// How catching up block by block is going.
#[derive(Clone, Copy)]
pub struct Pursuit {
    /// Where the ledger ends.
    pub at: Point,
    /// Where the blocks end that wait for their bodies.
    pub proved: Point,
    /// Whether a source that brought the last new block has said that it has more.
    pub has_more: bool,
    /// How long it may take to get to a block that it knows of, and still be called caught up.
    pub period: Duration,
}

/// Why a replica may jump.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    /// Fetching every block first would keep it from its seat.
    Lagging,
    /// For Δ it has got nothing further, and a source has said that it has pruned what comes next.
    Stuck,
}

#[derive(Default)]
pub struct Scout {
    /// The checked configurations after the ledger's own.
    chain: Vec<(SignedConfiguration, Committee)>,
    /// The newest checked proof that is ahead of the ledger.
    best: Option<Block>,
    /// The pursuit as of the last look.
    before: Option<Pursuit>,
    looks_at: Option<Time>,
    is_lagging: bool,
    /// The sources that have yet to answer in this round, and how many have.
    asked: BTreeSet<Peer>,
    answered: usize,
    asked_twice: BTreeSet<Peer>,
    /// The round before this one had an answer, and led to no jump.
    has_waited: bool,
    /// Where the ledger ended, and when, as a source last said that it has pruned what follows.
    refused: Option<(Point, Time)>,
    stuck_since: Option<Time>,
    pause: Duration,
    jumps_at: Time,
}

impl Scout {
    pub fn deadline(&self) -> Option<Time> {
        self.looks_at
    }

    pub fn note_refusal(&mut self, now: Time, at: Point) {
        self.refused = Some((at, now));
    }

    /// Whether `answer` is to one of this part's questions.
    pub fn is_own(answer: &Answer) -> bool {
        matches!(answer, Answer::Blocks { from: Locator::Last, .. } | Answer::Configurations { .. })
    }

    /// Returns the next question for that source, if its answer calls for one.
    pub fn take(
        &mut self,
        from: Peer,
        answer: Answer,
        ledger: Committed,
    ) -> Result<Option<Query>, Invalid> {
        if !self.asked.contains(&from) {
            return Ok(None);
        }
        self.forget_passed(ledger);
        match answer {
            Answer::Configurations { configurations, .. } => {
                configurations.into_iter().try_for_each(|signed| self.extend(signed, ledger))?;
                // Once in a round, so that no source can keep the two asking each other.
                let asks_again = self.asked_twice.insert(from);
                Ok(asks_again.then_some(Query::Blocks { from: Locator::Last, wait: false }))
            }
            Answer::Blocks { mut blocks, .. } => {
                let (proof, known) = (blocks.pop(), self.newest(ledger).number);
                if proof.as_ref().is_some_and(|it| it.span().to.configuration > known) {
                    return Ok(Some(Query::Configurations { from: known + 1 }));
                }
                self.answered += usize::from(self.asked.remove(&from));
                proof.map_or(Ok(()), |proof| self.consider(proof, ledger)).map(|()| None)
            }
            _ => Ok(None),
        }
    }

    /// Looks once in each period at how the pursuit is going, and asks all `sources` for their last
    /// block if it goes badly. A voter has no use for a checkpoint unless it is stuck.
    pub fn advance(
        &mut self,
        now: Time,
        delta: Duration,
        pursuit: Pursuit,
        is_voter: bool,
        sources: impl FnOnce() -> Vec<Peer>,
    ) -> Vec<Envelope> {
        self.refused.take_if(|(at, heard)| *at != pursuit.at || now.since(*heard) > 2 * delta);
        let is_stuck = self.refused.is_some() && self.best.is_some();
        self.stuck_since = is_stuck.then(|| self.stuck_since.unwrap_or(now));
        if self.looks_at.is_some_and(|at| now < at) {
            return Vec::new();
        }
        let is_behind = !is_voter && (pursuit.at < pursuit.proved || pursuit.has_more);
        let before = std::mem::replace(&mut self.before, is_behind.then_some(pursuit));
        let is_slow = |it: Pursuit| pursuit.at < it.proved || (it.has_more && pursuit.has_more);
        self.is_lagging = !is_voter && (self.refused.is_some() || before.is_some_and(is_slow));
        self.looks_at = (is_behind || self.refused.is_some()).then_some(now + pursuit.period);
        self.has_waited = self.answered > 0 && now >= self.jumps_at + pursuit.period;
        (self.asked, self.answered, self.asked_twice) = Default::default();
        if !self.is_lagging && self.refused.is_none() {
            return Vec::new();
        }
        self.asked = sources().into_iter().collect();
        // Closings outlive pruning, and one may be all that a voter lacks.
        let closing = Locator::closing(pursuit.at.configuration);
        let wanted = is_voter.then_some(closing).into_iter().chain([Locator::Last]);
        let queries = wanted.map(|from| Message::Query(Query::Blocks { from, wait: false }));
        queries.map(|query| query.addressed(self.asked.iter().copied())).collect()
    }

    /// Why to jump now, if there is a reason, and the configurations that this would enter.
    pub fn proposal(
        &mut self,
        now: Time,
        delta: Duration,
        ledger: Committed,
    ) -> Option<(Reason, Vec<Committee>, &Block)> {
        self.best.as_ref()?;
        self.forget_passed(ledger);
        let is_recent = self.has_heard_enough(ledger);
        let reason = match self.stuck_since {
            Some(since) if now.since(since) >= delta => Reason::Stuck,
            _ if self.is_lagging && is_recent && now >= self.jumps_at => Reason::Lagging,
            _ => return None,
        };
        let proof = self.best.as_ref()?;
        let entered = self.chain.iter().map(|(_, committee)| committee.clone());
        let last = proof.span().to.configuration;
        Some((reason, entered.take_while(|it| it.number <= last).collect(), proof))
    }

    /// The checkpoint that `proposal` has described.
    pub fn take_checkpoint(
        &mut self,
        now: Time,
        period: Duration,
        delta: Duration,
    ) -> Option<Checkpoint> {
        let proof = self.best.take()?;
        let last = proof.span().to.configuration;
        let count = self.chain.partition_point(|(_, committee)| committee.number <= last);
        let configurations = self.chain.drain(..count).map(|(signed, _)| signed).collect();
        let is_repeat = now.since(self.jumps_at) < MAX_PAUSE_DELTAS * delta;
        let pause = if is_repeat { 2 * self.pause } else { Duration::ZERO };
        let pause = pause.max(period).min(MAX_PAUSE_DELTAS * delta);
        let chain = std::mem::take(&mut self.chain);
        *self = Scout { chain, pause, jumps_at: now + pause, ..Scout::default() };
        Some(Checkpoint { configurations, proof })
    }

    /// Whether a jump is about to make the missing bodies needless. They would only delay the answers
    /// that it waits for.
    pub fn expects_jump(&self, now: Time, ledger: Committed) -> bool {
        self.is_lagging
            && now >= self.jumps_at
            && (self.best.is_some() || !self.has_heard_enough(ledger))
    }

    /// Among f+1 answers one is a correct source's, so the best is recent. Fewer must do after a round.
    fn has_heard_enough(&self, ledger: Committed) -> bool {
        self.answered > usize::from(self.newest(ledger).f)
            || self.asked.is_empty()
            || self.has_waited
    }

    pub fn newest<'a>(&'a self, ledger: Committed<'a>) -> &'a Committee {
        self.chain.last().map_or(ledger.committee, |(_, committee)| committee)
    }

    /// Also forgets a chain that the ledger has left: keys that it has since retired may have signed it.
    fn forget_passed(&mut self, ledger: Committed) {
        let (number, hash) = (ledger.committee.number, ledger.committee.hash());
        let is_rival = |it: &Committee| {
            (it.number == number && it.hash() != hash)
                || (it.number == number + 1 && it.parent != *hash)
        };
        if self.chain.iter().any(|(_, committee)| is_rival(committee)) {
            (self.chain, self.best) = Default::default();
        }
        self.chain.retain(|(_, committee)| committee.number > ledger.committee.number);
        self.best.take_if(|proof| proof.span().to <= ledger.point());
    }

    fn extend(&mut self, signed: SignedConfiguration, ledger: Committed) -> Result<(), Invalid> {
        if signed.configuration.number > self.newest(ledger).number {
            let next = signed.check(self.newest(ledger))?;
            self.chain.push((signed, next));
        }
        Ok(())
    }

    fn consider(&mut self, block: Block, ledger: Committed) -> Result<(), Invalid> {
        let proof = Block::bare(block.configuration, block.seal);
        let best = self.best.as_ref().map_or(ledger.point(), |best| best.span().to);
        if proof.span().to <= best {
            return Ok(());
        }
        let mut known = [ledger.committee].into_iter().chain(self.chain.iter().map(|it| &it.1));
        let committee = known.find(|committee| committee.number == proof.configuration);
        let committee = committee.ok_or(Invalid("a checkpoint has no configuration"))?;
        proof.check_before(committee, known.next())?;
        self.best = Some(proof);
        Ok(())
    }
}
