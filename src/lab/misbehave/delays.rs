//! Players that send everything in the end, but late.

use std::time::Duration;

use super::delay_queue::DelayQueue;
use super::deviation::{Deviation, NodeContext, Outgoing};
use crate::service::Tuning;
use crate::types::wire::Message;
use crate::types::{Network, Time};

/// What a player takes of a bound that it means to stay within. The rest is for its own jitter.
pub fn just_under(bound: Duration) -> Duration {
    bound * 9 / 10
}

fn hold(held: &mut DelayQueue, until: Time, outgoing: Outgoing) {
    let (to, lane, parcel) = (outgoing.to, outgoing.lane, outgoing.parcel());
    if held.has_room(&parcel) {
        held.hold(until, to, lane, parcel);
    }
}

/// Delays every message. Its links still acknowledge at once, so it does not seem distant.
pub struct Delay {
    delay: Duration,
    held: DelayQueue,
}

impl Delay {
    pub fn new(delay: Duration) -> Delay {
        Delay { delay, held: DelayQueue::default() }
    }
}

impl Deviation for Delay {
    fn send(&mut self, context: &NodeContext, outgoing: Outgoing, _: &mut dyn Network) {
        hold(&mut self.held, context.now + self.delay, outgoing);
    }

    fn advance(&mut self, context: &NodeContext, network: &mut dyn Network) {
        self.held.release(context.now, network);
    }

    fn deadline(&self) -> Option<Time> {
        self.held.deadline()
    }
}

/// Holds its part in sequencing back until its account is nearly empty, and is then prompt until the
/// account has refilled. It always answers probes.
pub struct Bursts {
    tuning: Tuning,
    /// The start and the end of the burst under way, or of the next.
    burst: Option<(Time, Time)>,
    held: DelayQueue,
}

impl Bursts {
    pub fn new(tuning: Tuning) -> Bursts {
        Bursts { tuning, burst: None, held: DelayQueue::default() }
    }

    /// The end of the burst under way.
    fn held_until(&mut self, context: &NodeContext) -> Option<Time> {
        let Tuning { delta, patience, .. } = self.tuning;
        let account = patience.map_or(Duration::ZERO, |_| delta);
        let length = just_under(self.tuning.allowance(Duration::ZERO) + account);
        let refill = just_under(delta) * 20 * context.committee.f.max(1).into();
        let starting = |start| (start, start + length);
        // Its links get Δ to come up.
        let burst = self.burst.get_or_insert(starting(context.now + delta));
        if burst.1 <= context.now {
            *burst = starting(context.now.max(burst.1 + refill));
        }
        (burst.0 <= context.now).then_some(burst.1)
    }
}

impl Deviation for Bursts {
    fn send(&mut self, context: &NodeContext, outgoing: Outgoing, network: &mut dyn Network) {
        self.held.release(context.now, network);
        match (&outgoing.message, self.held_until(context)) {
            (Message::Sequencing(..), Some(until)) => hold(&mut self.held, until, outgoing),
            _ => outgoing.send(network),
        }
    }

    fn advance(&mut self, context: &NodeContext, network: &mut dyn Network) {
        self.held.release(context.now, network);
    }

    fn deadline(&self) -> Option<Time> {
        self.held.deadline()
    }
}
