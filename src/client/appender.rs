//! One session's stream of transactions to one replica, with no I/O.
//!
//! Transactions are numbered from 0 and kept until their receipt comes. The replica takes only a
//! session's next number, so sending one again can never commit it twice.
//!
//! A named session is claimed first, and its numbers go on from the count that the grant gives.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::time::Duration;

use crate::types::wire::{Claim, Grant, Hold, MAX_APPEND_BYTES, Message, Receipt, Reply, Request};
use crate::types::{
    Epoch, Event, Lane, LinkKey, MAX_MEMBERS, Mark, Network, Node, Packed, Peer, Position,
    SessionId, Standing, Time,
};

const MAX_CHUNK_TRANSACTIONS: u32 = 2048;
const MAX_CHUNK_PAYLOAD: u32 = MAX_APPEND_BYTES as u32 - 4 * MAX_CHUNK_TRANSACTIONS;
/// What is handed to the link and not yet received. All of it is wasted if the replica is busy.
const MAX_LINK_BYTES: usize = 2 << 20;
/// A quarter of the receipts that a replica keeps for a session.
const RECEIPTS_PER_CONFIRMATION: u32 = 64;
const MAX_EARLY_RECEIPTS: usize = 1024;
/// After so long with no receipt, the replica is asked which number it expects.
const SILENCE: Duration = Duration::from_secs(1);
const BUSY_PAUSE: Duration = Duration::from_millis(20);
const LINK_PAUSE: Duration = Duration::from_millis(2);
/// How long the last receipts of a removed player get to arrive.
const LINGER: Duration = Duration::from_millis(500);

/// Why a session has ended. What it sent and has no receipt for may or may not be committed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Expired,
    /// `None` for an observer.
    NotAPlayer(Option<Standing>),
    UnknownName,
    /// Another client has claimed the name.
    Fenced,
}

/// How a client shows that a session is its own.
#[derive(Clone, Copy)]
enum Credential {
    Secret(LinkKey, u64),
    /// With the number of the holder that it is, once the claim is granted.
    Name(Claim, u32),
}

/// What earlier holders had committed when a claim was granted.
#[derive(Clone, Debug)]
pub struct Resumption {
    pub mark: Mark,
    /// The last of those transactions, whose receipts no holder has confirmed.
    pub missed: Vec<Commit>,
}

/// Consecutive transactions of the session that one epoch committed.
#[derive(Clone, Debug)]
pub struct Commit {
    pub numbers: Range<u64>,
    receipt: Receipt,
}

impl Commit {
    /// None if the receipt does not give a position to each transaction of its run.
    fn checked(receipt: Receipt) -> Option<Commit> {
        let run = receipt.run;
        // Receipts are kept, and each position costs a pass over the slots.
        let is_small = receipt.layout.slots.len() <= MAX_MEMBERS;
        let whole = Commit { numbers: run.first..run.end(), receipt };
        (is_small && whole.position(run.end().checked_sub(1)?).is_some()).then_some(whole)
    }

    pub fn epoch(&self) -> Epoch {
        self.receipt.layout.epoch
    }

    pub fn session(&self) -> SessionId {
        self.receipt.run.session
    }

    /// The position of the transaction with this number, if it is one of `numbers`.
    pub fn position(&self, number: u64) -> Option<Position> {
        let Receipt { run, layout, slot, index } = &self.receipt;
        let offset = self.numbers.contains(&number).then(|| (number - run.first) as u32)?;
        layout.position(usize::from(*slot), index.checked_add(offset)?)
    }
}

/// Transactions that travel in one message, numbered from `first`.
struct Chunk {
    first: u64,
    transactions: Packed,
}

impl Chunk {
    fn end(&self) -> u64 {
        self.first + u64::from(self.transactions.count())
    }
}

/// Owns every submitted transaction until its receipt comes, and reports each once and in order.
///
/// The numbers keep `released <= confirmed <= ever_sent <= submitted`. After a new link or a silence it sends
/// nothing more until the replica has said which number it expects.
pub struct Appender {
    replica: Peer,
    credential: Credential,
    resumption: Option<Resumption>,
    session: Option<SessionId>,
    unconfirmed: VecDeque<Chunk>,
    submitted: u64,
    confirmed: u64,
    /// The replica is told that it may forget the receipts below this number.
    released: u64,
    /// The end of each run that is confirmed and not released.
    kept: VecDeque<u64>,
    keep_from: u64,
    /// The next number to send, or `None` until the replica has said what it expects.
    cursor: Option<u64>,
    ever_sent: u64,
    /// Receipts that overtook an earlier one, by their first number.
    early: BTreeMap<u64, Receipt>,
    commits: VecDeque<Commit>,
    receipts_since_confirmation: u32,
    waiting_since: Time,
    ask_at: Time,
    paused_until: Option<Time>,
    /// When to look again at a link that was full. Any earlier turn looks too.
    link_check_at: Option<Time>,
    /// An ending that takes effect at this time, after the last receipts have had their chance.
    ends: Option<(Time, Ending)>,
    ending: Option<Ending>,
}

impl Appender {
    /// `key` is the client's own. `secret` must differ between all sessions of a player.
    pub fn new(replica: Peer, key: LinkKey, secret: u64) -> Appender {
        Appender::with(replica, Credential::Secret(key, secret))
    }

    /// Nothing may be submitted before `take_resumption` has given the grant.
    pub fn named(replica: Peer, claim: Claim) -> Appender {
        Appender::with(replica, Credential::Name(claim, 0))
    }

    fn with(replica: Peer, credential: Credential) -> Appender {
        Appender {
            replica,
            credential,
            resumption: None,
            session: None,
            unconfirmed: VecDeque::new(),
            submitted: 0,
            confirmed: 0,
            released: 0,
            kept: VecDeque::new(),
            keep_from: u64::MAX,
            cursor: None,
            ever_sent: 0,
            early: BTreeMap::new(),
            commits: VecDeque::new(),
            receipts_since_confirmation: 0,
            waiting_since: Time::ZERO,
            ask_at: Time::ZERO,
            paused_until: None,
            link_check_at: None,
            ends: None,
            ending: None,
        }
    }

    /// Queues transactions and returns their numbers. Call `advance` afterwards.
    /// The caller bounds memory, by how far it runs ahead of `confirmed`.
    pub fn submit(&mut self, now: Time, mut transactions: Packed) -> Range<u64> {
        if self.unconfirmed.is_empty() {
            self.waiting_since = now;
            self.ask_at = if self.cursor.is_some() { now + SILENCE } else { now };
        }
        // The replica batches nothing while it keeps all the receipts that a grant may have brought.
        self.release();
        let first = self.submitted;
        while transactions.count() > 0 {
            let transactions = transactions.take(MAX_CHUNK_TRANSACTIONS, MAX_CHUNK_PAYLOAD);
            let chunk = Chunk { first: self.submitted, transactions };
            self.submitted = chunk.end();
            self.unconfirmed.push_back(chunk);
        }
        first..self.submitted
    }

    pub fn take_resumption(&mut self) -> Option<Resumption> {
        self.resumption.take()
    }

    pub fn is_named(&self) -> bool {
        matches!(self.credential, Credential::Name(..))
    }

    /// Has the replica keep the receipts from this number on, for the next holder of the name.
    pub fn keep_from(&mut self, number: u64) {
        self.keep_from = number;
        self.release();
    }

    /// Tells the replica what is released. `is_in_step` holds again once it has answered.
    pub fn report(&mut self, now: Time) {
        self.release();
        (self.cursor, self.ask_at) = (None, now);
    }

    /// Whether the replica has said which number it expects.
    pub fn is_in_step(&self) -> bool {
        self.cursor.is_some()
    }

    /// Each transaction is reported once, in the order submitted.
    pub fn poll_commit(&mut self) -> Option<Commit> {
        self.commits.pop_front()
    }

    /// Every transaction below this number is committed.
    pub fn confirmed(&self) -> u64 {
        self.confirmed
    }

    /// No transaction from this number on has ever left this process.
    pub fn ever_sent(&self) -> u64 {
        self.ever_sent
    }

    /// Since when transactions have waited without any being committed.
    /// An appender retries for ever: giving up is its driver's decision.
    pub fn waiting_since(&self) -> Option<Time> {
        (!self.unconfirmed.is_empty()).then_some(self.waiting_since)
    }

    /// Once this is set, the appender does nothing more.
    pub fn ending(&self) -> Option<Ending> {
        self.ending
    }

    fn handle_reply(&mut self, now: Time, reply: Reply) {
        let own = self.session;
        match reply {
            // A replica of the first release offers only the id that is not bound.
            Reply::Opened(session)
                if own.is_none()
                    && matches!(self.credential, Credential::Secret(key, secret)
                        if session.is_bound_to(&key, secret) || session.random == secret) =>
            {
                self.session = Some(session);
                self.cursor = Some(0);
            }
            Reply::Granted(grant) if own.is_none() => self.handle_grant(*grant),
            Reply::UnknownName if own.is_none() => self.ending = Some(Ending::UnknownName),
            Reply::Fenced if self.is_named() => self.ending = Some(Ending::Fenced),
            Reply::Committed(receipt) if own == Some(receipt.run.session) => {
                self.handle_receipt(now, receipt);
            }
            // The answer to a mere confirmation is out of date by whatever was sent after it.
            Reply::Expect { session, next } if own == Some(session) && self.cursor.is_none() => {
                self.cursor = Some(next.min(self.ever_sent));
            }
            Reply::Busy { session, next } if own == Some(session) => {
                self.cursor = self.cursor.map(|cursor| cursor.min(next));
                self.paused_until = Some(now + BUSY_PAUSE);
            }
            Reply::Expired(session) if own == Some(session) => self.ending = Some(Ending::Expired),
            Reply::NotAPlayer(standing) if self.ends.is_none() => {
                let linger = if self.ever_sent > self.confirmed { LINGER } else { Duration::ZERO };
                self.ends = Some((now + linger, Ending::NotAPlayer(standing)));
                self.ask_at = now;
            }
            _ => {}
        }
    }

    fn handle_grant(&mut self, Grant { mark, receipts }: Grant) {
        let Credential::Name(_, holder) = &mut self.credential else { return };
        // No session gets that far, and the numbers must have room to go on.
        if mark.count > u64::MAX / 2 {
            return;
        }
        *holder = mark.holder;
        let (mut missed, mut first) = (Vec::new(), mark.count);
        for commit in receipts.into_iter().rev().map_while(Commit::checked) {
            if commit.numbers.end == first {
                first = commit.numbers.start;
                self.kept.push_front(commit.numbers.end);
                missed.push(commit);
            }
        }
        missed.reverse();
        (self.submitted, self.ever_sent, self.confirmed) = (mark.count, mark.count, mark.count);
        (self.session, self.cursor, self.released) = (Some(mark.session), Some(mark.count), first);
        self.resumption = Some(Resumption { mark, missed });
    }

    fn handle_receipt(&mut self, now: Time, receipt: Receipt) {
        let run = receipt.run;
        if run.end() <= self.confirmed || run.end() > self.ever_sent {
            return;
        }
        let has_room = run.first <= self.confirmed || self.early.len() < MAX_EARLY_RECEIPTS;
        if let Some(whole) = Commit::checked(receipt).filter(|_| has_room) {
            self.early.insert(run.first, whole.receipt);
        }
        while let Some(next) = self.early.first_entry().filter(|it| *it.key() <= self.confirmed) {
            let receipt = next.remove();
            if receipt.run.end() > self.confirmed {
                self.confirm(now, receipt);
            }
        }
    }

    fn confirm(&mut self, now: Time, receipt: Receipt) {
        let numbers = self.confirmed..receipt.run.end();
        self.confirmed = numbers.end;
        self.commits.push_back(Commit { numbers, receipt });
        while self.unconfirmed.front().is_some_and(|chunk| chunk.end() <= self.confirmed) {
            self.unconfirmed.pop_front();
        }
        self.kept.push_back(self.confirmed);
        self.release();
        self.waiting_since = now;
        self.paused_until = None;
        if self.cursor.is_some() {
            self.ask_at = now + SILENCE;
        }
    }

    fn release(&mut self) {
        while let Some(end) = self.kept.front().copied().filter(|end| *end <= self.keep_from) {
            self.kept.pop_front();
            self.released = end;
            self.receipts_since_confirmation += 1;
        }
    }

    /// A named session asks even when it is idle, so that its replica knows who holds it.
    fn expects_answer(&self) -> bool {
        !self.unconfirmed.is_empty() || (self.is_named() && !self.is_in_step())
    }

    /// Opens, claims or resumes the session.
    fn ask(&mut self, network: &mut dyn Network) {
        let confirmed = self.released;
        let requests = match (self.credential, self.session) {
            (Credential::Secret(_, random), session) => [
                // The replica may have restarted since the secret was shown, unless this only confirms.
                self.cursor.is_none().then_some(Request::Open { random }),
                session.map(|session| Request::Resume { session, confirmed }),
            ],
            (Credential::Name(claim, _), None) => [Some(Request::Claim(claim)), None],
            (Credential::Name(Claim { name, .. }, holder), Some(session)) => {
                [Some(Request::Hold(Hold { session, name, holder, confirmed })), None]
            }
        };
        for request in requests.into_iter().flatten() {
            // Behind the appends, so that the answer accounts for all of them.
            network.send(self.replica, Lane::Bulk, Message::Request(request).pack().1);
        }
        self.receipts_since_confirmation = 0;
    }

    fn send_chunks(&mut self, now: Time, network: &mut dyn Network) {
        let (Some(session), Some(cursor)) = (self.session, self.cursor) else { return };
        let unsent = self.unconfirmed.partition_point(|chunk| chunk.end() <= cursor);
        for Chunk { first, transactions } in self.unconfirmed.range(unsent..) {
            if network.path(self.replica).unacknowledged >= MAX_LINK_BYTES {
                self.link_check_at = Some(now + LINK_PAUSE);
                return;
            }
            let body = transactions.encoded().clone();
            let append = Request::Append { session, first: *first, confirmed: self.released, body };
            Message::Request(append).send(network, self.replica);
            let end = first + u64::from(transactions.count());
            self.cursor = Some(end);
            self.ever_sent = self.ever_sent.max(end);
            self.receipts_since_confirmation = 0;
        }
    }
}

impl Node for Appender {
    fn handle_event(&mut self, now: Time, event: Event, _network: &mut dyn Network) {
        match event {
            _ if self.ending.is_some() => {}
            Event::Connected(peer) if peer == self.replica => {
                self.cursor = None;
                self.ask_at = now;
            }
            Event::Message(peer, bytes) if peer == self.replica => {
                if let Ok(Message::Reply(reply)) = Message::decode(bytes) {
                    self.handle_reply(now, reply);
                }
            }
            _ => {}
        }
    }

    fn advance(&mut self, now: Time, network: &mut dyn Network) {
        if let Some((_, ending)) = self.ends.filter(|(at, _)| now >= *at) {
            self.ending.get_or_insert(ending);
        }
        if self.ending.is_some() {
            return;
        }
        self.paused_until.take_if(|until| now >= *until);
        self.link_check_at = None;
        let connected = network.path(self.replica).connected;
        if self.expects_answer() && now >= self.ask_at {
            self.cursor = None;
            self.ask_at = now + SILENCE;
            if connected {
                self.ask(network);
            }
        }
        if connected && self.paused_until.is_none() && self.ends.is_none() {
            self.send_chunks(now, network);
        }
        if connected && self.receipts_since_confirmation >= RECEIPTS_PER_CONFIRMATION {
            self.ask(network);
        }
    }

    fn deadline(&self) -> Option<Time> {
        let ask_at = self.expects_answer().then_some(self.ask_at);
        let deadlines =
            [ask_at, self.paused_until, self.link_check_at, self.ends.map(|(at, _)| at)];
        deadlines.into_iter().flatten().min().filter(|_| self.ending.is_none())
    }
}

#[cfg(test)]
mod tests;
