//! Turns the path's rate and the receiver's allowance into what may be sent now.

use std::time::Duration;

use super::congestion::Congestion;
use crate::format::time::Time;
use crate::link::MAX_TRAIN_BYTES;
use crate::link::bucket::Bucket;

/// The least and the most of a receiver's socket buffer that one sender is allowed.
pub const MIN_ALLOWANCE: u32 = 8 << 10;
pub const MAX_ALLOWANCE: u32 = 2 << 20;
const FIRST_ALLOWANCE: u32 = 32 << 10;

/// How many seconds of the rate may leave at once.
const BURST: f64 = 0.004;
const LATE_BURST: f64 = 0.012;

/// The limits of one moment, in bytes.
#[derive(Clone, Copy)]
pub struct Budget {
    /// What the rate permits. Urgent messages can drive it below zero.
    pub tokens: f64,
    /// What the window permits.
    pub room: f64,
    /// The least that is worth a system call, when more than that is waiting.
    pub quantum: f64,
}

impl Budget {
    pub fn bytes(&self) -> f64 {
        self.tokens.min(self.room)
    }
}

pub struct Pacer {
    bucket: Bucket,
    rate: f64,
    allowance: f64,
    pub window: f64,
    /// Whether data was left waiting when the link last stopped sending.
    pub backlogged: bool,
}

impl Pacer {
    pub fn new() -> Pacer {
        let allowance = FIRST_ALLOWANCE.into();
        Pacer { bucket: Bucket::FULL, rate: 1.0, allowance, window: allowance, backlogged: false }
    }

    pub fn set_allowance(&mut self, allowance: u32) {
        self.allowance = allowance.clamp(MIN_ALLOWANCE, MAX_ALLOWANCE).into();
    }

    pub fn budget(
        &mut self,
        now: Time,
        congestion: &Congestion,
        min_rtt: Duration,
        in_flight: usize,
    ) -> Budget {
        self.rate = congestion.rate(now);
        // A sender that had data and was woken late may make up for it: its queue has drained.
        let span = if self.backlogged { LATE_BURST } else { BURST };
        let burst = match congestion.has_bottleneck() {
            true => (self.rate * span).max(3000.0),
            false => (self.rate * span.max(2.0 * BURST)).max(128e3),
        };
        let tokens = self.bucket.refill(now, self.rate, burst);

        // What is not on the wire is in the receiver's buffer. A short round trip is all host.
        let round_trip = min_rtt.as_secs_f64();
        let receivable = self.allowance + self.rate * (round_trip - 0.001).max(0.0);
        self.window = receivable.min(burst + self.rate * (2.0 * round_trip + 0.05));

        let quantum = (self.rate * 0.001).min(self.window / 2.0).min(MAX_TRAIN_BYTES as f64);
        Budget { tokens, room: self.window - in_flight as f64, quantum }
    }

    pub fn spend(&mut self, bytes: usize) {
        self.bucket.spend(bytes as f64);
    }

    /// When there will be this many tokens.
    pub fn release_time(&self, tokens: f64) -> Time {
        self.bucket.reaches(tokens, self.rate)
    }
}
