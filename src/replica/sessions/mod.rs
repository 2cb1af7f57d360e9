//! Each client's numbered stream, on its way from queue to batch to ledger exactly once.
//!
//! What is committed follows from the player's own batches in the ledger, so it survives anything
//! that the ledger does.
//!
//! `names` adds what a named session needs, and `owners` guards the others. After a jump, `rebuild` finds
//! a session in the history, and `recall` a name.

mod backlog;
mod names;
mod owners;
mod rebuild;
mod recall;
#[cfg(test)]
mod tests;

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, VecDeque};

use borsh::{BorshDeserialize, BorshSerialize};

use super::schedule::Load;
use crate::types::wire::{MAX_SESSION_QUEUE_BYTES, Receipt, Reply};
use crate::types::{
    Batch, Epoch, Ids, LinkKey, MAX_MARKS, MAX_WINDOW, Mark, Owner, Packed, Peer, Quota, Run,
    SessionId, encode,
};
use backlog::Backlog;
pub use names::NameRequest;
use names::{Name, Unsearched};
pub use owners::Owners;
pub use rebuild::Rebuild;
pub use recall::Recall;

/// There is room for so many named sessions, and for as many others.
pub const MAX_SESSIONS: usize = 1024;
/// A session with this many unconfirmed runs gets no more until its client catches up.
pub const MAX_RECEIPTS: usize = 256;
/// Past this, only sessions with nothing queued are served, so a flood shuts nobody out.
pub const MAX_QUEUE_BYTES: usize = 48 << 20;

/// The client behind a request, and how many of the session's receipts it has.
#[derive(Clone, Copy)]
pub struct Caller {
    pub session: SessionId,
    pub client: Peer,
    pub confirmed: u64,
}

#[derive(Default, BorshSerialize, BorshDeserialize)]
struct Session {
    /// The first number that is not committed.
    committed: u64,
    receipts: VecDeque<Receipt>,
    last_commit: Epoch,
    /// The first number that is in no batch, which the backlog starts with.
    #[borsh(skip)]
    batched: u64,
    #[borsh(skip)]
    runs_in_flight: usize,
    #[borsh(skip)]
    backlog: Backlog,
    #[borsh(skip)]
    client: Option<Peer>,
    /// Of the last client, which may be gone.
    #[borsh(skip)]
    key: Option<LinkKey>,
    #[borsh(skip)]
    name: Option<Name>,
}

impl Session {
    fn at(committed: u64, last_commit: Epoch) -> Session {
        Session { committed, batched: committed, last_commit, ..Session::default() }
    }

    /// The first number whose receipt is kept.
    fn kept_from(&self) -> u64 {
        self.receipts.front().map_or(self.committed, |it| it.run.first)
    }

    fn next(&self) -> u64 {
        self.batched.saturating_add(self.backlog.count())
    }

    fn can_batch(&self) -> bool {
        self.backlog.count() > 0 && self.receipts.len() + self.runs_in_flight < MAX_RECEIPTS
    }

    /// Whether the next batch should have something of it.
    fn is_ready(&self) -> bool {
        self.can_batch() || self.owes_fence()
    }

    fn owes_fence(&self) -> bool {
        self.name.as_ref().is_some_and(Name::owes_fence)
    }

    fn hear(&mut self, client: Peer, confirmed: u64) {
        (self.client, self.key) = (Some(client), Some(client.key()));
        self.release(confirmed);
    }

    /// Drops the receipts below `number`.
    fn release(&mut self, number: u64) {
        self.name.iter_mut().for_each(|name| name.release(number.min(self.committed)));
        while self.receipts.front().is_some_and(|receipt| receipt.run.end() <= number) {
            self.receipts.pop_front();
        }
    }

    /// Takes in `earlier` if it leads up to the receipts that it has.
    fn prepend(&mut self, earlier: Receipt) {
        if earlier.run.end() == self.kept_from() && self.receipts.len() < MAX_RECEIPTS {
            self.receipts.push_front(earlier);
        }
    }

    /// Whether nothing more happens in this session until its client speaks.
    fn is_at_rest(&self) -> bool {
        let is_fencing = self.name.as_ref().is_some_and(Name::is_fencing);
        self.batched == self.committed && !self.can_batch() && !is_fencing
    }

    /// A client that returns is told to send these again.
    fn drop_backlog_if_abandoned(&mut self) {
        if self.client.is_none() && self.is_at_rest() {
            self.backlog = Backlog::default();
        }
    }

    fn skip_committed(&mut self) {
        self.backlog.discard(self.committed.saturating_sub(self.batched));
        self.batched = self.batched.max(self.committed);
    }
}

/// Every session that the replica remembers. Its encoding is the checkpoint's.
///
/// In each session, `committed <= batched <= next`, and the numbers from `committed` to `next` are in
/// a batch in flight or in the backlog, once each and in order. Only `next` is ever accepted, so no
/// retry can commit a transaction twice. A session that may have been forgotten is never taken for new.
#[derive(Default, BorshSerialize, BorshDeserialize)]
pub struct Sessions {
    table: BTreeMap<SessionId, Session>,
    /// Every forgotten session that had committed was opened before this epoch.
    horizon: Epoch,
    /// A session that was opened before this epoch may have runs that this replica has jumped over.
    #[borsh(skip)]
    doubted: Epoch,
    #[borsh(skip)]
    unsearched: Unsearched,
    /// The owners that have had a name forgotten since the jump. The search takes no more of theirs,
    /// since it could find an earlier mark of that name, and take it for the last.
    #[borsh(skip)]
    over_limit: BTreeSet<Owner>,
    /// The sessions that may have a backlog, or a fence that is in no batch.
    #[borsh(skip)]
    queued: BTreeSet<SessionId>,
    /// Moves the first pick of a batch from session to session.
    #[borsh(skip)]
    turn: usize,
}

impl Sessions {
    /// With no name, and until a jump has left some in doubt, this is what release 0.1 stores.
    pub fn encoded(&self) -> Vec<u8> {
        let marks: Vec<_> =
            self.table.values().filter_map(|it| it.name.as_ref()?.saved()).collect();
        let has_names = self.unsearched != Unsearched::Nothing || self.named().next().is_some();
        let names = has_names.then(|| encode(&(self.unsearched, &self.over_limit, marks)));
        let doubted = (has_names || self.doubted > Epoch(0)).then(|| encode(&self.doubted));
        [encode(self), doubted.unwrap_or_default(), names.unwrap_or_default()].concat()
    }

    pub fn decode(mut bytes: &[u8]) -> Option<Sessions> {
        let sessions = Sessions::deserialize(&mut bytes).ok()?;
        let doubted =
            if bytes.is_empty() { Epoch(0) } else { Epoch::deserialize(&mut bytes).ok()? };
        let (unsearched, over_limit, marks): (_, _, Vec<Mark>) =
            if bytes.is_empty() { Default::default() } else { borsh::from_slice(bytes).ok()? };
        let mut sessions = Sessions { doubted, unsearched, over_limit, ..sessions };
        sessions.restore_names(marks);
        Some(sessions)
    }

    /// Forgets the sessions that may be in what was jumped over, up to `end`: these, or else
    /// all. None of them is taken for new afterwards, since the horizon passes them, and a name is
    /// searched for.
    pub fn doubt(&mut self, end: Epoch, only: Option<BTreeSet<SessionId>>) {
        if only.as_ref().is_none_or(|only| only.iter().any(SessionId::is_named)) {
            self.unsearched = Unsearched::Everything;
            self.over_limit.retain(|_| only.is_some());
        }
        if only.as_ref().is_none_or(|only| !only.is_empty()) {
            self.table.retain(|id, _| only.as_ref().is_some_and(|only| !only.contains(id)));
            self.queued.retain(|id| self.table.contains_key(id));
            (self.doubted, self.horizon) = (end, self.horizon.max(end));
        }
    }

    /// Whether only the history can say where this session without a name stands, or give its
    /// receipts from `confirmed` on.
    pub fn needs_history(&self, id: SessionId, confirmed: u64) -> bool {
        !id.is_named()
            && id.epoch() < self.doubted
            && self.table.get(&id).is_none_or(|it| confirmed < it.kept_from())
    }

    /// Takes in a session's last `receipts`, which are none only if it has never committed.
    fn restore(&mut self, id: SessionId, receipts: &VecDeque<Receipt>, unfinished: Epoch) {
        if !self.remembers(&id) {
            self.make_room(false);
        }
        let committed = receipts.back().map_or(0, |last| last.run.end());
        let session = self.table.entry(id).or_insert_with(|| Session::at(committed, unfinished));
        receipts.iter().rev().for_each(|receipt| session.prepend(receipt.clone()));
    }

    /// Makes a decoded checkpoint ready for use.
    pub fn reopened(mut self) -> Sessions {
        self.table.values_mut().for_each(Session::skip_committed);
        // The first release takes a bound id's mark for part of its epoch, and so for the horizon.
        self.horizon = SessionId { opened: self.horizon, random: 0 }.epoch();
        self
    }

    /// The epoch that the id of a new session names.
    pub fn opening_epoch(&self, unfinished: Epoch) -> Epoch {
        unfinished.max(self.horizon)
    }

    pub fn remembers(&self, id: &SessionId) -> bool {
        self.table.contains_key(id)
    }

    /// Queues what is new of `transactions`, which are numbered from `first`.
    pub fn append(
        &mut self,
        caller: Caller,
        first: u64,
        mut transactions: Packed,
        unfinished: Epoch,
    ) -> Option<Reply> {
        let Caller { session: id, client, confirmed } = caller;
        // Whoever sent it hears why when it next asks.
        if id.is_named() && !self.is_holder(id, client) {
            return None;
        }
        if !self.table.contains_key(&id) {
            if self.may_be_forgotten(id, confirmed, unfinished) {
                return Some(Reply::Expired(id));
            }
            if !self.make_room(false) {
                return Some(Reply::Busy { session: id, next: 0 });
            }
        }
        let queued = self.queued.iter().filter_map(|id| self.table.get(id));
        let total: usize = queued.map(|session| session.backlog.footprint()).sum();
        let session = self.table.entry(id).or_insert_with(|| Session::at(0, unfinished));
        session.hear(client, confirmed);
        let known = session.next().checked_sub(first)?;
        let own = session.backlog.footprint();
        if own >= MAX_SESSION_QUEUE_BYTES || (own > 0 && total >= MAX_QUEUE_BYTES) {
            return Some(Reply::Busy { session: id, next: session.next() });
        }
        if known > 0 {
            transactions.take(u32::try_from(known).unwrap_or(u32::MAX), u32::MAX);
            // The rest would otherwise hold the whole message while it counts only for itself.
            transactions = transactions.detached();
        }
        session.backlog.push_back(transactions);
        self.queued.insert(id);
        None
    }

    /// The receipts that a client lacks, then where it should go on from.
    pub fn resume(&mut self, caller: Caller, unfinished: Epoch) -> Vec<Reply> {
        let Caller { session: id, client, confirmed } = caller;
        let forgotten = self.may_be_forgotten(id, confirmed, unfinished);
        let Some(session) = self.table.get_mut(&id) else {
            let new = Reply::Expect { session: id, next: 0 };
            return vec![if forgotten { Reply::Expired(id) } else { new }];
        };
        session.hear(client, confirmed);
        if !(session.kept_from()..=session.next()).contains(&confirmed) {
            return vec![Reply::Expired(id)];
        }
        let expect = Reply::Expect { session: id, next: session.next() };
        session.receipts.iter().cloned().map(Reply::Committed).chain([expect]).collect()
    }

    pub fn load(&self, quota: Quota) -> Load {
        let sessions = || self.queued.iter().filter_map(|id| self.table.get(id));
        let (count, bytes) = sessions().filter(|it| it.can_batch()).fold((0, 0), |sum, it| {
            (sum.0 + it.backlog.count(), sum.1 + it.backlog.payload_bytes())
        });
        match count {
            0 if !sessions().any(Session::owes_fence) => Load::None,
            _ if count >= quota.transactions.into() || bytes >= quota.bytes.into() => Load::Full,
            _ => Load::Partial,
        }
    }

    /// Takes all that is queued, up to `quota`, which the sessions share evenly.
    ///
    /// No session is in a batch for an `epoch` before the one that its id names. So one that names a
    /// checkpoint's epoch, or a later one, has nothing behind that checkpoint.
    pub fn take(&mut self, quota: Quota, epoch: Epoch) -> (Ids, Vec<Packed>) {
        let opened = self.queued.iter().filter(|id| id.epoch() <= epoch);
        let ready = opened.filter(|id| self.table.get(id).is_some_and(Session::is_ready));
        let mut takers: Vec<_> = ready.map(|id| (*id, Vec::new())).collect();
        self.turn = (self.turn + 1).checked_rem(takers.len()).unwrap_or(0);
        takers.rotate_left(self.turn);
        let mut marks = 0..MAX_MARKS;
        takers.retain(|(id, _)| !id.is_named() || marks.next().is_some());
        let mut room = quota;
        let mut hungry: Vec<_> = takers.iter_mut().collect();
        while !hungry.is_empty() {
            let share = room.scaled(1, hungry.len() as u32);
            hungry.retain_mut(|(id, pieces)| {
                let Some(session) = self.table.get_mut(id) else { return false };
                let transactions = share.transactions.min(room.transactions);
                let bytes = share.bytes.min(room.bytes);
                let used = session.backlog.take(Quota { transactions, bytes }, pieces);
                room.transactions -= used.transactions;
                room.bytes -= used.bytes;
                used.transactions > 0 && session.backlog.count() > 0
            });
        }
        let (mut ids, mut all) = (Ids::default(), Vec::new());
        for (id, pieces) in takers {
            let Some(session) = self.table.get_mut(&id) else { continue };
            ids.marks.extend(session.name.as_mut().and_then(|name| name.propose(&pieces)));
            let count = pieces.iter().map(Packed::count).sum();
            ids.runs.extend((count > 0).then_some(Run {
                session: id,
                first: session.batched,
                count,
            }));
            all.extend(pieces);
        }
        self.note_batched(&ids);
        let has_more = |it: &Session| it.backlog.count() > 0 || it.owes_fence();
        self.queued.retain(|id| self.table.get(id).is_some_and(has_more));
        (ids, all)
    }

    /// Takes note of a batch that is in flight.
    pub fn note_batched(&mut self, ids: &Ids) {
        ids.runs.iter().for_each(|run| self.note_run(run));
        ids.marks.iter().for_each(|mark| self.note_proposed(*mark));
    }

    fn note_run(&mut self, run: &Run) {
        let session =
            self.table.entry(run.session).or_insert_with(|| Session::at(run.first, Epoch(0)));
        session.batched = run.end();
        session.runs_in_flight += 1;
    }

    /// Returns the client to tell.
    pub fn note_committed(&mut self, receipt: Receipt) -> Option<Peer> {
        let session = self.table.entry(receipt.run.session).or_default();
        (session.committed, session.last_commit) = (receipt.run.end(), receipt.layout.epoch);
        session.runs_in_flight = session.runs_in_flight.saturating_sub(1);
        session.skip_committed();
        if session.receipts.len() >= MAX_RECEIPTS {
            session.receipts.pop_front();
        }
        session.receipts.push_back(receipt);
        session.drop_backlog_if_abandoned();
        let client = session.client;
        self.forget_excess(false);
        client
    }

    /// Puts back what the ledger lacks of a dropped batch, and counts it. Later batches go first.
    pub fn requeue(&mut self, batch: &Batch) -> u64 {
        let (mut transactions, mut requeued) = (batch.transactions().clone(), 0);
        for run in batch.runs() {
            let piece = transactions.take(run.count, u32::MAX);
            let Some(session) = self.table.get_mut(&run.session) else { continue };
            session.runs_in_flight = 0;
            if session.batched == run.end() && session.committed < run.end() {
                requeued += run.end() - run.first.max(session.committed);
                session.backlog.push_front(piece);
                session.batched = run.first;
                session.skip_committed();
                self.queued.insert(run.session);
            }
        }
        batch.marks().iter().for_each(|mark| self.note_dropped(mark.session));
        requeued
    }

    pub fn note_gone(&mut self, client: Peer) {
        for session in self.table.values_mut().filter(|session| session.client == Some(client)) {
            session.client = None;
            session.drop_backlog_if_abandoned();
        }
    }

    pub fn clients(&self) -> BTreeSet<Peer> {
        self.table.values().filter_map(|session| session.client).collect()
    }

    /// An id from the far future would have the ledger run empty epochs up to it, so it counts too.
    fn may_be_forgotten(&self, id: SessionId, confirmed: u64, unfinished: Epoch) -> bool {
        let latest = unfinished.max(self.horizon).plus(MAX_WINDOW.into());
        confirmed > 0 || !(self.horizon..=latest).contains(&id.epoch())
    }

    /// How many sessions there are with a name, or without.
    fn count(&self, named: bool) -> usize {
        let names = self.named().count();
        if named { names } else { self.table.len() - names }
    }

    /// It follows every commit, and counting walks the names, so the table's size is looked at first.
    fn forget_excess(&mut self, named: bool) {
        while self.table.len() > MAX_SESSIONS
            && self.count(named) > MAX_SESSIONS
            && self.forget_one(named)
        {}
    }

    /// Says whether there is room for one more session of the kind.
    fn make_room(&mut self, named: bool) -> bool {
        self.count(named) < MAX_SESSIONS || self.forget_one(named)
    }

    /// Forgets a session of the kind that has nothing under way. It is of the key that has the most, so
    /// that one client cannot push out another's, and of those without a link it committed longest ago.
    fn forget_one(&mut self, named: bool) -> bool {
        let kind = || self.table.iter().filter(|(id, _)| id.is_named() == named);
        let owner = |it: &Session| (it.key.filter(|_| !named), it.name.as_ref().map(Name::owner));
        let mut counts = BTreeMap::<_, usize>::new();
        kind().for_each(|(_, session)| *counts.entry(owner(session)).or_default() += 1);
        let rank =
            |it: &Session| (Reverse(counts[&owner(it)]), it.client.is_some(), it.last_commit);
        // A name cannot be had back, so none goes while a key that has more is merely busy.
        let most = counts.values().copied().max().filter(|_| named);
        let idle = kind().filter(|(_, it)| it.is_at_rest() && Some(counts[&owner(it)]) >= most);
        let Some((&id, session)) = idle.min_by_key(|(_, it)| rank(it)) else { return false };
        if let Some(name) = &session.name {
            self.over_limit.extend((self.unsearched != Unsearched::Nothing).then(|| name.owner()));
        } else if session.committed > 0 {
            // One that never committed may be taken for new. So the horizon never passes the ledger,
            // where it would hold new sessions back.
            self.horizon = self.horizon.max(id.epoch().next());
        }
        self.remove(id);
        true
    }

    fn remove(&mut self, id: SessionId) {
        self.queued.remove(&id);
        self.table.remove(&id);
    }
}
