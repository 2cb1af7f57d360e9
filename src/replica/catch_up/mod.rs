//! Fetching committed blocks and their bodies. Answers prove themselves, so anyone's are welcome.
//!
//! No source is relied on: each is asked for what it delivers in a moment, and what is late is
//! asked of f more. Read [`CatchUp`] first. `proved` checks blocks as they come, `questions` asks for
//! more of them, `bodies` shares their bodies out, and `source` knows what one peer owes.

mod bodies;
mod proved;
mod questions;
mod source;

use std::time::Duration;

use bodies::Bodies;
use bytes::Bytes;
use proved::Proved;
use questions::{Questions, next_after};
use source::{Source, Sources};

use super::scout::Pursuit;
use crate::protocol::fetch::parse_body;
use crate::protocol::sequencing::{Committed, Extension, Sequencer};
use crate::service::Tuning;
use crate::types::wire::{Answer, Envelope, MAX_BLOCKS_PER_ANSWER};
use crate::types::{
    BatchDigest, Batches, Block, Committee, Epoch, Error, Invalid, Network, Peer, Time, require,
};

/// How often to look for late bodies.
const REVIEW: Duration = Duration::from_millis(10);

/// What a replica has already, and so need not fetch.
#[derive(Clone, Copy)]
pub struct Holdings<'a> {
    pub ledger: Committed<'a>,
    /// Has the uncommitted epochs, while the replica is a member.
    pub voter: Option<&'a Sequencer>,
}

impl Holdings<'_> {
    fn has(self, epoch: Epoch, digest: BatchDigest) -> bool {
        self.voter.is_some_and(|it| it.epoch_map.batch_with(epoch, digest).is_some())
    }
}

/// The blocks and bodies on their way to the ledger, and the peers that they are asked of.
///
/// It keeps only proved blocks and their bodies, so no source can make it hold or seek anything
/// else. It gives out a block when that starts at the ledger's tip and has all its bodies.
pub struct CatchUp {
    me: Peer,
    delta: Duration,
    sources: Sources,
    proved: Proved,
    questions: Questions,
    bodies: Bodies,
    /// Whether the source of the last new block has said that it has more.
    has_more: bool,
    deadline: Option<Time>,
}

impl CatchUp {
    pub fn new(me: Peer, delta: Duration) -> CatchUp {
        CatchUp {
            me,
            delta,
            sources: Sources::new(),
            proved: Proved::default(),
            questions: Questions::new(delta),
            bodies: Bodies::new(delta),
            has_more: false,
            deadline: None,
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        self.deadline
    }

    /// Asks a peer that seems to be ahead, whoever else is being asked: byzantine sources must
    /// not be able to keep a member from a configuration that the master is waiting in.
    pub fn hint(&mut self, now: Time, peer: Peer, ledger: Committed) -> Option<Envelope> {
        self.questions.hint(now, peer, self.proved.end(ledger))
    }

    pub fn note_connected(&mut self, peer: Peer, network: &dyn Network) {
        if peer != self.me {
            self.sources.insert(peer, Source::new(network.path(peer).min_rtt));
            self.questions.note_connected(peer);
        }
    }

    /// The other replicas that there is a link to, in order.
    pub fn replicas(&self, committee: &Committee) -> Vec<Peer> {
        self.sources.keys().copied().filter(|it| committee.auditor_of(*it).is_none()).collect()
    }

    pub fn pursuit(&self, ledger: Committed, tuning: &Tuning) -> Pursuit {
        let round_trip = self.sources.values().map(Source::round_trip).max().unwrap_or_default();
        Pursuit {
            at: ledger.point(),
            proved: self.proved.end(ledger).point(),
            has_more: self.has_more,
            // A little less than the lag at which the master still gives a seat.
            period: tuning.allowing(2, round_trip).min(tuning.delta),
        }
    }

    /// Starts afresh: what was asked for is of no use, and a source that had pruned it may serve again.
    pub fn note_jump(&mut self, network: &dyn Network) {
        let before = std::mem::replace(self, CatchUp::new(self.me, self.delta));
        before.sources.into_keys().for_each(|peer| self.note_connected(peer, network));
    }

    pub fn note_closed(&mut self, peer: Peer) {
        self.sources.remove(&peer);
        self.questions.note_closed(peer);
    }

    /// Settles what `from` owes. The answer's content goes to `handle_blocks` or `handle_body`.
    pub fn note_answer(&mut self, now: Time, from: Peer, answer: &Answer) {
        let Some(source) = self.sources.get_mut(&from) else { return };
        match answer {
            Answer::Blocks { from: start, more, .. } => {
                self.questions.note_answer(from, *start, *more);
            }
            Answer::Body { epoch, .. } => source.note_body(now, *epoch),
            Answer::Unavailable(gap) => source.note_gap(now, *gap, self.delta),
            Answer::Configurations { .. } => {}
        }
    }

    /// `from` has answered a question that was not asked from here.
    pub fn note_other_answer(&mut self, now: Time, from: Peer) {
        self.sources.get_mut(&from).into_iter().for_each(|it| it.note_other_answer(now));
    }

    pub fn handle_blocks(
        &mut self,
        _now: Time,
        from: Peer,
        blocks: Vec<Block>,
        more: bool,
        holdings: Holdings,
    ) -> Result<(), Error> {
        require(blocks.len() <= MAX_BLOCKS_PER_ANSWER, "an answer has too many blocks")?;
        self.proved.align(holdings)?;
        let before = next_after(self.proved.end(holdings.ledger));
        let outcome = self.proved.extend(blocks, holdings);
        let end = self.proved.end(holdings.ledger);
        if next_after(end) != before {
            let more = more || self.proved.is_full();
            self.questions.note_progress(from, more, end.committee);
            self.has_more = more;
        }
        outcome
    }

    pub fn handle_body(&mut self, _now: Time, epoch: Epoch, body: Bytes) -> Result<(), Invalid> {
        parse_body(epoch, body).map(|(key, batch)| self.bodies.receive(key, batch))
    }

    /// The next block, once its bodies are all here, with those that are not among the `holdings`.
    pub fn poll_block(
        &mut self,
        holdings: Holdings,
    ) -> Result<Option<(Extension, Batches)>, Error> {
        self.proved.align(holdings)?;
        self.bodies.forget_before(holdings.ledger.tip().next);
        let has = |(epoch, _, digest): (Epoch, usize, BatchDigest)| {
            self.bodies.has(epoch, digest) || holdings.has(epoch, digest)
        };
        let Some(fetched) = self.proved.pop_if(|block| block.bodies().all(has)) else {
            return Ok(None);
        };
        let bodies = self.bodies.take(&fetched.block);
        Ok(Some((fetched, bodies)))
    }

    /// Asks for what comes next. A replica that `follows` the ledger always wants more.
    pub fn advance(
        &mut self,
        now: Time,
        follows: bool,
        wants_bodies: bool,
        holdings: Holdings,
        network: &dyn Network,
    ) -> Vec<Envelope> {
        self.deadline = None;
        self.has_more &= !self.proved.is_empty() || self.questions.is_asking();
        if self.proved.is_empty() && !follows && !self.questions.is_behind() {
            return Vec::new();
        }
        for (peer, source) in &mut self.sources {
            source.refresh(now, network.path(*peer), self.delta);
        }
        let end = self.proved.end(holdings.ledger);
        let (mut queries, asks_at) =
            self.questions.ask(now, follows, end, self.proved.len(), &self.sources);
        self.bodies.look_ahead(&self.proved);
        if wants_bodies {
            queries.extend(self.bodies.ask(now, holdings, end.committee, &mut self.sources));
        }
        let review_at = (!self.proved.is_empty() && !self.sources.is_empty()).then(|| now + REVIEW);
        self.deadline = asks_at.into_iter().chain(review_at).min();
        queries
    }
}
