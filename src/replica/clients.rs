//! What a replica does for its player's clients: appends, receipts and fresh reads.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::history::{layouts, receipts};
use super::identity::Identity;
use super::schedule::Load;
use super::sessions::{Caller, NameRequest, Owners, Rebuild, Recall, Sessions};
use super::walk::Surroundings;
use crate::types::store::Recovered;
use crate::types::wire::{Answer, Envelope, MAX_APPEND_BYTES, Message, Reply, Request};
use crate::types::{
    Batch, Committee, Epoch, Ids, Invalid, Layout, Level, LostState, Nonce, Packed, Peer, PlayerId,
    Point, Quota, SessionId, Standing, Time, require,
};

/// Further fresh reads of one key get no answer until their clients ask again.
const MAX_FRESH_READS: usize = 256;

/// Whether a replica can take transactions.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Admission {
    Open(Level),
    /// It may not know all that its player has proposed, so it could commit something twice.
    CatchingUp,
    Closed(Option<Standing>),
}

struct FreshRead {
    nonce: Nonce,
    client: Peer,
    proposed: bool,
}

/// The paper's queue `TX` (Algorithm 1, line 4), with whom to tell of each commit.
///
/// Each request is checked against its session's owner before it reaches the sessions.
#[derive(Default)]
pub struct ClientService {
    pub sessions: Sessions,
    owners: Owners,
    rebuild: Rebuild,
    recall: Recall,
    fresh_reads: Vec<FreshRead>,
}

impl ClientService {
    /// Brings the checkpoint's `sessions` up to date with the player's own batches after it.
    pub fn recover(
        sessions: Sessions,
        identity: &Identity,
        committees: &[Committee],
        recovered: &Recovered,
    ) -> Result<ClientService, LostState> {
        let owners = Owners::recover(recovered.owners.as_deref())?;
        let mut clients =
            ClientService { sessions: sessions.reopened(), owners, ..ClientService::default() };
        for (block, ids) in &recovered.replay {
            let committee =
                usize::try_from(block.configuration).ok().and_then(|it| committees.get(it));
            let committee = committee.ok_or(LostState("a block has no configuration"))?;
            let mut layouts = layouts(committee, block.start.length, &block.filled);
            for ((epoch, slot, _), ids) in block.bodies().zip(ids) {
                if Some(slot) == identity.slot(committee)
                    && let Some(layout) = layouts.find(|layout| layout.epoch == epoch)
                {
                    clients.note_committed(layout, slot, ids);
                }
            }
        }
        Ok(clients)
    }

    /// `unfinished` is the first epoch that is not committed.
    pub fn handle(
        &mut self,
        client: Peer,
        request: Request,
        admission: Admission,
        unfinished: Epoch,
    ) -> Result<Vec<Envelope>, Invalid> {
        let is_open = matches!(admission, Admission::Open(level) if level >= Level::TWO);
        let session = match request {
            Request::Claim(claim) if is_open => {
                return Ok(self.serve_name(client, NameRequest::Claim(claim), unfinished));
            }
            Request::Hold(hold) if is_open => {
                return Ok(self.serve_name(client, NameRequest::Hold(hold), unfinished));
            }
            // Only its holder's link gets anything into it.
            Request::Append { session, .. } if session.is_named() => None,
            Request::Append { session, .. } | Request::Resume { session, .. } => Some(session),
            Request::Open { random } => {
                self.owners.show(client, random);
                None
            }
            _ => None,
        };
        session.iter().try_for_each(|session| self.owners.check(*session, client))?;
        let replies = self.serve(client, request, admission, unfinished)?;
        let is_served = admission != Admission::CatchingUp;
        if let Some(session) = session.filter(|it| is_served && self.sessions.remembers(it)) {
            self.owners.claim(session, client);
        }
        Ok(replies.into_iter().map(|reply| Message::Reply(reply).to(client)).collect())
    }

    fn serve_name(
        &mut self,
        client: Peer,
        request: NameRequest,
        unfinished: Epoch,
    ) -> Vec<Envelope> {
        if self.sessions.needs_search(client, request) {
            self.recall.wait(client, request);
            return Vec::new();
        }
        self.recall.note_gone(client);
        self.sessions.answer(client, request, unfinished)
    }

    /// The owners of the unbound sessions, if they have changed since the last call.
    pub fn take_unsaved_owners(&mut self) -> Option<Vec<u8>> {
        self.owners.take_unsaved(|session| self.sessions.remembers(session))
    }

    fn serve(
        &mut self,
        client: Peer,
        request: Request,
        admission: Admission,
        unfinished: Epoch,
    ) -> Result<Vec<Reply>, Invalid> {
        Ok(match (request, admission) {
            (Request::Overview | Request::Order(_) | Request::Recovery(_), _) => {
                return Err(Invalid("orders go to the auditors"));
            }
            (_, Admission::CatchingUp) => Vec::new(),
            (Request::Resume { session, confirmed }, Admission::Closed(standing)) => {
                let caller = Caller { session, client, confirmed };
                last_receipts(self.sessions.resume(caller, unfinished), standing)
            }
            (Request::Hold(hold), Admission::Closed(standing)) => {
                last_receipts(self.sessions.hold(client, hold, unfinished), standing)
            }
            (_, Admission::Closed(standing)) => vec![Reply::NotAPlayer(standing)],
            // A client has seen level 2 before it sends these, so this replica is behind.
            (Request::Claim(_) | Request::Hold(_), _) => Vec::new(),
            (Request::Open { random }, _) => {
                let opened = self.sessions.opening_epoch(unfinished);
                let bound = SessionId::bound(opened, &client.key(), random);
                vec![Reply::Opened(bound), Reply::Opened(SessionId { opened, random })]
            }
            (Request::Resume { session, confirmed }, _)
                if self.sessions.needs_history(session, confirmed) =>
            {
                self.rebuild.wait(Caller { session, client, confirmed });
                Vec::new()
            }
            (Request::Append { session, confirmed, .. }, _)
                if self.sessions.needs_history(session, u64::MAX) =>
            {
                self.rebuild.wait(Caller { session, client, confirmed });
                Vec::new()
            }
            (Request::Resume { session, confirmed }, _) => {
                self.sessions.resume(Caller { session, client, confirmed }, unfinished)
            }
            (Request::Append { session, first, confirmed, body }, _) => {
                require(body.len() <= MAX_APPEND_BYTES, "an append is over 128 KiB")?;
                let caller = Caller { session, client, confirmed };
                Vec::from_iter(self.sessions.append(
                    caller,
                    first,
                    Packed::parse(body)?,
                    unfinished,
                ))
            }
            (Request::Fresh(nonce), _) => {
                self.ask_fresh(nonce, client);
                Vec::new()
            }
        })
    }

    pub fn load(&self, quota: Quota) -> Load {
        match self.sessions.load(quota) {
            Load::None if self.fresh_reads.iter().any(|read| !read.proposed) => Load::Partial,
            load => load,
        }
    }

    pub fn take_batch(&mut self, quota: Quota, epoch: Epoch) -> Batch {
        let (ids, pieces) = self.sessions.take(quota, epoch);
        let waiting = self.fresh_reads.iter_mut().filter(|read| !read.proposed);
        let nonces = waiting.take(ids.room_for_nonces()).map(|read| {
            read.proposed = true;
            read.nonce
        });
        Batch::new(ids, nonces.collect(), &pieces)
    }

    /// The receipts for the player's committed `batch`, and the answers to the fresh reads in it.
    pub fn acknowledge(
        &mut self,
        configuration: u64,
        layout: Layout,
        slot: usize,
        batch: &Batch,
    ) -> Vec<Envelope> {
        let epoch = layout.epoch;
        let mut replies = self.note_committed(layout, slot, batch.ids());
        for read in self.fresh_reads.extract_if(.., |read| batch.nonces().contains(&read.nonce)) {
            let fresh = Reply::Fresh { nonce: read.nonce, configuration, epoch };
            replies.push(Message::Reply(fresh).to(read.client));
        }
        replies
    }

    fn note_committed(&mut self, layout: Layout, slot: usize, ids: &Ids) -> Vec<Envelope> {
        let (epoch, mut replies) = (layout.epoch, Vec::new());
        for receipt in receipts(Arc::new(layout), slot, &ids.runs) {
            self.rebuild.note_committed(&receipt);
            let client = self.sessions.note_committed(receipt.clone());
            replies
                .extend(client.map(|client| Message::Reply(Reply::Committed(receipt)).to(client)));
        }
        replies.extend(ids.marks.iter().filter_map(|mark| self.sessions.note_marked(*mark, epoch)));
        replies
    }

    /// Queues again what a closing dropped of `batches`, ahead of anything newer.
    pub fn requeue<'a>(&mut self, batches: impl DoubleEndedIterator<Item = &'a Batch>) -> u64 {
        self.fresh_reads.iter_mut().for_each(|read| read.proposed = false);
        batches.rev().map(|batch| self.sessions.requeue(batch)).sum()
    }

    /// For a jump to `end`. See [`Sessions::doubt`].
    pub fn doubt(&mut self, end: Epoch, only: Option<BTreeSet<SessionId>>) {
        self.sessions.doubt(end, only);
        self.rebuild.note_jump();
    }

    /// Whether some client waits for its session to be found in the history.
    pub fn is_rebuilding(&self) -> bool {
        self.rebuild.is_awaited() || self.recall.is_awaited()
    }

    pub fn rebuild(&mut self, around: Surroundings, player: PlayerId, tip: Point) -> Vec<Envelope> {
        let mut messages = self.rebuild.advance(around, player, tip, &mut self.sessions);
        messages.extend(self.recall.advance(around, player, tip, &mut self.sessions));
        messages
    }

    /// Takes `answer` if the rebuilding has asked for it, and says whether it has.
    pub fn take_answer(&mut self, now: Time, from: Peer, answer: &Answer) -> bool {
        self.rebuild.take(now, from, answer) || self.recall.take(now, from, answer)
    }

    pub fn deadline(&self) -> Option<Time> {
        self.rebuild.deadline().into_iter().chain(self.recall.deadline()).min()
    }

    pub fn forget(&mut self, client: Peer) {
        self.rebuild.note_gone(client);
        self.recall.note_gone(client);
        self.sessions.note_gone(client);
        self.owners.note_gone(client);
        self.fresh_reads.retain(|read| read.client != client);
    }

    fn ask_fresh(&mut self, nonce: Nonce, client: Peer) {
        let own = self.fresh_reads.iter_mut().filter(|read| read.client.key() == client.key());
        let mut count = 0;
        if let Some(read) = own.inspect(|_| count += 1).find(|read| read.nonce == nonce) {
            read.client = client;
        } else if count < MAX_FRESH_READS {
            self.fresh_reads.push(FreshRead { nonce, client, proposed: false });
        }
    }
}

/// What a client hears of its session once its player takes no more transactions.
fn last_receipts(mut replies: Vec<Reply>, standing: Option<Standing>) -> Vec<Reply> {
    replies.retain(|reply| matches!(reply, Reply::Committed(_)));
    replies.push(Reply::NotAPlayer(standing));
    replies
}
