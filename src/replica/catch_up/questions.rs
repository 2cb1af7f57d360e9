//! Whom to ask for the next blocks, and when.

use std::collections::BTreeMap;
use std::time::Duration;

use super::source::{SLACK, Sources};
use crate::protocol::sequencing::Committed;
use crate::types::wire::{Envelope, Locator, MAX_BLOCKS_PER_ANSWER, Message, Query};
use crate::types::{Committee, Peer, Time};

/// The least time between two rounds of asking others than the lead.
const CROSS_CHECK: Duration = SLACK.saturating_mul(2);
/// With more blocks than this in hand, the lead cannot hold the replica up yet.
const FEW_BLOCKS: usize = MAX_BLOCKS_PER_ANSWER / 4;

struct Question {
    from: Locator,
    /// The source holds it until its next commit.
    waits: bool,
}

/// What is known of one source.
#[derive(Default)]
struct Record {
    open: Option<Question>,
    asked_at: Option<Time>,
    hinted_at: Option<Time>,
    /// There is a sign that it has later blocks, and it has not been asked since.
    may_be_ahead: bool,
}

/// Keeps a question open at f+1 sources, so that one of them is correct.
///
/// The *lead*, which brought the last new block, is asked again at once. The other places go round
/// the sources at a fixed pace, so most commits of a busy ledger cost one answer.
pub struct Questions {
    delta: Duration,
    records: BTreeMap<Peer, Record>,
    lead: Option<Peer>,
    cross_checks_at: Time,
}

impl Questions {
    pub fn new(delta: Duration) -> Questions {
        Questions { delta, records: BTreeMap::new(), lead: None, cross_checks_at: Time::ZERO }
    }

    pub fn is_behind(&self) -> bool {
        self.records.values().any(|it| it.may_be_ahead)
    }

    /// Whether a source may yet bring blocks that it has already.
    pub fn is_asking(&self) -> bool {
        let is_open = |it: &Record| it.open.as_ref().is_some_and(|question| !question.waits);
        self.is_behind() || self.records.values().any(is_open)
    }

    pub fn note_connected(&mut self, peer: Peer) {
        let may_be_ahead = self.is_behind();
        self.records.insert(peer, Record { may_be_ahead, ..Record::default() });
    }

    pub fn note_closed(&mut self, peer: Peer) {
        self.records.remove(&peer);
    }

    pub fn hint(&mut self, now: Time, peer: Peer, end: Committed) -> Option<Envelope> {
        let hinted_at = &mut self.records.entry(peer).or_default().hinted_at;
        if hinted_at.is_some_and(|at| now.since(at) < self.delta / 4) {
            return None;
        }
        *hinted_at = Some(now);
        // An auditor, known yet or not, keeps only the latest closings, so the replicas are asked too.
        if end.committee.player_of(peer).is_none() {
            self.suspect_all(end.committee);
        }
        Some(Message::Query(Query::Blocks { from: next_after(end), wait: false }).to(peer))
    }

    pub fn note_answer(&mut self, peer: Peer, from: Locator, more: bool) {
        if let Some(record) = self.records.get_mut(&peer) {
            record.open.take_if(|it| it.from == from);
            record.may_be_ahead |= more;
        }
    }

    /// `peer` has brought a new block, and may claim to have `more`.
    pub fn note_progress(&mut self, peer: Peer, more: bool, committee: &Committee) {
        self.lead = Some(peer);
        self.records.values_mut().for_each(|it| it.hinted_at = None);
        if more {
            self.suspect_all(committee);
        }
    }

    /// Far behind, the members that a replica knows may all have left, so anyone may be ahead.
    fn suspect_all(&mut self, committee: &Committee) {
        for (peer, record) in &mut self.records {
            record.may_be_ahead |= committee.auditor_of(*peer).is_none();
        }
    }

    /// The queries for what follows `end`, with so many blocks `in_hand`, and when to look again.
    pub fn ask(
        &mut self,
        now: Time,
        follows: bool,
        end: Committed,
        in_hand: usize,
        sources: &Sources,
    ) -> (Vec<Envelope>, Option<Time>) {
        let (from, committee, delta) = (next_after(end), end.committee, self.delta);
        let mut wakes = Vec::new();
        let is_member = |peer: Peer| committee.slot_of(peer).is_some();
        let is_lost = !sources.keys().copied().any(is_member);
        // Each open question that takes up a place: whether it is at a member, and is still recent.
        let mut taken = Vec::new();
        let mut free = Vec::new();
        for (peer, record) in &mut self.records {
            let Some(source) = sources.get(peer) else { continue };
            let asked_at = record.asked_at.unwrap_or_default();
            record.open.take_if(|_| asked_at + delta <= now);
            let is_followed = is_member(*peer) || (is_lost && committee.is_outsider(*peer));
            if let Some(resumes_at) = source.rests_until(now) {
                (record.open, record.may_be_ahead) = (None, false);
                wakes.push(resumes_at);
            } else if let Some(question) = &record.open {
                // A long answer on a narrow link is not late while it keeps coming.
                let late_at = asked_at.max(source.heard_at()) + source.patience(0);
                let late_at = late_at.min(asked_at + delta);
                wakes.push(if now < late_at { late_at } else { asked_at + delta });
                if now < late_at || (question.waits && question.from == from) {
                    taken.push((is_member(*peer), now < late_at));
                }
            } else if record.may_be_ahead || (follows && is_followed) {
                free.push((self.lead != Some(*peer), record.asked_at, *peer));
            }
        }
        free.sort_unstable();
        let (mut queries, cross_checks_at) = (Vec::new(), self.cross_checks_at);
        for (is_cross_check, _, peer) in free {
            let Some(record) = self.records.get_mut(&peer) else { continue };
            let waits = !record.may_be_ahead;
            // Any number of strangers may be faulty, so they keep no member out. Nor does a source
            // that waits for a commit keep out one that may have it.
            let rivals = (taken.iter())
                .filter(|(at_member, _)| *at_member || !is_member(peer))
                .filter(|(_, is_recent)| *is_recent || waits);
            let most_in_hand = if is_cross_check { FEW_BLOCKS } else { MAX_BLOCKS_PER_ANSWER };
            if rivals.count() > usize::from(committee.f) || in_hand > most_in_hand {
                continue;
            }
            if !is_cross_check {
                self.lead = None;
            } else if now < cross_checks_at {
                wakes.push(cross_checks_at);
                continue;
            } else {
                self.cross_checks_at = now + CROSS_CHECK;
            }
            (record.open, record.asked_at) = (Some(Question { from, waits }), Some(now));
            record.may_be_ahead = false;
            taken.push((is_member(peer), true));
            wakes.push(now + CROSS_CHECK);
            queries.push(Message::Query(Query::Blocks { from, wait: waits }).to(peer));
        }
        (queries, wakes.into_iter().min())
    }
}

pub fn next_after(end: Committed) -> Locator {
    Locator::Epoch { configuration: end.committee.number, epoch: end.tip().next }
}
