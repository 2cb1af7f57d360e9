//! The hosts, the channels between them, and how long traffic takes.

use std::time::Duration;

use fastrand::Rng;

use super::faults::NetworkFaults;
use crate::types::{SecretKey, Time};

/// A machine, by its order of addition.
pub type Host = usize;

/// The key that a host holds. Twins are two hosts with one key.
#[derive(Clone, Debug)]
pub enum HostKey {
    Node(SecretKey),
    Client(SecretKey),
}

impl HostKey {
    pub fn secret(&self) -> &SecretKey {
        let (HostKey::Node(key) | HostKey::Client(key)) = self;
        key
    }

    pub fn is_client(&self) -> bool {
        matches!(self, HostKey::Client(_))
    }
}

/// A host as the network sees it.
pub struct Machine {
    pub key: HostKey,
    /// When the running process started, which is when its clock read zero.
    pub started: Option<Time>,
    /// Since when the process has been stopped, if it is.
    pub paused: Option<Time>,
    /// How much longer than a channel's delay it takes to reach another node.
    pub extra_delay: Duration,
    /// Bytes a second, to all other nodes together.
    pub rate: u64,
    /// When everything sent so far will have left.
    pub busy_until: Time,
    /// By the host at the other end.
    pub channels: Vec<Option<Channel>>,
}

/// The path between two hosts, which a link runs over.
#[derive(Clone, Copy, Debug)]
pub struct Channel {
    pub delay: Duration,
    /// How many faults block the channel at present.
    pub cuts: u32,
}

/// What lies under the links: the machines, their channels, the true time and the seeded generator.
/// A channel is listed at both its ends, with the same delay and cuts.
pub struct Topology {
    pub now: Time,
    pub rng: Rng,
    pub faults: NetworkFaults,
    pub machines: Vec<Machine>,
}

impl Topology {
    pub fn channel(&self, from: Host, to: Host) -> Option<Channel> {
        self.machines[from].channels.get(to).copied().flatten()
    }

    /// One way, without jitter.
    pub fn delay(&self, from: Host, to: Host) -> Duration {
        let delay = self.channel(from, to).map_or(Duration::ZERO, |channel| channel.delay);
        if self.is_metered(from, to) { delay + self.machines[from].extra_delay } else { delay }
    }

    pub fn round_trip(&self, one: Host, other: Host) -> Duration {
        self.delay(one, other) + self.delay(other, one)
    }

    pub fn is_paused(&self, host: Host) -> bool {
        self.machines[host].paused.is_some()
    }

    pub fn neighbours(&self, host: Host) -> Vec<Host> {
        (0..self.machines.len()).filter(|other| self.channel(host, *other).is_some()).collect()
    }

    /// Whether both hosts run and nothing blocks the channel between them.
    pub fn is_open(&self, from: Host, to: Host) -> bool {
        self.channel(from, to).is_some_and(|channel| channel.cuts == 0)
            && self.machines[from].started.is_some()
            && self.machines[to].started.is_some()
    }

    /// What the clock of the process on `host` reads.
    pub fn clock(&self, host: Host) -> Time {
        Time::ZERO + self.now.since(self.machines[host].started.unwrap_or(self.now))
    }

    /// The moment at which the clock of the process on `host` shows `reading`.
    pub fn moment(&self, host: Host, reading: Time) -> Time {
        self.machines[host].started.unwrap_or(self.now) + reading.since(Time::ZERO)
    }

    /// Clients sit next to their player, so only traffic between nodes counts against a rate.
    pub fn is_metered(&self, from: Host, to: Host) -> bool {
        !self.machines[from].key.is_client() && !self.machines[to].key.is_client()
    }

    /// Queues `bytes` at the sender's uplink, and returns when the last of them leaves.
    pub fn depart(&mut self, from: Host, to: Host, bytes: usize) -> Time {
        if !self.is_metered(from, to) {
            return self.now;
        }
        let machine = &mut self.machines[from];
        let sending = Duration::from_nanos(bytes as u64 * 1_000_000_000 / machine.rate);
        machine.busy_until = machine.busy_until.max(self.now) + sending;
        machine.busy_until
    }

    /// How long one message or datagram travels.
    pub fn travel(&mut self, from: Host, to: Host) -> Duration {
        self.faults.travel(self.delay(from, to), &mut self.rng)
    }

    /// How many copies of one message or datagram arrive.
    pub fn copies(&mut self) -> usize {
        self.faults.copies(&mut self.rng)
    }
}
