//! Virtual time and a network for any kind of `Node`. All chance comes from one seed.
//!
//! Read [`World`] first. `topology` has the hosts and the channels between them, and `faults` what
//! a channel does to its traffic. Over the channels run `links`: the `real_links` of the product, or
//! the cheaper `modelled_links`, which queue in a `send_queue`. A node reaches them through its
//! `host_network`.

mod event_queue;
mod faults;
mod host_network;
mod links;
mod modelled_links;
mod real_links;
mod send_queue;
#[cfg(test)]
mod tests;
mod topology;

use std::collections::BTreeMap;
use std::time::Duration;

pub use event_queue::EventQueue;
pub use faults::NetworkFaults;
pub use host_network::Traffic;
use host_network::{Hold, HostNetwork};
use links::Links;
use topology::{Channel, Machine, Topology};
pub use topology::{Host, HostKey};

use crate::types::{Network, Node, Parcel, Peer, Time};

/// A gigabit a second, in bytes.
pub const DEFAULT_RATE: u64 = 125_000_000;
/// A turn follows what woke it by up to this long, and so may cover several events.
const MAX_TURN_LAG_NANOS: u64 = 40_000;
/// A node that is overdue again after each of this many turns in a row would spin a real core.
const MAX_OVERDUE_TURNS: u32 = 2_000;

/// What carries messages between hosts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transport {
    /// A model of the links. Faults act on whole messages.
    Messages,
    /// The real links. Faults act on datagrams.
    Datagrams,
}

struct Running<N> {
    node: N,
    /// When its next turn is, in true time.
    due: Time,
    overdue_turns: u32,
}

const NEVER: Duration = Duration::MAX;

/// Owns the clock, the network and the running nodes, and gives one node a step at a time.
///
/// Time never goes back, and what is due earlier happens first. Nothing depends on the real clock or
/// on another source of chance, so the same seed and the same calls give the same run.
pub struct World<N> {
    topology: Topology,
    links: Box<dyn Links>,
    /// By host. `None` while the host is down.
    processes: Vec<Option<Box<Running<N>>>>,
    traffic: Vec<Traffic>,
    holds: BTreeMap<usize, Hold>,
}

impl<N: Node> World<N> {
    pub fn new(seed: u64, transport: Transport) -> World<N> {
        let rng = fastrand::Rng::with_seed(seed);
        let topology =
            Topology { now: Time::ZERO, rng, faults: NetworkFaults::default(), machines: vec![] };
        let links: Box<dyn Links> = match transport {
            Transport::Messages => Box::<modelled_links::ModelledLinks>::default(),
            Transport::Datagrams => Box::<real_links::RealLinks>::default(),
        };
        World {
            topology,
            links,
            processes: Vec::new(),
            traffic: Vec::new(),
            holds: BTreeMap::new(),
        }
    }

    /// The true time. Each process has a clock of its own, which starts with it.
    pub fn now(&self) -> Time {
        self.topology.now
    }

    pub fn add(&mut self, key: HostKey) -> Host {
        let (rate, busy_until) = (DEFAULT_RATE, Time::ZERO);
        self.topology.machines.push(Machine {
            key,
            started: None,
            paused: None,
            extra_delay: Duration::ZERO,
            rate,
            busy_until,
            channels: vec![],
        });
        self.processes.push(None);
        self.processes.len() - 1
    }

    /// Adds a channel with this one-way delay. Its hosts link up whenever both run.
    pub fn connect(&mut self, one: Host, other: Host, delay: Duration) {
        for (from, to) in [(one, other), (other, one)] {
            let channels = &mut self.topology.machines[from].channels;
            channels.resize(channels.len().max(to + 1), None);
            channels[to] = Some(Channel { delay, cuts: 0 });
        }
        self.links.channel_changed(&mut self.topology, one, other);
    }

    /// Blocks a channel until it has been healed as often as it was cut.
    pub fn cut(&mut self, one: Host, other: Host) {
        self.change_cuts(one, other, |cuts| cuts + 1);
    }

    pub fn heal(&mut self, one: Host, other: Host) {
        self.change_cuts(one, other, |cuts| cuts.saturating_sub(1));
    }

    fn change_cuts(&mut self, one: Host, other: Host, change: fn(u32) -> u32) {
        let Some(channel) = self.topology.channel(one, other) else { return };
        let changed = Channel { cuts: change(channel.cuts), ..channel };
        self.topology.machines[one].channels[other] = Some(changed);
        self.topology.machines[other].channels[one] = Some(changed);
        if (channel.cuts == 0) != (changed.cuts == 0) {
            self.links.channel_changed(&mut self.topology, one, other);
        }
    }

    /// Limits what `host` sends to all other nodes together.
    pub fn set_rate(&mut self, host: Host, bytes_per_second: u64) {
        self.topology.machines[host].rate = bytes_per_second.max(1);
    }

    /// Makes all that `host` sends to other nodes from now on take so much longer than the channel does.
    pub fn set_extra_delay(&mut self, host: Host, extra_delay: Duration) {
        self.topology.machines[host].extra_delay = extra_delay;
    }

    /// When all that `host` has put on its uplink will have left, at the rate that it had then.
    pub fn uplink_free_at(&self, host: Host) -> Time {
        self.now().max(self.topology.machines[host].busy_until)
    }

    pub fn set_faults(&mut self, faults: NetworkFaults) {
        self.topology.faults = faults;
    }

    /// Holds back every message for which `applies(from, to, message)`, under a number of the
    /// caller's choice. The links know nothing of it.
    pub fn hold(&mut self, number: usize, applies: impl Fn(Host, Peer, &Parcel) -> bool + 'static) {
        self.holds.insert(number, Hold { applies: Box::new(applies), held: Vec::new() });
    }

    /// Ends a hold. What it held is sent late, or else lost.
    pub fn release(&mut self, number: usize, send_late: bool) {
        let hold = self.holds.remove(&number).filter(|_| send_late);
        for (from, to, lane, parcel) in hold.into_iter().flat_map(|hold| hold.held) {
            self.wake(from);
            if let Some((_, _, mut network)) = self.enter(from) {
                network.pass(to, lane, parcel);
            }
        }
    }

    /// Gives a host another key, for the processes that start on it from now on.
    pub fn set_key(&mut self, host: Host, key: HostKey) {
        self.topology.machines[host].key = key;
    }

    pub fn key(&self, host: Host) -> &HostKey {
        &self.topology.machines[host].key
    }

    /// The name under which other nodes know the node on `host`.
    pub fn peer(&self, host: Host) -> Peer {
        Peer::Node(self.key(host).secret().public().link)
    }

    pub fn start(&mut self, host: Host, node: N) {
        self.processes[host] = Some(Box::new(Running { node, due: self.now(), overdue_turns: 0 }));
        self.topology.machines[host].started = Some(self.now());
        self.links.host_changed(&mut self.topology, host);
    }

    /// Stops the process on `host` without a word to its peers, and returns what is left of it.
    pub fn crash(&mut self, host: Host) -> Option<N> {
        let process = self.processes[host].take()?;
        self.topology.machines[host].started = None;
        self.topology.machines[host].paused = None;
        self.links.host_changed(&mut self.topology, host);
        Some(process.node)
    }

    /// Stops the process on `host` as SIGSTOP does, until it is resumed or crashes. Its clock runs
    /// on, what arrives waits for it, and it neither takes a turn nor sends what it has queued.
    pub fn pause(&mut self, host: Host) {
        if self.processes[host].is_some() && !self.topology.is_paused(host) {
            self.topology.machines[host].paused = Some(self.now());
            self.links.pause_changed(&mut self.topology, host);
        }
    }

    pub fn is_paused(&self, host: Host) -> bool {
        self.topology.is_paused(host)
    }

    /// The process gets what has arrived before it takes its next turn.
    pub fn resume(&mut self, host: Host) {
        if self.topology.machines[host].paused.take().is_some() {
            let soon = self.soon();
            self.processes[host].iter_mut().for_each(|process| process.due = soon);
            self.links.pause_changed(&mut self.topology, host);
        }
    }

    pub fn node(&self, host: Host) -> Option<&N> {
        self.processes[host].as_ref().map(|process| &process.node)
    }

    /// Reaches into a node without giving it a turn.
    pub fn node_mut(&mut self, host: Host) -> Option<&mut N> {
        self.processes[host].as_mut().map(|process| &mut process.node)
    }

    /// Calls into a running node from outside, and gives it a turn soon afterwards.
    pub fn act<T>(
        &mut self,
        host: Host,
        action: impl FnOnce(&mut N, Time, &mut dyn Network) -> T,
    ) -> Option<T> {
        self.traffic.clear();
        self.wake(host);
        let (process, now, mut network) = self.enter(host)?;
        Some(action(&mut process.node, now, &mut network))
    }

    /// What the node sent and got in the last `step` or `act`.
    pub fn traffic(&self) -> &[Traffic] {
        &self.traffic
    }

    /// Runs until one node has handled events or had a turn, and names its host.
    /// If none does by `limit`, time moves on to `limit`.
    ///
    /// # Panics
    /// If a node keeps asking for a turn at a time that has passed.
    pub fn step(&mut self, limit: Time) -> Option<Host> {
        self.traffic.clear();
        let dues =
            self.processes.iter().enumerate().filter(|(it, _)| !self.topology.is_paused(*it));
        let turn = dues.filter_map(|(host, it)| Some((it.as_ref()?.due, host))).min();
        let turn = turn.filter(|(due, _)| *due <= limit);
        let horizon = turn.map_or(limit, |(due, _)| due);
        while let Some(due) = self.links.next_due().filter(|due| *due <= horizon) {
            self.topology.now = due.max(self.now());
            if let Some(host) = self.links.run_next(&mut self.topology) {
                self.wake(host);
                self.hand_over_events(host);
                return Some(host);
            }
        }
        self.topology.now = horizon.max(self.now());
        turn.map(|(_, host)| host).inspect(|host| self.take_turn(*host))
    }

    /// Steps until `done` holds, which it then reports, or until `limit`.
    #[cfg(test)]
    pub fn run_until(&mut self, limit: Time, mut done: impl FnMut(&World<N>) -> bool) -> bool {
        while !done(self) {
            if self.step(limit).is_none() {
                return false;
            }
        }
        true
    }

    fn enter(&mut self, host: Host) -> Option<(&mut Running<N>, Time, HostNetwork<'_>)> {
        let World { topology, links, processes, traffic, holds } = self;
        let now = topology.clock(host);
        let network = HostNetwork { host, topology, links: links.as_mut(), traffic, holds };
        Some((processes[host].as_mut()?, now, network))
    }

    fn soon(&mut self) -> Time {
        self.now() + Duration::from_nanos(self.topology.rng.u64(1..MAX_TURN_LAG_NANOS))
    }

    fn wake(&mut self, host: Host) {
        let soon = self.soon();
        if let Some(process) = &mut self.processes[host] {
            process.due = process.due.min(soon);
        }
    }

    fn hand_over_events(&mut self, host: Host) {
        let Some((process, now, mut network)) = self.enter(host) else { return };
        while let Some(event) = network.links.poll_event(host) {
            network.traffic.push(Traffic::Got(event.clone()));
            process.node.handle_event(now, event, &mut network);
            process.overdue_turns = 0;
        }
    }

    fn take_turn(&mut self, host: Host) {
        self.hand_over_events(host);
        let soon = self.soon();
        let Some((process, now, mut network)) = self.enter(host) else { return };
        process.node.advance(now, &mut network);
        let links_due = network.links.end_turn(network.topology, host);
        let deadline = process.node.deadline().into_iter().chain(links_due).min();
        let deadline = deadline.unwrap_or(Time::ZERO + NEVER);
        process.overdue_turns = if deadline <= now { process.overdue_turns + 1 } else { 0 };
        assert!(
            process.overdue_turns < MAX_OVERDUE_TURNS,
            "livelock: the deadline of host {host} stays in the past"
        );
        process.due = network.topology.moment(host, deadline).max(soon);
    }
}
