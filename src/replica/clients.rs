//! What a replica does for its player's clients: appends, receipts and fresh reads.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::history::{layouts, receipts};
use super::identity::Identity;
use super::schedule::Load;
use super::sessions::{Caller, Owners, Rebuild, Sessions};
use super::walk::Surroundings;
use crate::types::store::Recovered;
use crate::types::wire::{Answer, Envelope, MAX_APPEND_BYTES, Message, Reply, Request};
use crate::types::{
    Batch, Committee, Epoch, Invalid, Layout, LostState, MAX_NONCES, Nonce, Packed, Peer, PlayerId,
    Point, Quota, Run, SessionId, Standing, Time, require,
};

/// Further fresh reads of one key get no answer until their clients ask again.
const MAX_FRESH_READS: usize = 256;

/// Whether a replica can take transactions.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Admission {
    Open,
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
        for (block, runs) in &recovered.replay {
            let committee =
                usize::try_from(block.configuration).ok().and_then(|it| committees.get(it));
            let committee = committee.ok_or(LostState("a block has no configuration"))?;
            let mut layouts = layouts(committee, block.start.length, &block.filled);
            for ((epoch, slot, _), runs) in block.bodies().zip(runs) {
                if Some(slot) == identity.slot(committee)
                    && let Some(layout) = layouts.find(|layout| layout.epoch == epoch)
                {
                    clients.note_committed(layout, slot, runs);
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
    ) -> Result<Vec<Reply>, Invalid> {
        let session = match request {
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
        Ok(replies)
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
                let mut replies =
                    self.sessions.resume(Caller { session, client, confirmed }, unfinished);
                replies.retain(|reply| matches!(reply, Reply::Committed(_)));
                replies.into_iter().chain([Reply::NotAPlayer(standing)]).collect()
            }
            (_, Admission::Closed(standing)) => vec![Reply::NotAPlayer(standing)],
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
        let waiting = self.fresh_reads.iter_mut().filter(|read| !read.proposed).take(MAX_NONCES);
        let nonces = waiting.map(|read| {
            read.proposed = true;
            read.nonce
        });
        let (runs, pieces) = self.sessions.take(quota, epoch);
        Batch::build(runs, nonces.collect(), &pieces)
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
        let mut replies = self.note_committed(layout, slot, batch.runs());
        for read in self.fresh_reads.extract_if(.., |read| batch.nonces().contains(&read.nonce)) {
            let fresh = Reply::Fresh { nonce: read.nonce, configuration, epoch };
            replies.push(Message::Reply(fresh).to(read.client));
        }
        replies
    }

    fn note_committed(&mut self, layout: Layout, slot: usize, runs: &[Run]) -> Vec<Envelope> {
        let mut replies = Vec::new();
        for receipt in receipts(Arc::new(layout), slot, runs) {
            self.rebuild.note_committed(&receipt);
            let client = self.sessions.note_committed(receipt.clone());
            replies
                .extend(client.map(|client| Message::Reply(Reply::Committed(receipt)).to(client)));
        }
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
        self.rebuild.is_awaited()
    }

    pub fn rebuild(&mut self, around: Surroundings, player: PlayerId, tip: Point) -> Vec<Envelope> {
        self.rebuild.advance(around, player, tip, &mut self.sessions)
    }

    /// Takes `answer` if the rebuilding has asked for it, and says whether it has.
    pub fn take_answer(&mut self, now: Time, from: Peer, answer: &Answer) -> bool {
        self.rebuild.take(now, from, answer)
    }

    pub fn deadline(&self) -> Option<Time> {
        self.rebuild.deadline()
    }

    pub fn forget(&mut self, client: Peer) {
        self.rebuild.note_gone(client);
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
