//! A cap on the work that a node can cause with messages that turn out to be bad.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::types::{Peer, Time};

/// Each may have cost a check of many signatures. A correct node sends hardly any.
const MAX_REFUSALS: u32 = 16;
const PERIOD: Duration = Duration::from_millis(100);

/// A node that has had this many messages refused is not listened to for the rest of the period.
#[derive(Default)]
pub struct Refusals {
    period_ends: Time,
    counts: BTreeMap<Peer, u32>,
}

impl Refusals {
    pub fn note(&mut self, now: Time, sender: Peer) {
        if self.period_ends <= now {
            *self = Refusals { period_ends: now + PERIOD, counts: BTreeMap::new() };
        }
        if let Peer::Node(_) = sender {
            *self.counts.entry(sender).or_default() += 1;
        }
    }

    pub fn is_ignored(&self, now: Time, sender: Peer) -> bool {
        now < self.period_ends && self.counts.get(&sender).is_some_and(|it| *it >= MAX_REFUSALS)
    }
}
