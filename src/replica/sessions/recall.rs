//! Finding names in the player's own batches, after a jump has passed over them.
//!
//! A name's last mark is all of its state, and the search meets that one first, since it goes back from
//! the tip. It runs only while a client waits, and the next one goes on from where it stopped.

use super::Sessions;
use super::names::{NameRequest, Unsearched};
use super::rebuild::own_batches;
use crate::replica::history::receipts;
use crate::replica::walk::{Surroundings, Walk};
use crate::types::wire::{Answer, Envelope};
use crate::types::{Level, Peer, PlayerId, Point, Time};

/// Giving up lets a name be created again, so a replica that does not answer is waited for: it may be
/// the only archive. It gets so many Δ, or it could keep every new name from its peer.
const PATIENCE_DELTAS: u32 = 64;

#[derive(Default)]
pub struct Recall {
    /// One for each link, in the order that they came, so that the latest claim wins.
    waiting: Vec<(Peer, NameRequest)>,
    walk: Option<Walk>,
    /// Where more than f sources have refused, and since when.
    refused: Option<(Point, Time)>,
}

impl Recall {
    pub fn wait(&mut self, client: Peer, request: NameRequest) {
        match self.waiting.iter_mut().find(|(peer, _)| *peer == client) {
            Some(waiting) => waiting.1 = request,
            None => self.waiting.push((client, request)),
        }
    }

    pub fn is_awaited(&self) -> bool {
        !self.waiting.is_empty()
    }

    pub fn note_gone(&mut self, client: Peer) {
        self.waiting.retain(|(peer, _)| *peer != client);
        self.walk.take_if(|_| self.waiting.is_empty());
    }

    pub fn take(&mut self, now: Time, from: Peer, answer: &Answer) -> bool {
        self.walk.as_mut().is_some_and(|walk| walk.take(now, from, answer))
    }

    pub fn deadline(&self) -> Option<Time> {
        self.walk.as_ref()?.deadline()
    }

    /// The next question to a source, and the answers for the clients that need wait no longer.
    pub fn advance(
        &mut self,
        around: Surroundings,
        player: PlayerId,
        tip: Point,
        sessions: &mut Sessions,
    ) -> Vec<Envelope> {
        if self.waiting.is_empty() {
            return Vec::new();
        }
        let mut messages = Vec::from_iter(self.search(around, player, tip, sessions));
        let is_hopeless = self.is_hopeless(around, player);
        self.waiting.retain(|&(client, request)| {
            let waits = !is_hopeless && sessions.needs_search(client, request);
            if !waits {
                messages.extend(sessions.answer(client, request, tip.epoch));
            }
            waits
        });
        self.walk.take_if(|_| self.waiting.is_empty());
        messages
    }

    fn is_hopeless(&mut self, around: Surroundings, player: PlayerId) -> bool {
        let (Some(walk), Some(newest)) = (&self.walk, around.committees.last()) else {
            return false;
        };
        let others = newest.player_peers().filter(|peer| *peer != newest.peer_of(player));
        let mut asked = others.chain(around.sources.iter().copied());
        self.refused.take_if(|(point, _)| *point != walk.reached());
        let is_overdue = walk.all_refusers().len() > newest.f.into() && {
            let (_, since) = *self.refused.get_or_insert((walk.reached(), around.now));
            since + PATIENCE_DELTAS * around.delta <= around.now
        };
        (is_overdue && around.sources.iter().all(|source| walk.has_tried(source)))
            || asked.all(|peer| walk.all_refusers().contains(&peer))
    }

    fn search(
        &mut self,
        around: Surroundings,
        player: PlayerId,
        tip: Point,
        sessions: &mut Sessions,
    ) -> Option<Envelope> {
        let top = match sessions.unsearched {
            Unsearched::Nothing => return None,
            Unsearched::Everything => {
                self.walk = None;
                tip
            }
            Unsearched::Below(point) => point,
        };
        let walk = self.walk.get_or_insert_with(|| {
            let first = around.committees.iter().find(|it| it.level >= Level::TWO);
            Walk::new(top, first.map_or(top, |it| Point::new(it.number, it.base)), Some(player))
        });
        for (layout, slot, batch) in own_batches(walk, around.committees, player) {
            batch.marks().iter().for_each(|mark| sessions.recall_mark(*mark, layout.epoch));
            receipts(layout, slot, batch.runs()).for_each(|it| sessions.recall_receipt(it));
        }
        let question = walk.advance(around, 0);
        let is_over = walk.reached() <= walk.bottom;
        sessions.over_limit.retain(|_| !is_over);
        sessions.unsearched =
            if is_over { Unsearched::Nothing } else { Unsearched::Below(walk.reached()) };
        question
    }
}
