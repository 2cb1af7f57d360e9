//! Filling the holes that jumps have left, the newest first, with a small part of the time.

use std::collections::BTreeSet;

use super::closings::Closings;
use super::walk::{Surroundings, Walk};
use super::writes::Writes;
use crate::types::store::Request;
use crate::types::wire::{Answer, Envelope};
use crate::types::{Peer, Point, Span, Time, WholeBlock};

/// While the ledger grows, fetching rests for so many times as long as it works. Whether a link, a
/// processor or a disk is the bottleneck, history then takes a sixteenth of it at most.
const BUSY_PACE: u32 = 15;
/// Storage gets what has been fetched once it comes to either of these.
const PIECE_BYTES: usize = 2 << 20;
const PIECE_BLOCKS: usize = 256;
/// A hole that nobody can fill is tried again after so many Δ, or when a peer connects.
const RETRY_DELTAS: u32 = 64;

struct Filling {
    walk: Walk,
    /// What lies above this is with storage.
    top: Point,
    piece: Vec<WholeBlock>,
    bytes: usize,
}

/// Storage says which holes there are. It prunes the oldest first, so a hole also ends where the
/// retention does.
#[derive(Default)]
pub struct Backfill {
    holes: Vec<Span>,
    filling: Option<Filling>,
    missing_closings: Vec<u64>,
    /// One round through those, once no hole that can be filled is left to bring any.
    closings: Option<Closings>,
    is_writing: bool,
    /// The tops of the holes that no peer holds.
    given_up: BTreeSet<Point>,
    retry_at: Option<Time>,
    deadline: Option<Time>,
}

impl Backfill {
    pub fn note_holes(&mut self, holes: Vec<Span>, closings: Vec<u64>) {
        self.filling = self.filling.take().and_then(|mut filling| {
            let hole = holes.iter().find(|it| it.from < filling.top && filling.top <= it.to)?;
            filling.walk.bottom = hole.from;
            Some(filling)
        });
        if closings.last() > self.missing_closings.last() {
            self.closings = None;
        }
        (self.holes, self.missing_closings, self.is_writing) = (holes, closings, false);
    }

    /// Tries again what no peer seemed to hold.
    pub fn retry(&mut self) {
        self.given_up.clear();
        self.closings.take_if(|closings| closings.is_done());
    }

    /// Takes `answer` if it is to this part's question, and says whether it was.
    pub fn take(&mut self, now: Time, from: Peer, answer: &Answer) -> bool {
        self.filling.as_mut().is_some_and(|filling| filling.walk.take(now, from, answer))
            || self.closings.as_mut().is_some_and(|closings| closings.take(from, answer))
    }

    pub fn has_work(&self) -> bool {
        !self.holes.is_empty() || !self.missing_closings.is_empty()
    }

    pub fn deadline(&self) -> Option<Time> {
        self.deadline.filter(|_| self.has_work())
    }

    /// `is_busy` says that the ledger is growing.
    pub fn advance(
        &mut self,
        around: Surroundings,
        is_busy: bool,
        writes: &mut Writes,
    ) -> Option<Envelope> {
        if self.retry_at.take_if(|at| *at <= around.now).is_some() {
            self.retry();
        }
        self.deadline = self.retry_at;
        if self.is_writing {
            return None;
        }
        let pace = if is_busy { BUSY_PACE } else { 0 };
        if self.filling.is_none() {
            let Some(hole) = self.holes.iter().rfind(|it| !self.given_up.contains(&it.to)) else {
                return self.fetch_closings(around, pace, writes);
            };
            let walk = Walk::new(hole.to, hole.from, None);
            self.filling = Some(Filling { walk, top: hole.to, piece: Vec::new(), bytes: 0 });
        }
        let Filling { walk, top, piece, bytes } = self.filling.as_mut()?;
        while let Some((block, batches)) = walk.poll(around.committees) {
            *bytes += batches.iter().map(|batch| batch.body().len()).sum::<usize>();
            piece.push((block, batches));
        }
        let question = walk.advance(around, pace);
        let (from, is_hopeless) = (walk.reached(), walk.is_hopeless());
        let is_over = is_hopeless || from <= walk.bottom;
        self.deadline = walk.deadline();
        if !piece.is_empty() && (is_over || *bytes >= PIECE_BYTES || piece.len() >= PIECE_BLOCKS) {
            let span = Span { from, to: std::mem::replace(top, from) };
            writes.push(Request::History { span, blocks: std::mem::take(piece) });
            (*bytes, self.is_writing) = (0, true);
        }
        if is_over {
            self.filling = None;
        }
        if is_hopeless {
            self.given_up.insert(from);
            tracing::debug!("no peer holds the ledger just before position {}", from.position);
            self.retry_at.get_or_insert(around.now + RETRY_DELTAS * around.delta);
        }
        question
    }

    fn fetch_closings(
        &mut self,
        around: Surroundings,
        pace: u32,
        writes: &mut Writes,
    ) -> Option<Envelope> {
        let closings =
            self.closings.get_or_insert_with(|| Closings::new(self.missing_closings.clone()));
        let question = closings.advance(around, pace);
        if let Some(blocks) = closings.poll() {
            writes.push(Request::Closings(blocks));
            self.is_writing = true;
        }
        let retry_at = || *self.retry_at.get_or_insert(around.now + RETRY_DELTAS * around.delta);
        self.deadline = Some(closings.deadline().unwrap_or_else(retry_at));
        question
    }
}
