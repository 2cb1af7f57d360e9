//! Asking for what the minimal unfinished epoch lacks, and serving such requests.
//!
//! Links repair lost datagrams by themselves. This covers what they cannot: restarts, cut links,
//! and members who withhold.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use crate::protocol::da2a::Broadcast;
use crate::protocol::sequencing::Sequencer;
use crate::service::Tuning;
use crate::types::wire::{Envelope, Message, Sequencing, Want};
use crate::types::{Certificate, Epoch, Network, Peer, PlayerId, Time};

/// A busy process answers no sooner than this, however short the path.
const MIN_ROUND_TRIP: Duration = Duration::from_millis(10);
/// The most bytes of bodies that one request gets, past the first body.
const SERVE_BYTES: usize = 8 << 20;
const FEW_BYTES: usize = 4 << 10;

/// How long the minimal unfinished epoch has waited, and when to ask again for what it lacks.
pub struct Repair {
    tuning: Tuning,
    /// The first uncommitted and the first unvoted epoch, when last looked at.
    position: (Epoch, Epoch),
    /// Since when there has been work, and no commit.
    waiting_since: Option<Time>,
    next_attempt: Option<Time>,
    attempts: u32,
}

impl Repair {
    pub fn new(tuning: Tuning) -> Repair {
        let position = Default::default();
        Repair { tuning, position, waiting_since: None, next_attempt: None, attempts: 0 }
    }

    /// After Δ the wait is a stall, which is the master's business.
    pub fn waiting_since(&self) -> Option<Time> {
        self.waiting_since
    }

    /// For every turn, before `advance`. `has_work` says that a batch is being put off.
    pub fn note_work(&mut self, now: Time, sequencer: &Sequencer, has_work: bool) {
        let committed = sequencer.committed().next;
        let waits =
            !sequencer.is_frozen() && (has_work || sequencer.epoch_map.frontier() > committed);
        let since = self.waiting_since.filter(|_| committed == self.position.0);
        self.waiting_since = waits.then(|| since.unwrap_or(now));
    }

    pub fn deadline(&self) -> Option<Time> {
        self.next_attempt
    }

    /// The requests that are due. Each attempt asks the next holder, after a pause that grows.
    pub fn advance(
        &mut self,
        now: Time,
        round_trip: Duration,
        sequencer: &Sequencer,
        broadcast: &Broadcast,
        network: &dyn Network,
    ) -> Vec<Envelope> {
        let position = (sequencer.committed().next, sequencer.voted().next);
        let is_idle = sequencer.is_frozen() || sequencer.epoch_map.frontier() == position.0;
        if is_idle || position != self.position {
            (self.position, self.next_attempt, self.attempts) = (position, None, 0);
        }
        if is_idle {
            return Vec::new();
        }
        let waited = now.since(self.waiting_since.unwrap_or(now));
        let patience =
            round_trip.max(MIN_ROUND_TRIP).saturating_mul(self.tuning.repair_round_trips);
        let patience = patience.clamp(MIN_ROUND_TRIP, MIN_ROUND_TRIP.max(self.tuning.delta / 4));
        if now < *self.next_attempt.get_or_insert(now + patience) {
            return Vec::new();
        }
        // A body that is still arriving needs no second copy, unless it only trickles.
        let is_arriving = |slot| {
            let heard = network.path(sequencer.committee.peer(slot)).bulk_received_at;
            now.since(heard) < patience && waited < self.tuning.delta / 2
        };
        let mut wants = BTreeMap::<Peer, Want>::new();
        for origin in awaited(sequencer) {
            let source = broadcast.source(origin, self.attempts as usize, network);
            let want = wants.entry(source).or_default();
            want.headers.push(sequencer.committee.members()[origin]);
            if !is_arriving(origin) {
                want.bodies.extend(missing_bodies(
                    sequencer,
                    origin,
                    sequencer.epoch_map.frontier(),
                ));
            }
        }
        self.attempts = self.attempts.saturating_add(1);
        let backoff = patience * (1 << (self.attempts / 2).min(12));
        self.next_attempt = Some(now + backoff.min(MIN_ROUND_TRIP.max(4 * self.tuning.delta)));
        wants.into_iter().map(|(source, want)| ask(sequencer, want).to(source)).collect()
    }
}

/// The other members whose next message this one lacks, in the earliest round that has any.
pub fn awaited(sequencer: &Sequencer) -> Vec<usize> {
    let (epoch_map, chain) = (&sequencer.epoch_map, sequencer.epoch_map.chain());
    let (unfinished, unvoted) = (chain.start().next, chain.end().next);
    let others = || (0..sequencer.committee.n()).filter(|slot| *slot != sequencer.slot);
    let lacks_batch =
        |slot| epoch_map.frontier() > unvoted && epoch_map.batch(unvoted, slot).is_none();
    let lacks_vote = |slot: usize| epoch_map.member_votes()[slot].votes.reach(chain) == unfinished;
    let lacks_round3 =
        |slot: usize| epoch_map.member_votes()[slot].round3.reach(chain) == unfinished;
    if unvoted == unfinished {
        others().filter(|slot| lacks_batch(*slot)).collect()
    } else if others().any(lacks_vote) {
        others().filter(|slot| lacks_vote(*slot) || lacks_batch(*slot)).collect()
    } else {
        others().filter(|slot| lacks_round3(*slot)).collect()
    }
}

/// Asks a member for all that it may have sent while this one could not hear it.
pub fn greeting(sequencer: &Sequencer, slot: usize) -> Option<Envelope> {
    let until = sequencer.committed().next.plus(sequencer.committee.window.into());
    let want = Want {
        headers: vec![sequencer.committee.members()[slot]],
        bodies: missing_bodies(sequencer, slot, until).collect(),
        ..Want::default()
    };
    (slot != sequencer.slot).then(|| ask(sequencer, want).to(sequencer.committee.peer(slot)))
}

/// What this member holds of `want`. `in_flight` bytes are on their way to whoever asks.
pub fn serve(
    sequencer: &Sequencer,
    commit: Option<&Arc<Certificate>>,
    want: &Want,
    in_flight: usize,
) -> Vec<Sequencing> {
    let (committee, epoch_map) = (&sequencer.committee, &sequencer.epoch_map);
    let mut answers = Vec::new();
    let newer = commit.filter(|commit| commit.tip.next > want.unfinished);
    answers.extend(newer.cloned().map(Sequencing::Certificate));
    for (slot, _) in committee.members().iter().enumerate().filter(|it| want.headers.contains(it.1))
    {
        answers.extend(epoch_map.headers_of(slot).into_iter().map(Sequencing::Header));
    }
    // What is still on its way may be the very body that is wanted, unless that is too little to matter.
    let mut budget = if in_flight < FEW_BYTES { SERVE_BYTES } else { 0 };
    for (epoch, player) in
        want.bodies.iter().take(2 * usize::from(committee.window) * committee.n())
    {
        let held = committee.slot(*player).and_then(|slot| epoch_map.vouched(*epoch, slot));
        if let Some(Sequencing::Body { body, .. }) = &held
            && budget > 0
        {
            budget = budget.saturating_sub(body.len());
            answers.extend(held);
        }
    }
    answers
}

fn missing_bodies(
    sequencer: &Sequencer,
    slot: usize,
    until: Epoch,
) -> impl Iterator<Item = (Epoch, PlayerId)> {
    let epochs = sequencer.voted().next.until(until);
    let missing = epochs.filter(move |epoch| sequencer.epoch_map.batch(*epoch, slot).is_none());
    missing.map(move |epoch| (epoch, sequencer.committee.members()[slot]))
}

fn ask(sequencer: &Sequencer, want: Want) -> Message {
    let want = Want { unfinished: sequencer.committed().next, ..want };
    sequencer.committee.sequencing(Sequencing::Want(want))
}
