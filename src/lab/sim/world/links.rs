//! What the world needs of the links, whether they are real or modelled.

use super::topology::{Host, Topology};
use crate::types::{Event, Lane, Parcel, Path, Peer, Time};

/// The links of all hosts, with all that is in flight on them.
pub trait Links {
    /// A process has started or stopped on `host`.
    fn host_changed(&mut self, topology: &mut Topology, host: Host);
    /// The process on `host` has been paused or resumed.
    fn pause_changed(&mut self, topology: &mut Topology, host: Host);
    /// The channel between two hosts has been made, cut or healed.
    fn channel_changed(&mut self, topology: &mut Topology, one: Host, other: Host);
    fn next_due(&self) -> Option<Time>;
    /// Carries out what is due, and names the host that this wakes.
    fn run_next(&mut self, topology: &mut Topology) -> Option<Host>;
    fn poll_event(&mut self, host: Host) -> Option<Event>;
    fn send(&mut self, topology: &mut Topology, from: Host, to: Peer, lane: Lane, parcel: Parcel);
    fn path(&self, topology: &Topology, from: Host, to: Peer) -> Path;
    /// Returns when, by its own clock, the host's links next need a turn.
    fn end_turn(&mut self, topology: &mut Topology, host: Host) -> Option<Time>;
}
