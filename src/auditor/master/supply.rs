//! What an auditor has handed the members of one configuration: the configuration itself, headers
//! and bodies.
//!
//! All of it goes on the bulk lane, and no faster than a link takes it. The probes then overtake it, so
//! no member can make another seem absent by giving the auditor much to pass on.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use crate::types::wire::Sequencing;
use crate::types::{
    Committee, Epoch, Header, Lane, MAX_MESSAGE_BYTES, Network, Peer, PlayerId, Time,
};

pub struct Supply {
    committee: Committee,
    delta: Duration,
    entered_at: Time,
    /// When each slot first answered from this configuration.
    arrived_at: Vec<Option<Time>>,
    /// Those who were late when the last configuration closed.
    in_arrears: Vec<PlayerId>,
    /// By recipient, sender and whether it proposes: the newest header that has yet to be passed on.
    headers: BTreeMap<(usize, PlayerId, bool), Arc<Header>>,
    /// By recipient, epoch and proposer: when each body was last handed over.
    handed: BTreeMap<(usize, Epoch, usize), Time>,
    holders_asked: usize,
}

impl Supply {
    pub fn new(
        now: Time,
        committee: Committee,
        delta: Duration,
        in_arrears: Vec<PlayerId>,
    ) -> Supply {
        Supply {
            delta,
            entered_at: now,
            arrived_at: vec![None; committee.n()],
            in_arrears,
            headers: BTreeMap::new(),
            handed: BTreeMap::new(),
            holders_asked: 0,
            committee,
        }
    }

    /// Says whether this is the member's first word from this configuration. If so, it has dropped
    /// what it was handed before.
    pub fn note_arrival(&mut self, now: Time, slot: usize) -> bool {
        let is_first = self.arrived_at[slot].is_none();
        if is_first {
            self.arrived_at[slot] = Some(now);
            self.handed.retain(|(recipient, ..), _| *recipient != slot);
        }
        is_first
    }

    /// When the member had the configuration, or should have had. Fetching it takes round trips.
    pub fn arrival(&self, slot: usize, allowance: Duration) -> Time {
        self.arrived_at[slot].into_iter().fold(self.entered_at + 2 * allowance, Time::min)
    }

    /// Whether the member's header for `epoch` is due at once, as its debt outlives a closing.
    pub fn is_in_arrears(&self, player: PlayerId, epoch: Epoch) -> bool {
        epoch == self.committee.base.next && self.in_arrears.contains(&player)
    }

    /// Each member in turn.
    pub fn next_holder(&mut self) -> Peer {
        self.holders_asked = (self.holders_asked + 1) % self.committee.n();
        self.committee.peer(self.holders_asked)
    }

    /// Headers are cumulative, so a newer one takes the place of one that is still waiting.
    pub fn pass_on(&mut self, header: &Arc<Header>) {
        let (sender, members) = (header.sender(), self.committee.members().iter());
        for (slot, _) in members.enumerate().filter(|(_, member)| **member != sender) {
            self.headers.insert((slot, sender, !header.digests.is_empty()), header.clone());
        }
    }

    /// For every turn. `unfinished` is the first epoch that is not committed.
    pub fn advance(&mut self, unfinished: Epoch, network: &mut dyn Network) {
        self.handed.retain(|(_, epoch, _), _| *epoch >= unfinished);
        if self.headers.is_empty() {
            return;
        }
        let has_room: Vec<_> =
            self.committee.member_peers().map(|it| network.path(it).unsent == 0).collect();
        self.headers.retain(|(slot, ..), header| {
            if has_room[*slot] {
                let (_, parcel) =
                    self.committee.sequencing(Sequencing::Header(header.clone())).pack();
                network.send(self.committee.peer(*slot), Lane::Bulk, parcel);
            }
            !has_room[*slot]
        });
    }

    /// Sends a body once, and again after a while, since a restart may have lost it.
    pub fn hand(
        &mut self,
        now: Time,
        key: (usize, Epoch, usize),
        body: Sequencing,
        network: &mut dyn Network,
    ) {
        let peer = self.committee.peer(key.0);
        let in_flight = network.path(peer).unacknowledged;
        let is_due = match self.handed.get(&key) {
            None => in_flight < MAX_MESSAGE_BYTES,
            Some(at) => in_flight == 0 && now.since(*at) >= self.delta / 2,
        };
        if is_due {
            self.committee.sequencing(body).send(network, peer);
            self.handed.insert(key, now);
        }
    }
}
