//! Fetching the closing blocks of the configurations that were jumped over.
//!
//! They hold the evidence, and a node that is far behind may need one. So every replica keeps all of
//! them, even where it will never hold the ledger around them.

use std::collections::BTreeSet;

use super::walk::Surroundings;
use crate::types::wire::{Answer, Envelope, Locator, Message, Query};
use crate::types::{Block, Peer, Seal, Time};

/// Storage gets so many at a time.
const PIECE_BLOCKS: usize = 16;

struct Question {
    source: Peer,
    asked_at: Time,
    /// What came in answer, which is nothing if the source refused.
    answer: Option<Option<Block>>,
}

/// One question is open at a time. A closing that no source gives is passed over.
#[derive(Default)]
pub struct Closings {
    /// By the configuration that each closes. The last is being fetched.
    missing: Vec<u64>,
    /// The sources that have failed to give that one.
    tried: BTreeSet<Peer>,
    /// Gave the last one, and so is asked first.
    lead: Option<Peer>,
    open: Option<Question>,
    piece: Vec<Block>,
    resumes_at: Time,
}

impl Closings {
    pub fn new(missing: Vec<u64>) -> Closings {
        Closings { missing, ..Closings::default() }
    }

    pub fn is_done(&self) -> bool {
        self.missing.is_empty()
    }

    pub fn deadline(&self) -> Option<Time> {
        (!self.is_done()).then_some(self.resumes_at)
    }

    /// Takes `answer` if it is to the open question, and says whether it was.
    pub fn take(&mut self, from: Peer, answer: &Answer) -> bool {
        let open = self.open.as_mut().filter(|it| it.source == from && it.answer.is_none());
        let (Some(question), Some(&closed)) = (open, self.missing.last()) else { return false };
        question.answer = match answer {
            Answer::Blocks { from, blocks, .. } if *from == Locator::closing(closed) => {
                let closes = |it: &&Block| matches!(it.seal, Seal::Closed(_));
                Some(blocks.first().filter(closes).filter(|it| it.configuration == closed).cloned())
            }
            Answer::Unavailable(_) => Some(None),
            _ => return false,
        };
        true
    }

    /// Asks the next question, after a rest of `pace` times what the last one took.
    pub fn advance(&mut self, around: Surroundings, pace: u32) -> Option<Envelope> {
        let Surroundings { now, delta, sources, .. } = around;
        let is_over = |it: &mut Question| it.answer.is_some() || it.asked_at + delta <= now;
        if let Some(Question { source, asked_at, answer }) = self.open.take_if(is_over) {
            self.resumes_at = now + (pace * now.since(asked_at)).min(delta);
            match answer.flatten().filter(|block| around.is_committed(block)) {
                Some(block) => {
                    self.piece.push(block);
                    self.lead = Some(source);
                    self.pass_on();
                }
                None => _ = self.tried.insert(source),
            }
        }
        while self.open.is_none() && self.resumes_at <= now {
            let from = Locator::closing(*self.missing.last()?);
            let untried = sources.iter().copied().filter(|it| !self.tried.contains(it));
            let Some(source) = untried.min_by_key(|it| Some(*it) != self.lead) else {
                self.pass_on();
                continue;
            };
            self.open = Some(Question { source, asked_at: now, answer: None });
            self.resumes_at = now + delta;
            return Some(Message::Query(Query::Blocks { from, wait: false }).to(source));
        }
        None
    }

    /// The blocks that are due to be stored.
    pub fn poll(&mut self) -> Option<Vec<Block>> {
        let is_due = self.piece.len() >= PIECE_BLOCKS || (self.is_done() && !self.piece.is_empty());
        is_due.then(|| std::mem::take(&mut self.piece))
    }

    fn pass_on(&mut self) {
        self.missing.pop();
        self.tried.clear();
    }
}
