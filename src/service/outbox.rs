//! All that a replica sends because a peer asked for it: repairs, blocks and bodies to pass on.
//!
//! None of it may make the member late with its own batches. So each peer's answers go to its link a
//! few moments' worth at a time, which gives that peer one link's part of the uplink however much it
//! asks. And while the member's own batches are queued, all nodes together get only a ration.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use crate::types::wire::{ANSWER_BUDGET_BYTES, Message};
use crate::types::{Lane, MAX_MESSAGE_BYTES, Network, Parcel, Peer, Time};

/// The bytes of answers for each byte of an own batch. A replica that fetches from every member can
/// then get twice what the ledger grows by.
const RATION: usize = 2;
const MIN_PORTION_BYTES: usize = 16 << 10;
/// The portion doubles while the link takes half of it in this time, and otherwise halves.
const MOMENT: Duration = Duration::from_millis(50);
/// An outbox that was not used for this long knows nothing of its link.
const MEMORY: Duration = Duration::from_secs(1);
/// How soon to look again at an outbox that has to wait.
const RETRY: Duration = Duration::from_millis(2);

/// The answers to one peer that have not been given to its link yet, in order.
#[derive(Default)]
struct Outbox {
    parcels: VecDeque<(Lane, Parcel)>,
    bytes: usize,
    portion: usize,
    fed_at: Time,
}

#[derive(Default)]
pub struct Outboxes {
    outboxes: BTreeMap<Peer, Outbox>,
    /// What is left of the ration. A large answer may overdraw it, and none is saved up.
    ration: isize,
    last_fed: Option<Peer>,
    retry_at: Option<Time>,
}

impl Outboxes {
    /// What does not fit is dropped, and the peer asks again.
    pub fn push(&mut self, to: Peer, message: Message) {
        let (outbox, (lane, parcel)) = (self.outboxes.entry(to).or_default(), message.pack());
        if outbox.bytes < MAX_MESSAGE_BYTES {
            outbox.bytes += parcel.size();
            // A link says only of its bulk lane how much it has yet to send.
            let lane = if matches!(to, Peer::Node(_)) { Lane::Bulk } else { lane };
            outbox.parcels.push_back((lane, parcel));
        }
    }

    pub fn is_empty(&self, peer: Peer) -> bool {
        self.outboxes.get(&peer).is_none_or(|outbox| outbox.parcels.is_empty())
    }

    pub fn forget(&mut self, peer: Peer) {
        self.outboxes.remove(&peer);
    }

    /// The member has proposed a batch of this size. While it is being timed that earns no ration,
    /// or those who ask could make its link seem narrow.
    pub fn note_batch(&mut self, bytes: usize, is_timed: bool) {
        self.ration = self.ration.min(0) + if is_timed { 0 } else { (RATION * bytes) as isize };
    }

    pub fn deadline(&self) -> Option<Time> {
        self.retry_at
    }

    /// For the end of a turn. `is_busy` says that the member's own batches are queued on its links.
    pub fn feed(&mut self, now: Time, is_busy: bool, network: &mut dyn Network) {
        self.outboxes.retain(|peer, outbox| !outbox.is_idle(now, *peer, network));
        let waiting = self.outboxes.iter_mut().filter(|(_, outbox)| !outbox.parcels.is_empty());
        let mut waiting: Vec<_> = waiting.collect();
        let served = waiting.partition_point(|(peer, _)| Some(**peer) <= self.last_fed);
        waiting.rotate_left(served);
        self.retry_at = None;
        for (peer, outbox) in waiting {
            if !is_busy || !matches!(peer, Peer::Node(_)) {
                outbox.feed(now, *peer, usize::MAX, network);
            } else if self.ration > 0 {
                let sent = outbox.feed(now, *peer, self.ration as usize, network);
                self.ration -= sent as isize;
                self.last_fed = if sent > 0 { Some(*peer) } else { self.last_fed };
            }
            self.retry_at = self.retry_at.or(outbox.parcels.front().map(|_| now + RETRY));
        }
    }
}

impl Outbox {
    /// Returns the bytes sent, which pass `limit` by less than one answer.
    fn feed(&mut self, now: Time, to: Peer, limit: usize, network: &mut dyn Network) -> usize {
        if network.path(to).unsent > self.portion / 2 {
            return 0;
        }
        let is_quick = now.since(std::mem::replace(&mut self.fed_at, now)) < MOMENT;
        let portion = if is_quick { 2 * self.portion } else { self.portion / 2 };
        self.portion = portion.clamp(MIN_PORTION_BYTES, ANSWER_BUDGET_BYTES);
        let before = self.bytes;
        while network.path(to).unsent < self.portion
            && before - self.bytes < limit
            && let Some((lane, parcel)) = self.parcels.pop_front()
        {
            self.bytes -= parcel.size();
            network.send(to, lane, parcel);
        }
        before - self.bytes
    }

    fn is_idle(&self, now: Time, to: Peer, network: &dyn Network) -> bool {
        self.parcels.is_empty() && now.since(self.fed_at) > MEMORY && network.path(to).unsent == 0
    }
}
