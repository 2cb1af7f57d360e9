//! Rebuilding the sessions that were opened before a checkpoint, from the player's own batches.
//!
//! The search goes back from the tip, and only while a client waits. A session that was active
//! lately is found at once, however long the ledger is.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use super::{Caller, MAX_RECEIPTS, MAX_SESSIONS, Sessions};
use crate::replica::history::{layouts, receipts};
use crate::replica::walk::{Surroundings, Walk};
use crate::types::wire::{Answer, Envelope, Message, Receipt, Reply};
use crate::types::{Batch, Committee, Layout, Peer, PlayerId, Point, SessionId, Time};

/// What the ledger holds of each session, from where the walk has reached to the tip.
struct Search {
    walk: Walk,
    /// Consecutive, and up to the session's last run.
    found: BTreeMap<SessionId, VecDeque<Receipt>>,
    /// Some session did not fit, so that one is not among `found` proves nothing.
    is_full: bool,
}

impl Search {
    fn receipts_of(&mut self, session: SessionId) -> Option<&mut VecDeque<Receipt>> {
        self.is_full |= self.found.len() >= MAX_SESSIONS;
        match self.is_full {
            true => self.found.get_mut(&session),
            false => Some(self.found.entry(session).or_default()),
        }
    }

    /// The answer for `caller`, once the search has gone far enough for one.
    fn settle(&self, caller: Caller, sessions: &mut Sessions, tip: Point) -> Option<Vec<Reply>> {
        let Caller { session, confirmed, .. } = caller;
        // No batch holds a session before the epoch that its id names.
        let is_whole = self.walk.reached().epoch <= session.epoch();
        let is_over = is_whole || self.walk.is_hopeless();
        let suffices = |it: &VecDeque<Receipt>| {
            it.len() >= MAX_RECEIPTS || it.front().is_some_and(|it| it.run.first <= confirmed)
        };
        match self.found.get(&session) {
            Some(found) if is_over || suffices(found) => {
                sessions.restore(session, found, tip.epoch)
            }
            None if is_whole && !self.is_full && confirmed == 0 => {
                sessions.restore(session, &VecDeque::new(), tip.epoch);
            }
            None if is_over || self.is_full => {}
            _ => return None,
        }
        Some(sessions.resume(caller, tip.epoch))
    }
}

#[derive(Default)]
pub struct Rebuild {
    waiting: BTreeMap<SessionId, Caller>,
    search: Option<Search>,
}

impl Rebuild {
    /// A caller that does not fit asks again.
    pub fn wait(&mut self, caller: Caller) {
        if self.waiting.len() < MAX_SESSIONS {
            self.waiting.insert(caller.session, caller);
        }
    }

    pub fn is_awaited(&self) -> bool {
        !self.waiting.is_empty()
    }

    pub fn note_gone(&mut self, client: Peer) {
        self.waiting.retain(|_, caller| caller.client != client);
        self.search.take_if(|_| self.waiting.is_empty());
    }

    /// What has been found no longer reaches the tip.
    pub fn note_jump(&mut self) {
        self.search = None;
    }

    pub fn note_committed(&mut self, receipt: &Receipt) {
        let found = self.search.as_mut().and_then(|it| it.receipts_of(receipt.run.session));
        if let Some(found) = found {
            found.drain(..found.len().saturating_sub(MAX_RECEIPTS - 1));
            found.push_back(receipt.clone());
        }
    }

    pub fn take(&mut self, now: Time, from: Peer, answer: &Answer) -> bool {
        self.search.as_mut().is_some_and(|search| search.walk.take(now, from, answer))
    }

    pub fn deadline(&self) -> Option<Time> {
        self.search.as_ref()?.walk.deadline()
    }

    /// The next question to a source, and the answers for the callers that need wait no longer.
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
        let search = self.search.get_or_insert_with(|| Search {
            walk: Walk::new(tip, Point::default(), Some(player)),
            found: BTreeMap::new(),
            is_full: false,
        });
        for (layout, slot, batch) in own_batches(&mut search.walk, around.committees, player) {
            let all: Vec<_> = receipts(layout, slot, batch.runs()).collect();
            for receipt in all.into_iter().rev() {
                if let Some(found) = search.receipts_of(receipt.run.session)
                    && found.len() < MAX_RECEIPTS
                {
                    found.push_front(receipt);
                }
            }
        }
        let mut messages = Vec::from_iter(search.walk.advance(around, 0));
        self.waiting.retain(|_, caller| {
            let Some(replies) = search.settle(*caller, sessions, tip) else { return true };
            messages.extend(replies.into_iter().map(|it| Message::Reply(it).to(caller.client)));
            false
        });
        self.search.take_if(|_| self.waiting.is_empty());
        messages
    }
}

/// The player's batches that `walk` has reached since the last call, the newest first, each with its
/// epoch's layout and its slot.
pub(super) fn own_batches(
    walk: &mut Walk,
    committees: &[Committee],
    player: PlayerId,
) -> Vec<(Arc<Layout>, usize, Batch)> {
    let (mut top, mut all) = (walk.reached().epoch, Vec::new());
    while let Some((block, batches)) = walk.poll(committees) {
        let committee = &committees[block.configuration as usize];
        let Some(slot) = committee.slot(player) else { continue };
        let epochs = layouts(committee, block.start.length, &block.filled).zip(&block.filled);
        let own = epochs.filter(|(_, filled)| !filled.digests[slot].is_empty()).zip(batches);
        // A block may reach above the one after it, since sources cut theirs differently.
        let own = own.filter(|((layout, _), _)| layout.epoch < top);
        let own: Vec<_> = own.map(|((layout, _), batch)| (Arc::new(layout), slot, batch)).collect();
        all.extend(own.into_iter().rev());
        top = block.start.next;
    }
    all
}
