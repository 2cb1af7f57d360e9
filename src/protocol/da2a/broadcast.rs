//! Who sends what to whom, in each of the paper's three patterns. It only names the recipients.
//!
//! Departure: in alert mode the paper's relays forward everything, which multiplies the traffic just
//! when Δ must hold. Here they pass on every header at once, but a body only to those who have had to
//! ask for its proposer's before. So an alert costs little unless a link really is cut.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::types::wire::{Envelope, Sequencing};
use crate::types::{Committee, Network, Peer, PlayerId, Time};

/// The paper's ways for a batch to travel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pattern {
    /// Straight to every member, until the master calls an alert.
    Direct,
    /// Through this many relays only, until the master calls an alert.
    Relays(u16),
    /// Direct and through 2f+1 relays, always.
    Alert,
}

/// A spell in which one member's headers or bodies came only by way of others.
#[derive(Clone, Copy)]
struct Detour {
    since: Time,
    last: Time,
    via: Peer,
}

#[derive(Clone, Copy, Default)]
struct Route {
    headers: Option<Detour>,
    bodies: Option<Detour>,
    subscribed_until: Time,
}

/// One member's view of the ways to and from the others.
///
/// It decides nothing that safety rests on: whatever arrives, by whichever way, is checked by its
/// signature.
pub struct Broadcast {
    committee: Committee,
    me: usize,
    delta: Duration,
    pub pattern: Pattern,
    /// Until when a (proposer, subscriber) pair of slots wants bodies passed on.
    subscriptions: BTreeMap<(usize, usize), Time>,
    /// By the slot that the messages start from.
    routes: Vec<Route>,
}

impl Broadcast {
    pub fn new(committee: Committee, me: usize, pattern: Pattern, delta: Duration) -> Broadcast {
        let routes = vec![Route::default(); committee.n()];
        Broadcast { committee, me, delta, pattern, subscriptions: BTreeMap::new(), routes }
    }

    /// The members that this one sends to itself.
    pub fn first_hops(&self) -> impl Iterator<Item = Peer> {
        let is_first_hop = |slot: &usize| *slot != self.me && self.is_direct(*slot);
        (0..self.committee.n()).filter(is_first_hop).map(|slot| self.committee.peer(slot))
    }

    /// How many links a message crosses between the farthest members.
    pub fn hops(&self) -> u32 {
        if matches!(self.pattern, Pattern::Relays(_)) { 2 } else { 1 }
    }

    /// To whom this member passes on a header of `origin`.
    pub fn header_recipients(&self, origin: usize) -> impl Iterator<Item = Peer> {
        self.others(origin, move |to| {
            self.me < self.relays()
                && (self.pattern == Pattern::Alert || !self.are_linked(origin, to))
        })
    }

    /// To whom this member passes on a body of `origin`.
    pub fn body_recipients(&self, origin: usize) -> impl Iterator<Item = Peer> {
        self.others(origin, move |to| self.me < self.relays() && !self.are_linked(origin, to))
    }

    /// Who has asked this member for the bodies of `origin`.
    pub fn subscribers(&self, now: Time, origin: usize) -> impl Iterator<Item = Peer> {
        self.others(origin, move |to| {
            let until = self.subscriptions.get(&(origin, to));
            self.pattern == Pattern::Alert && until.is_some_and(|until| now < *until)
        })
    }

    pub fn subscribe(&mut self, now: Time, subscriber: usize, proposers: &[PlayerId]) {
        for origin in proposers.iter().filter_map(|player| self.committee.slot(*player)) {
            self.subscriptions.insert((origin, subscriber), now + self.delta);
        }
    }

    /// Notes the way that a header of `origin` took, and whether it was the first copy.
    pub fn note_header(&mut self, now: Time, origin: usize, from: Peer, first: bool) {
        self.routes[origin].headers =
            self.followed(self.routes[origin].headers, now, origin, from, first);
    }

    /// Notes the way that a body of `origin` took, and may ask for the next to come the same way.
    pub fn note_body(
        &mut self,
        now: Time,
        origin: usize,
        from: Peer,
        first: bool,
    ) -> Option<Envelope> {
        let detour = self.followed(self.routes[origin].bodies, now, origin, from, first);
        let route = &mut self.routes[origin];
        let helper_changed = route.bodies.map(|it| it.via) != detour.map(|it| it.via);
        route.bodies = detour;
        let expiring = helper_changed || route.subscribed_until.since(now) < self.delta / 2;
        (detour.is_some() && first && expiring && self.pattern == Pattern::Alert).then(|| {
            route.subscribed_until = now + self.delta;
            let forward = Sequencing::Forward(vec![self.committee.members()[origin]]);
            self.committee.sequencing(forward).to(from)
        })
    }

    /// Whether some member's messages have lately, and for a while, come only by way of others.
    pub fn is_detoured(&self, now: Time) -> bool {
        let mut detours = self.routes.iter().flat_map(|it| [it.headers, it.bodies]).flatten();
        detours.any(|it| {
            now.since(it.last) < 2 * self.delta && it.last.since(it.since) >= self.delta / 4
        })
    }

    /// Whom to ask for a message of `origin`: first wherever the last one came from, then each
    /// other holder in turn.
    pub fn source(&self, origin: usize, attempt: usize, network: &dyn Network) -> Peer {
        let Route { headers, bodies, .. } = self.routes[origin];
        let usual = bodies.or(headers).map(|detour| detour.via);
        let n = self.committee.n();
        let holders = (0..n).map(|step| (origin + step) % n);
        let holders = holders.filter(|slot| *slot != self.me && self.is_direct(*slot));
        let sources: Vec<_> = (usual.into_iter().chain(holders.map(|it| self.committee.peer(it))))
            .filter(|peer| network.path(*peer).connected)
            .collect();
        let chosen = attempt.checked_rem(sources.len()).map(|index| sources[index]);
        chosen.unwrap_or(self.committee.peer(origin))
    }

    fn followed(
        &self,
        detour: Option<Detour>,
        now: Time,
        origin: usize,
        from: Peer,
        first: bool,
    ) -> Option<Detour> {
        if from == self.committee.peer(origin) || !self.is_direct(origin) {
            return None;
        }
        if !first || self.committee.slot_of(from).is_none() {
            return detour;
        }
        Some(Detour { since: detour.map_or(now, |it| it.since), last: now, via: from })
    }

    /// The `wanted` members that are neither this one nor `origin`. A member relays nothing of its own.
    fn others(&self, origin: usize, wanted: impl Fn(usize) -> bool) -> impl Iterator<Item = Peer> {
        let is_other = move |to: &usize| origin != self.me && ![origin, self.me].contains(to);
        let slots = (0..self.committee.n()).filter(is_other).filter(move |to| wanted(*to));
        slots.map(|to| self.committee.peer(to))
    }

    /// The relays are the members in the first slots.
    fn relays(&self) -> usize {
        match self.pattern {
            Pattern::Direct => 0,
            Pattern::Relays(count) => count.max(1).into(),
            Pattern::Alert => self.committee.min_members(),
        }
    }

    fn is_direct(&self, other: usize) -> bool {
        self.are_linked(self.me, other)
    }

    fn are_linked(&self, one: usize, other: usize) -> bool {
        !matches!(self.pattern, Pattern::Relays(_)) || one.min(other) < self.relays()
    }
}
