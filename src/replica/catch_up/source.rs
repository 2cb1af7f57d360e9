//! One peer as a source of bodies: what it owes, and how fast it has delivered.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use crate::types::wire::{ANSWER_BUDGET_BYTES, Gap, MAX_BODIES_PER_QUERY, Message, Query};
use crate::types::{BodyKey, Epoch, Path, Peer, Time};

/// What a prompt source takes to answer, beyond the round trip and the time on the wire.
pub const SLACK: Duration = Duration::from_millis(25);
/// What a source may owe before it has delivered anything, and the least that it may owe later.
const FIRST_WINDOW_BYTES: usize = 64 << 10;
const MIN_WINDOW_BYTES: usize = 8 << 10;
/// A replica drops a reader's queries beyond 16, and some are for blocks.
const MAX_QUERIES: usize = 12;
/// A source's rate is that of about its last so many bytes, or so much work if that is less.
const RATE_BYTES: usize = 2 * ANSWER_BUDGET_BYTES;
const RATE_TIME: Duration = Duration::from_millis(250);

/// Every node that there is a link to.
pub type Sources = BTreeMap<Peer, Source>;

struct Debt {
    ticket: u64,
    epoch: Epoch,
    bytes: usize,
    asked_at: Time,
    starts_query: bool,
}

/// A source answers in the order asked, so its debts are settled by counting. Whether an answer was
/// the right body is not its concern: one that was not is simply still missing.
pub struct Source {
    round_trip: Duration,
    owed: VecDeque<Debt>,
    owed_bytes: usize,
    /// How many of `owed` it has refused. A refusal names no body, and overtakes the bodies before it.
    refused: usize,
    /// The query that is being put together in this turn, and the bytes that it asks for.
    portion: Vec<BodyKey>,
    portion_bytes: usize,
    answered_at: Time,
    /// When a piece of any long message last came from it.
    heard_at: Time,
    /// When it last finished an answer to some other part of the replica.
    diverted_at: Time,
    rests_until: Time,
    /// After a refusal it gets no more bodies until then.
    spared_until: Time,
    /// It has lately delivered so much in so long.
    delivered: usize,
    busy: Duration,
}

impl Source {
    /// It is taken to be fast until it shows otherwise, so that it is quick to stand in for others.
    pub fn new(round_trip: Duration) -> Source {
        Source {
            round_trip,
            owed: VecDeque::new(),
            owed_bytes: 0,
            refused: 0,
            portion: Vec::new(),
            portion_bytes: 0,
            answered_at: Time::ZERO,
            heard_at: Time::ZERO,
            diverted_at: Time::ZERO,
            rests_until: Time::ZERO,
            spared_until: Time::ZERO,
            delivered: FIRST_WINDOW_BYTES,
            busy: Duration::from_millis(1),
        }
    }

    /// For every turn. After Δ of silence the queries count as lost, so the source gets new ones.
    pub fn refresh(&mut self, now: Time, path: Path, delta: Duration) {
        (self.round_trip, self.heard_at) = (path.min_rtt, path.bulk_received_at);
        let is_sending = self.heard_at > self.diverted_at;
        let heard_at = if is_sending { self.heard_at } else { self.answered_at };
        if self.owed.front().is_some_and(|it| now.since(it.asked_at.max(heard_at)) >= delta) {
            self.settle(self.owed.len());
            self.measure(0, delta);
        }
    }

    /// What has come from it lately was no body, and so is no sign that one is on its way.
    pub fn note_other_answer(&mut self, now: Time) {
        self.diverted_at = now;
    }

    pub fn round_trip(&self) -> Duration {
        self.round_trip
    }

    pub fn heard_at(&self) -> Time {
        self.heard_at
    }

    /// How long to wait for an answer of this size before it is late: twice what this source takes.
    pub fn patience(&self, bytes: usize) -> Duration {
        2 * (self.round_trip + SLACK + self.wire_time(bytes))
    }

    /// How long it would take over one more body. One that has owed long is taken to owe as long again.
    pub fn expected(&self, now: Time, bytes: usize) -> Duration {
        let waited = self.owed.front().map_or(Duration::ZERO, |it| now.since(it.asked_at));
        self.round_trip.max(waited) + self.wire_time(self.owed_bytes + bytes)
    }

    /// When it may be asked again, if it has said that it has lost what the replica needs.
    pub fn rests_until(&self, now: Time) -> Option<Time> {
        Some(self.rests_until).filter(|until| now < *until)
    }

    /// Whether it is due another query. It is once half its window is free, so that queries are few,
    /// and before it starts on its last body, so that its link does not idle for a round trip.
    pub fn wants_work(&self, now: Time) -> bool {
        now >= self.rests_until.max(self.spared_until)
            && (self.owed.len() < 2 || self.owed_bytes <= self.window() / 2)
            && self.owed.iter().filter(|it| it.starts_query).count() < MAX_QUERIES
    }

    /// Whether this turn's query can take another body, and still be answered in full.
    pub fn has_room(&self) -> bool {
        (self.owed.len() < 2 || self.owed_bytes < self.window())
            && self.portion_bytes < ANSWER_BUDGET_BYTES
            && self.portion.len() < MAX_BODIES_PER_QUERY
    }

    /// Tickets must rise from call to call.
    pub fn ask(&mut self, now: Time, ticket: u64, key: BodyKey, bytes: usize) {
        let starts_query = self.portion.is_empty();
        self.owed.push_back(Debt { ticket, epoch: key.0, bytes, asked_at: now, starts_query });
        self.portion.push(key);
        self.owed_bytes += bytes;
        self.portion_bytes += bytes;
    }

    pub fn take_query(&mut self) -> Option<Message> {
        self.portion_bytes = 0;
        let keys = std::mem::take(&mut self.portion);
        (!keys.is_empty()).then_some(Message::Query(Query::Bodies(keys)))
    }

    pub fn owes(&self, ticket: u64) -> bool {
        self.owed.front().is_some_and(|it| it.ticket <= ticket)
    }

    /// What was asked before this body was refused or lost.
    pub fn note_body(&mut self, now: Time, epoch: Epoch) {
        let Some(skipped) = self.owed.iter().position(|it| it.epoch == epoch) else { return };
        let Debt { bytes, asked_at, .. } = self.owed[skipped];
        let busy = now.since(self.answered_at.max(asked_at + self.round_trip + SLACK));
        // A prompt answer from a source with little to do says nothing about its rate.
        if !busy.is_zero() || self.owed_bytes >= self.window() / 4 {
            self.measure(bytes, busy);
        }
        self.answered_at = now;
        self.refused = self.refused.saturating_sub(skipped);
        self.settle(skipped + 1);
    }

    pub fn note_gap(&mut self, now: Time, gap: Gap, delta: Duration) {
        if gap == Gap::Unknown {
            self.refused += 1;
            self.measure(0, SLACK);
            // The pause grows while it delivers nothing, so a peer that is behind too is seldom asked.
            self.spared_until = now + self.wire_time(MIN_WINDOW_BYTES).min(delta / 4);
            self.settle(0);
        } else {
            // That ends its answers, and it would say the same about what comes next.
            self.rests_until = now + delta;
            self.settle(self.owed.len());
        }
    }

    /// Drops so many debts, and the rest too if those are all refused.
    fn settle(&mut self, count: usize) {
        let is_all = count + self.refused >= self.owed.len();
        let count = if is_all { self.owed.len() } else { count };
        self.owed_bytes -= self.owed.drain(..count).map(|it| it.bytes).sum::<usize>();
        self.refused = if is_all { 0 } else { self.refused };
    }

    fn measure(&mut self, bytes: usize, busy: Duration) {
        (self.delivered, self.busy) = (self.delivered + bytes, self.busy + busy);
        let excess =
            self.busy.div_duration_f64(RATE_TIME).max(self.delivered as f64 / RATE_BYTES as f64);
        if excess > 1.0 {
            self.delivered = ((self.delivered as f64 / excess) as usize).max(1);
            self.busy = self.busy.div_f64(excess).max(Duration::from_micros(1));
        }
    }

    fn wire_time(&self, bytes: usize) -> Duration {
        self.busy.mul_f64(bytes as f64 / self.delivered as f64)
    }

    /// What it delivers within its patience. Until its rate is known, that only doubles each round trip.
    fn window(&self) -> usize {
        let part = self.patience(0).div_duration_f64(self.busy);
        let most = if self.busy < RATE_TIME / 2 { 1.0 } else { part };
        let window = (self.delivered as f64 * part.min(most)) as usize;
        window.clamp(MIN_WINDOW_BYTES, ANSWER_BUDGET_BYTES)
    }
}
