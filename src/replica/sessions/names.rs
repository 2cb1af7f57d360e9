//! Named sessions, which outlive their clients: claiming one, the fence, and its marks.
//!
//! A fence is a step in the session's own stream. From the claim on, nothing of an earlier holder is
//! queued or requeued, and batches commit in order. So once the fence is committed, the count is final.

use borsh::{BorshDeserialize, BorshSerialize};

use super::{Backlog, Caller, Session, Sessions};
use crate::types::wire::{Claim, Envelope, Grant, Hold, Message, Receipt, Reply};
use crate::types::{Epoch, Mark, NameHash, Owner, Packed, Peer, Point, SessionId};

/// What a named session has beyond any other. Holders keep `committed <= proposed <= newest`.
pub(super) struct Name {
    /// None while no mark of it is known to be committed.
    committed: Option<Mark>,
    /// The last mark in any batch.
    proposed: Mark,
    /// The holder that the latest claim makes. The session's `client` is that one's link.
    newest: u32,
    /// No client wants a receipt below this number.
    released: u64,
}

impl Name {
    fn new(proposed: Mark) -> Name {
        Name { committed: None, proposed, newest: proposed.holder, released: proposed.kept_from() }
    }

    pub(super) fn owner(&self) -> Owner {
        self.proposed.owner
    }

    /// Whether the newest holder's fence has yet to be committed.
    pub(super) fn is_fencing(&self) -> bool {
        self.committed.is_none_or(|mark| mark.holder < self.newest)
    }

    /// Whether it has yet to go into a batch.
    pub(super) fn owes_fence(&self) -> bool {
        self.proposed.holder < self.newest
    }

    pub(super) fn release(&mut self, number: u64) {
        self.released = self.released.max(number);
    }

    /// The mark for a batch that has these `pieces` of the session, if it needs one.
    pub(super) fn propose(&mut self, pieces: &[Packed]) -> Option<Mark> {
        let mut mark = Mark { holder: self.newest, ..self.proposed };
        for transaction in pieces.iter().flat_map(Packed::iter) {
            mark.digest.push(transaction);
            mark.count += 1;
        }
        (mark != self.proposed).then(|| {
            self.proposed = mark.keeping_from(self.released);
            self.proposed
        })
    }

    /// For a checkpoint.
    pub(super) fn saved(&self) -> Option<Mark> {
        self.committed.map(|mark| mark.keeping_from(self.released))
    }
}

/// The part of the ledger that may hold the last mark of a name which the replica does not have.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Unsearched {
    #[default]
    Nothing,
    Everything,
    Below(Point),
}

/// A request about a name.
#[derive(Clone, Copy)]
pub enum NameRequest {
    Claim(Claim),
    Hold(Hold),
}

impl Session {
    fn grant(&self) -> Option<Reply> {
        let mark = self.name.as_ref().filter(|name| !name.is_fencing())?.committed?;
        let receipts = self.receipts.iter().cloned().collect();
        Some(Reply::Granted(Box::new(Grant { mark, receipts })))
    }
}

impl Sessions {
    /// Whether `request` must wait until more of the history has been searched.
    pub fn needs_search(&self, client: Peer, request: NameRequest) -> bool {
        let (name, confirmed) = match request {
            NameRequest::Claim(claim) => (claim.name, None),
            NameRequest::Hold(hold) => (hold.name, Some(hold.confirmed)),
        };
        let is_whole = |session: &Session| {
            let name = session.name.as_ref().filter(|name| name.committed.is_some());
            let wanted = name.map(|name| confirmed.unwrap_or(name.released));
            session.client == Some(client) || wanted.is_some_and(|it| session.kept_from() <= it)
        };
        self.unsearched != Unsearched::Nothing
            && !self.find(name, client).and_then(|id| self.table.get(&id)).is_some_and(is_whole)
    }

    /// `unfinished` is the first epoch that is not committed.
    pub fn answer(
        &mut self,
        client: Peer,
        request: NameRequest,
        unfinished: Epoch,
    ) -> Vec<Envelope> {
        let replies = match request {
            NameRequest::Claim(claim) => self.claim(client, claim, unfinished),
            NameRequest::Hold(hold) => {
                self.hold(client, hold, unfinished).into_iter().map(|it| (client, it)).collect()
            }
        };
        replies.into_iter().map(|(peer, reply)| Message::Reply(reply).to(peer)).collect()
    }

    /// A link that asks again gets no second fence.
    fn claim(&mut self, client: Peer, claim: Claim, unfinished: Epoch) -> Vec<(Peer, Reply)> {
        let id = match self.find(claim.name, client) {
            Some(id) => id,
            None if !claim.create => return vec![(client, Reply::UnknownName)],
            None if !self.make_room(true) => return Vec::new(),
            None => {
                let id = claim.name.session(&client.key(), self.opening_epoch(unfinished));
                self.name_of(Mark::first(id, &client.key()), unfinished);
                id
            }
        };
        let Some(session) = self.table.get_mut(&id) else { return Vec::new() };
        let earlier = session.client.replace(client);
        if earlier == Some(client) {
            return Vec::from_iter(session.grant().map(|grant| (client, grant)));
        }
        session.name.iter_mut().for_each(|name| name.newest = name.newest.saturating_add(1));
        session.backlog = Backlog::default();
        self.queued.insert(id);
        Vec::from_iter(earlier.map(|earlier| (earlier, Reply::Fenced)))
    }

    /// What [`resume`](Sessions::resume) gives, if the client is still the session's holder.
    pub fn hold(&mut self, client: Peer, hold: Hold, unfinished: Epoch) -> Vec<Reply> {
        let Hold { session, name, holder, confirmed } = hold;
        let known = self.find(name, client).filter(|id| *id == session);
        match known.and_then(|id| self.table.get(&id)?.name.as_ref()) {
            Some(name) if name.newest > holder => vec![Reply::Fenced],
            // A restart may have to commit again what was granted. The client asks again.
            Some(name) if name.newest == holder && name.is_fencing() => Vec::new(),
            Some(name) if name.newest == holder => {
                self.resume(Caller { session, client, confirmed }, unfinished)
            }
            _ => vec![Reply::Expired(session)],
        }
    }

    /// Whether `client` may append to the named session.
    pub(super) fn is_holder(&self, id: SessionId, client: Peer) -> bool {
        let session = self.table.get(&id).filter(|session| session.client == Some(client));
        session.and_then(|it| it.name.as_ref()).is_some_and(|name| !name.is_fencing())
    }

    pub(super) fn note_proposed(&mut self, mark: Mark) {
        let name = self.name_of(mark, Epoch(0));
        (name.proposed, name.newest) = (mark, name.newest.max(mark.holder));
    }

    /// Follows the batch's runs. Returns the grant, if this is the fence that a client waits for.
    pub fn note_marked(&mut self, mark: Mark, epoch: Epoch) -> Option<Envelope> {
        let name = self.name_of(mark, epoch);
        let was_fencing = name.is_fencing();
        if (name.proposed.holder, name.proposed.count) < (mark.holder, mark.count) {
            name.proposed = mark;
        }
        (name.committed, name.newest) = (Some(mark), name.newest.max(mark.holder));
        let session = self.table.get_mut(&mark.session)?;
        session.last_commit = epoch;
        session.release(mark.kept_from());
        let claimant = session.client.filter(|_| was_fencing);
        let grant = claimant.and_then(|client| Some(Message::Reply(session.grant()?).to(client)));
        self.forget_excess(true);
        grant
    }

    /// Follows the batch's runs, when a closing has dropped it and every later one.
    pub(super) fn note_dropped(&mut self, id: SessionId) {
        let Some(session) = self.table.get_mut(&id) else { return };
        let Some((committed, name)) =
            session.name.as_mut().and_then(|it| Some((it.committed?, it)))
        else {
            // There is no digest to go on from. Its client asks again.
            self.search_again();
            return self.remove(id);
        };
        name.proposed = committed;
        if name.is_fencing() {
            session.backlog = Backlog::default();
            self.queued.insert(id);
        }
    }

    /// Takes in a mark from the history, which is searched from the newest batch back.
    pub(super) fn recall_mark(&mut self, mark: Mark, epoch: Epoch) {
        if !self.over_limit.contains(&mark.owner) {
            self.restore_mark(mark, epoch);
        }
    }

    /// Takes in the last committed mark of a name, unless a later one is known.
    pub fn restore_mark(&mut self, mark: Mark, epoch: Epoch) {
        let known = self.named().find(|id| id.random == mark.session.random);
        if known.is_none_or(|id| id == mark.session) {
            self.name_of(mark, epoch).committed.get_or_insert(mark);
            self.forget_excess(true);
        }
    }

    /// For when a name goes that was never committed. The search has passed over its marks.
    fn search_again(&mut self) {
        if self.unsearched != Unsearched::Nothing {
            self.unsearched = Unsearched::Everything;
        }
    }

    /// Takes in a receipt from the history, after the mark of its batch.
    pub(super) fn recall_receipt(&mut self, receipt: Receipt) {
        let Some(session) = self.table.get_mut(&receipt.run.session) else { return };
        if session.name.as_ref().is_some_and(|name| name.released < receipt.run.end()) {
            session.prepend(receipt);
        }
    }

    /// Takes in a checkpoint's marks, and forgets the names that had none.
    pub(super) fn restore_names(&mut self, marks: Vec<Mark>) {
        marks.into_iter().for_each(|mark| self.name_of(mark, Epoch(0)).committed = Some(mark));
        let before = self.table.len();
        self.table.retain(|id, session| !id.is_named() || session.name.is_some());
        if self.table.len() < before {
            self.search_again();
        }
    }

    pub(super) fn named(&self) -> impl Iterator<Item = SessionId> {
        self.table.range(SessionId::named(Epoch(0), 0)..).map(|(id, _)| *id)
    }

    fn find(&self, name: NameHash, client: Peer) -> Option<SessionId> {
        let random = name.session(&client.key(), Epoch(0)).random;
        self.named().find(|id| id.random == random)
    }

    /// The name that `mark` is of. If it is new, it replaces any that was forgotten and created again.
    fn name_of(&mut self, mark: Mark, epoch: Epoch) -> &mut Name {
        let id = mark.session;
        if self.table.get(&id).is_none_or(|session| session.name.is_none()) {
            let earlier = self.named().find(|it| it.random == id.random && *it != id);
            earlier.into_iter().for_each(|earlier| self.remove(earlier));
        }
        let session = self.table.entry(id).or_insert_with(|| Session::at(mark.count, epoch));
        session.name.get_or_insert_with(|| Name::new(mark))
    }
}
