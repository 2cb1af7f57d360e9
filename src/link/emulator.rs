//! A bad network in a box, for experiments: it shapes the datagrams that a process sends.

use std::time::Duration;

use crate::format::time::Time;
use crate::link::Transmit;

/// The default is a perfect network.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Emulation {
    /// One way.
    pub delay: Duration,
    /// Each train is delayed by up to this much more, so trains may overtake each other.
    pub jitter: Duration,
    /// The fraction of datagrams lost, from 0 to 1.
    pub loss: f64,
    /// The mean number of datagrams lost in a row. Up to 1, losses are independent.
    pub burst: f64,
    /// The fraction of datagrams that arrive twice, from 0 to 1.
    pub duplicate: f64,
    /// The outgoing total in bits a second, with IP and UDP headers. 20 ms of it can queue.
    pub rate: Option<u64>,
}

impl Emulation {
    /// Whether it changes nothing, so that no emulator is needed.
    pub fn is_perfect(&self) -> bool {
        todo!()
    }
}

pub struct Emulator {}

impl Emulator {
    pub fn new(_emulation: Emulation, _seed: u64) -> Emulator {
        todo!()
    }

    /// Takes the train at the start of `buffer` in place of the socket.
    pub fn push(&mut self, _now: Time, _transmit: &Transmit, _buffer: &[u8]) {
        todo!()
    }

    /// The next train that is due at the socket, with exactly its bytes.
    pub fn pop(&mut self, _now: Time) -> Option<(Transmit, &[u8])> {
        todo!()
    }

    /// When `pop` will next return a train.
    pub fn deadline(&self) -> Option<Time> {
        todo!()
    }
}
