//! The real links, over datagrams that never touch a socket.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use super::event_queue::EventQueue;
use super::links::Links;
use super::topology::{Host, Topology};
use crate::transport::{Endpoint, MAX_GSO_BYTES, Settings};
use crate::types::{Event, Lane, LedgerId, Network, Parcel, Path, Peer, Time};

const MAX_SEGMENTS: usize = 32;
/// An uplink drops what would wait longer than this.
const MAX_QUEUEING: Duration = Duration::from_millis(100);
/// How many datagrams the socket of a paused process holds. It drops the rest.
const SOCKET_DATAGRAMS: usize = 4096;

/// Owns an endpoint for each running process, and the datagrams in flight between them.
#[derive(Default)]
pub struct RealLinks {
    endpoints: BTreeMap<Host, Endpoint>,
    /// (to, from, datagram)
    queue: EventQueue<(Host, Host, Vec<u8>)>,
    /// What has come for each paused process, and from whom.
    sockets: BTreeMap<Host, Vec<(Host, Vec<u8>)>>,
    buffer: Vec<u8>,
}

/// The port is the host's number, from 1.
fn address(host: Host) -> SocketAddr {
    (Ipv4Addr::LOCALHOST, host as u16 + 1).into()
}

impl RealLinks {
    /// Tells the endpoint on `host` whom it has channels to.
    fn introduce(&mut self, topology: &Topology, host: Host) {
        let Some(endpoint) = self.endpoints.get_mut(&host) else { return };
        let mut clients = Vec::new();
        for other in topology.neighbours(host) {
            let identity = &topology.machines[other].key;
            let key = identity.secret().public().link;
            if identity.is_client() {
                clients.push(key);
            } else if topology.machines[host].key.is_client() {
                endpoint.dial_server(key, address(other));
            } else {
                endpoint.allow_node(key, Some(address(other)));
            }
        }
        endpoint.allow_clients(clients);
    }
}

impl Links for RealLinks {
    fn host_changed(&mut self, topology: &mut Topology, host: Host) {
        self.endpoints.remove(&host);
        self.sockets.remove(&host);
        if topology.machines[host].started.is_some() {
            let seed = std::array::from_fn(|_| topology.rng.u8(..));
            let key = topology.machines[host].key.secret();
            self.endpoints
                .insert(host, Endpoint::new(key, LedgerId([0; 16]), Settings::default(), seed));
            self.introduce(topology, host);
        }
    }

    fn pause_changed(&mut self, topology: &mut Topology, host: Host) {
        for (from, datagram) in self.sockets.remove(&host).unwrap_or_default() {
            self.queue.add(topology.now, (host, from, datagram));
        }
    }

    fn channel_changed(&mut self, topology: &mut Topology, one: Host, other: Host) {
        self.introduce(topology, one);
        self.introduce(topology, other);
    }

    fn next_due(&self) -> Option<Time> {
        self.queue.next_due()
    }

    fn run_next(&mut self, topology: &mut Topology) -> Option<Host> {
        let (to, from, mut datagram) = self.queue.pop()?;
        if topology.is_paused(to) {
            let socket = self.sockets.entry(to).or_default();
            socket.extend((socket.len() < SOCKET_DATAGRAMS).then_some((from, datagram)));
            return None;
        }
        let endpoint = self.endpoints.get_mut(&to)?;
        endpoint.handle_datagram(topology.clock(to), address(from).into(), &mut datagram);
        Some(to)
    }

    fn poll_event(&mut self, host: Host) -> Option<Event> {
        self.endpoints.get_mut(&host)?.poll_event()
    }

    fn send(&mut self, _terrain: &mut Topology, from: Host, to: Peer, lane: Lane, parcel: Parcel) {
        if let Some(endpoint) = self.endpoints.get_mut(&from) {
            endpoint.send(to, lane, parcel);
        }
    }

    fn path(&self, _terrain: &Topology, from: Host, to: Peer) -> Path {
        self.endpoints.get(&from).map(|endpoint| endpoint.path(to)).unwrap_or_default()
    }

    fn end_turn(&mut self, topology: &mut Topology, from: Host) -> Option<Time> {
        let (endpoint, now) = (self.endpoints.get_mut(&from)?, topology.clock(from));
        self.buffer.resize(MAX_GSO_BYTES, 0);
        while let Some(transmit) = endpoint.poll_transmit(now, &mut self.buffer, MAX_SEGMENTS) {
            let to = usize::from(transmit.route.remote.port() - 1);
            for datagram in self.buffer[..transmit.size].chunks(transmit.segment_size) {
                let overflows = topology.is_metered(from, to)
                    && topology.machines[from].busy_until > topology.now + MAX_QUEUEING;
                if overflows || !topology.is_open(from, to) {
                    continue;
                }
                let leaves = topology.depart(from, to, datagram.len());
                for _ in 0..topology.copies() {
                    self.queue
                        .add(leaves + topology.travel(from, to), (to, from, datagram.to_vec()));
                }
            }
        }
        endpoint.deadline()
    }
}
