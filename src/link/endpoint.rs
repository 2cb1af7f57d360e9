//! All the links of one socket.

use std::net::SocketAddr;

use crate::format::crypto::{LinkKey, SecretKey};
use crate::format::ids::LedgerId;
use crate::format::time::Time;
use crate::link::*;

/// A turn of its driver: `handle_datagram` for all that arrived, `poll_event` until it is empty,
/// `poll_transmit` until it is empty, then sleep until `deadline`.
pub struct Endpoint {}

impl Endpoint {
    /// Outside a simulation, `seed` must be fresh secret randomness: session keys follow from it.
    pub fn new(_key: &SecretKey, _ledger: LedgerId, _settings: Settings, _seed: [u8; 32]) -> Self {
        todo!()
    }

    /// Says how much the socket can hold, in the kernel's accounting (what `SO_RCVBUF` reads back).
    pub fn set_receive_buffer(&mut self, _bytes: usize) {
        todo!()
    }

    /// Accepts a node. With an address it also dials, and redials whenever the link is down.
    /// Calling it again changes only the address, if one is given. The own key is ignored.
    pub fn allow_node(&mut self, _key: LinkKey, _address: Option<SocketAddr>) {
        todo!()
    }

    /// Closes and forgets the nodes and servers for which `keep` is false.
    pub fn retain_nodes(&mut self, _keep: impl Fn(&LinkKey) -> bool) {
        todo!()
    }

    /// Replaces the set of client keys, and closes the connections of those that left it.
    pub fn allow_clients(&mut self, _keys: impl IntoIterator<Item = LinkKey>) {
        todo!()
    }

    /// Dials, and keeps redialling, as a client. The server appears as `Peer::Node(key)`.
    pub fn dial_server(&mut self, _key: LinkKey, _address: SocketAddr) {
        todo!()
    }

    /// Closes every link for good. `poll_transmit` then yields the goodbyes.
    pub fn close(&mut self) {
        todo!()
    }

    /// Takes one datagram, and decrypts it in place. Split a GRO train with `chunks_mut`.
    pub fn handle_datagram(&mut self, _now: Time, _from: Route, _datagram: &mut [u8]) {
        todo!()
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        todo!()
    }

    /// The next line for the log.
    pub fn poll_warning(&mut self) -> Option<Warning> {
        todo!()
    }

    /// Acts on the time, and seals the next train of at most `max_segments` datagrams into
    /// `buffer`, which should have `MAX_TRAIN_BYTES` and must have room for one datagram.
    pub fn poll_transmit(
        &mut self,
        _now: Time,
        _buffer: &mut [u8],
        _max_segments: usize,
    ) -> Option<Transmit> {
        todo!()
    }

    /// When the next turn is due. It is in the past while an event or a train is waiting.
    pub fn deadline(&self) -> Option<Time> {
        todo!()
    }

    pub fn statistics(&self) -> Statistics {
        todo!()
    }

    /// The statistics of the link to each node or server.
    pub fn links(&self) -> Vec<(LinkKey, LinkStatistics)> {
        todo!()
    }
}

impl Network for Endpoint {
    fn send(&mut self, _to: Peer, _lane: Lane, _parcel: Parcel) {
        todo!()
    }

    fn path(&self, _to: Peer) -> Path {
        todo!()
    }
}
