//! A model of the links that moves whole messages, at a small part of the real links' cost.

use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;

use super::event_queue::EventQueue;
use super::links::Links;
use super::send_queue::SendQueue;
use super::topology::{Host, Topology};
use crate::types::{Event, Lane, Parcel, Path, Peer, Time};

/// A sender serves its peers in turn, this much at a time.
const PIECE_BYTES: usize = 4 << 10;
/// How far ahead of its uplink a sender runs.
const BURST: Duration = Duration::from_micros(500);
/// A link's urgent messages skip the wait for its turn until it is this far ahead of its share.
const MAX_LEAD_BYTES: u64 = 3 * PIECE_BYTES as u64;
/// What a link queues, as between real nodes.
const MAX_URGENT_BYTES: usize = 4 << 20;
const MAX_BULK_BYTES: usize = 128 << 20;
/// How long a broken link takes to be noticed.
const SILENCE: Duration = Duration::from_secs(3);

/// One host's end of a link.
#[derive(Default)]
struct End {
    /// Who this end believes that it is connected to.
    peer: Option<Peer>,
    /// Changes at both ends whenever the link breaks, which loses all that is under way.
    session: u64,
    working: bool,
    urgent: SendQueue,
    bulk: SendQueue,
    /// The bytes that this link has had of the uplink, on the scale of `HostLinks::share`.
    served: u64,
    unacknowledged: usize,
    last_arrival: Time,
    bulk_received_at: Time,
}

impl End {
    fn has_queued(&self) -> bool {
        self.working && !(self.urgent.is_empty() && self.bulk.is_empty())
    }
}

/// All the links of one host. They take turns at its uplink, and one that is more than a piece ahead
/// of another misses its turn, so each gets as many bytes. An idle link saves nothing up.
#[derive(Default)]
struct HostLinks {
    /// By the host at the other end.
    ends: Vec<End>,
    /// The peers with queued messages, in the order that they will be served.
    backlogged: VecDeque<Host>,
    /// What the least served of those has had.
    share: u64,
    /// Whether an `UplinkFree` is queued.
    pumping: bool,
    events: VecDeque<Event>,
    /// What has come up while the process is paused: (from which host, in which session, what).
    put_off: Vec<(Host, u64, LinkEvent)>,
}

enum LinkEvent {
    Connect,
    GiveUp,
    /// The other end was paused `SILENCE` ago.
    CheckPause,
    Urgent(Bytes),
    /// With the message that it completes, and how many copies of that arrive.
    Piece(usize, Option<(Bytes, usize)>),
    Acknowledgement(usize),
    UplinkFree,
}

/// Keeps what nodes rely on of real links: bulk messages arrive in order and at the sender's rate,
/// urgent ones overtake them, the links share a full uplink evenly whatever their lanes, a full queue
/// drops, and a break loses what is in flight and is reported at both ends.
/// It repairs nothing, so the faults that lose or duplicate a message reach the node.
#[derive(Default)]
pub struct ModelledLinks {
    hosts: Vec<HostLinks>,
    /// (at which host, from which, in which session, what)
    queue: EventQueue<(Host, Host, u64, LinkEvent)>,
}

impl ModelledLinks {
    fn end(&mut self, at: Host, other: Host) -> &mut End {
        if self.hosts.len() <= at {
            self.hosts.resize_with(at + 1, HostLinks::default);
        }
        let ends = &mut self.hosts[at].ends;
        if ends.len() <= other {
            ends.resize_with(other + 1, End::default);
        }
        &mut ends[other]
    }

    fn plan(&mut self, when: Time, at: Host, from: Host, event: LinkEvent) {
        let session = self.end(at, from).session;
        self.queue.add(when, (at, from, session, event));
    }

    fn host_of(&self, at: Host, peer: Peer) -> Option<Host> {
        self.hosts.get(at)?.ends.iter().position(|end| end.peer == Some(peer))
    }

    fn connect(&mut self, topology: &Topology, at: Host, other: Host) {
        let (identity, session) = (&topology.machines[other].key, self.end(at, other).session);
        let key = identity.secret().public().link;
        let connection = (other as u64) << 32 | session;
        let peer =
            if identity.is_client() { Peer::Client { key, connection } } else { Peer::Node(key) };
        // A key has one link, so a twin takes the place of the other.
        if let Some(twin) = self.host_of(at, peer) {
            self.end(at, twin).peer = None;
        }
        self.give_up(at, other);
        let end = self.end(at, other);
        *end = End { peer: Some(peer), session, working: true, ..End::default() };
        self.hosts[at].events.push_back(Event::Connected(peer));
    }

    fn give_up(&mut self, at: Host, other: Host) {
        let end = self.end(at, other);
        let peer = std::mem::replace(end, End { session: end.session, ..End::default() }).peer;
        self.hosts[at].events.extend(peer.map(Event::Closed));
    }

    fn deliver(&mut self, at: Host, from: Host, message: Bytes) {
        let event = self.end(at, from).peer.map(|peer| Event::Message(peer, message));
        self.hosts[at].events.extend(event);
    }

    /// Gives the links their turns until the uplink is busy.
    fn pump(&mut self, topology: &mut Topology, from: Host) {
        loop {
            let HostLinks { ends, backlogged, share, pumping, .. } = &mut self.hosts[from];
            backlogged.retain(|to| ends[*to].has_queued());
            let least = backlogged.iter().map(|to| ends[*to].served).min();
            let Some(least) = least.filter(|_| !topology.is_paused(from)) else { return };
            *share = least.max(*share);
            let busy_until = topology.machines[from].busy_until;
            if busy_until > topology.now + BURST {
                if !std::mem::replace(pumping, true) {
                    self.plan(busy_until, from, from, LinkEvent::UplinkFree);
                }
                return;
            }
            let to = backlogged[0];
            backlogged.rotate_left(1);
            if ends[to].served <= *share + PIECE_BYTES as u64 {
                self.send_piece(topology, from, to, PIECE_BYTES);
            }
        }
    }

    /// Sends up to `most` bytes of the link's first urgent message, or else of its first bulk one.
    fn send_piece(&mut self, topology: &mut Topology, from: Host, to: Host, most: usize) {
        let end = self.end(from, to);
        let is_urgent = !end.urgent.is_empty();
        let (bytes, completed) =
            if is_urgent { end.urgent.take(most) } else { end.bulk.take(most) };
        end.served += bytes as u64;
        let leaves = topology.depart(from, to, bytes);
        if !is_urgent {
            let completed = completed.map(|message| (message, topology.copies()));
            end.last_arrival = end.last_arrival.max(leaves + topology.travel(from, to));
            let arrival = end.last_arrival;
            self.plan(arrival, to, from, LinkEvent::Piece(bytes, completed));
        } else if let Some(message) = completed {
            self.launch_urgent(topology, from, to, leaves, message);
        }
    }

    fn launch_urgent(
        &mut self,
        topology: &mut Topology,
        from: Host,
        to: Host,
        leaves: Time,
        message: Bytes,
    ) {
        for _ in 0..topology.copies() {
            let arrival = leaves + topology.travel(from, to);
            self.plan(arrival, to, from, LinkEvent::Urgent(message.clone()));
        }
    }
}

impl Links for ModelledLinks {
    fn host_changed(&mut self, topology: &mut Topology, host: Host) {
        for other in topology.neighbours(host) {
            self.give_up(host, other);
            self.channel_changed(topology, host, other);
        }
        if let Some(links) = self.hosts.get_mut(host) {
            links.events.clear();
            links.backlogged.clear();
            links.pumping &= !links.put_off.iter().any(|it| matches!(it.2, LinkEvent::UplinkFree));
            links.put_off.clear();
        }
    }

    fn pause_changed(&mut self, topology: &mut Topology, host: Host) {
        let is_paused = topology.is_paused(host);
        for other in topology.neighbours(host) {
            let is_whole = self.end(host, other).working && self.end(other, host).working;
            if is_paused {
                self.plan(topology.now + SILENCE, other, host, LinkEvent::CheckPause);
            } else if !is_whole && topology.is_open(host, other) {
                self.channel_changed(topology, host, other);
            }
        }
        if let Some(links) = self.hosts.get_mut(host).filter(|_| !is_paused) {
            for (from, session, event) in std::mem::take(&mut links.put_off) {
                self.queue.add(topology.now, (host, from, session, event));
            }
            self.pump(topology, host);
        }
    }

    fn channel_changed(&mut self, topology: &mut Topology, one: Host, other: Host) {
        let handshake = topology.round_trip(one, other) + topology.travel(one, other);
        let both_run = !topology.is_paused(one) && !topology.is_paused(other);
        for (at, from) in [(one, other), (other, one)] {
            let end = self.end(at, from);
            end.session += 1;
            end.working = false;
            if topology.is_open(at, from) && both_run {
                self.plan(topology.now + handshake, at, from, LinkEvent::Connect);
            } else if end.peer.is_some() {
                self.plan(topology.now + SILENCE, at, from, LinkEvent::GiveUp);
            }
        }
    }

    fn next_due(&self) -> Option<Time> {
        self.queue.next_due()
    }

    fn run_next(&mut self, topology: &mut Topology) -> Option<Host> {
        let (at, from, session, event) = self.queue.pop()?;
        if self.end(at, from).session != session {
            return None;
        }
        if topology.is_paused(at) {
            self.hosts[at].put_off.push((from, session, event));
            return None;
        }
        match event {
            LinkEvent::Connect => self.connect(topology, at, from),
            LinkEvent::GiveUp => self.give_up(at, from),
            LinkEvent::CheckPause => {
                topology.machines[from].paused.filter(|since| *since + SILENCE <= topology.now)?;
                self.channel_changed(topology, at, from);
                self.give_up(at, from);
            }
            LinkEvent::Urgent(message) => self.deliver(at, from, message),
            LinkEvent::Piece(bytes, completed) => {
                self.end(at, from).bulk_received_at = topology.clock(at);
                let back = topology.now + topology.delay(at, from);
                self.plan(back, from, at, LinkEvent::Acknowledgement(bytes));
                let (message, copies) = completed?;
                (0..copies).for_each(|_| self.deliver(at, from, message.clone()));
            }
            LinkEvent::Acknowledgement(bytes) => {
                let end = self.end(at, from);
                end.unacknowledged = end.unacknowledged.saturating_sub(bytes);
            }
            LinkEvent::UplinkFree => {
                self.hosts[at].pumping = false;
                self.pump(topology, at);
            }
        }
        Some(at)
    }

    fn poll_event(&mut self, host: Host) -> Option<Event> {
        self.hosts.get_mut(host)?.events.pop_front()
    }

    fn send(&mut self, topology: &mut Topology, from: Host, to: Peer, lane: Lane, parcel: Parcel) {
        let Some(to) = self.host_of(from, to) else { return };
        let HostLinks { ends, backlogged, share, .. } = &mut self.hosts[from];
        if backlogged.is_empty() && topology.machines[from].busy_until <= topology.now {
            // Nobody was kept waiting, so no link is ahead.
            *share += MAX_LEAD_BYTES;
        }
        let (end, size, is_metered) = (&mut ends[to], parcel.size(), topology.is_metered(from, to));
        end.served = end.served.max(*share);
        let has_lead = end.urgent.is_empty() && end.served + size as u64 <= *share + MAX_LEAD_BYTES;
        match lane {
            Lane::Urgent if !end.working => return,
            Lane::Urgent if has_lead || !is_metered => {
                end.served += size as u64;
                let leaves = topology.depart(from, to, size).min(topology.now + BURST);
                return self.launch_urgent(topology, from, to, leaves, parcel.joined());
            }
            Lane::Urgent => drop(end.urgent.push(parcel.joined(), MAX_URGENT_BYTES)),
            Lane::Bulk if end.bulk.push(parcel.joined(), MAX_BULK_BYTES) => {
                end.unacknowledged += size;
            }
            Lane::Bulk => {}
        }
        if !end.has_queued() {
            return;
        }
        if !is_metered {
            self.send_piece(topology, from, to, usize::MAX);
        } else if !backlogged.contains(&to) {
            backlogged.push_back(to);
            self.pump(topology, from);
        }
    }

    fn path(&self, topology: &Topology, from: Host, to: Peer) -> Path {
        let Some(to) = self.host_of(from, to) else { return Path::default() };
        let (end, round_trip) = (&self.hosts[from].ends[to], topology.round_trip(from, to));
        let jitter = (round_trip.as_nanos() as u64 as f32 * topology.faults.jitter / 2.0) as u64;
        Path {
            connected: true,
            min_rtt: round_trip,
            smoothed_rtt: round_trip + Duration::from_nanos(jitter),
            unsent: end.bulk.unsent(),
            unacknowledged: end.unacknowledged,
            bulk_received_at: end.bulk_received_at,
        }
    }

    fn end_turn(&mut self, _terrain: &mut Topology, _host: Host) -> Option<Time> {
        None
    }
}
