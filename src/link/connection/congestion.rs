//! Finds the rate that a path carries, from the queue that its datagrams meet.
//!
//! Acknowledgements say when datagrams arrived. The one-way delay above its recent least is the
//! queue on the way out, whatever the way back does. Once a round, the rate is set from the least
//! queue seen and the rate of arrival. Loss counts only where it looks like an overflow.

use std::time::Duration;

use super::flight::Tally;
use super::gauge::{BASE_PERIOD, Gauge};
use crate::format::time::Time;

// Rates are in bytes a second, and delays in seconds.
const FIRST_RATE: f64 = 4e6;
const MIN_RATE: f64 = 16e3;
const MAX_RATE: f64 = 1e10;

/// The queue allowed on a path that never overflowed. Busy hosts alone cause nearly as much.
const LOOSE_QUEUE: f64 = 0.025;
/// A queue that shows a known bottleneck to be busy.
const BUSY_QUEUE: f64 = 0.0015;
/// How long an overflow is taken as the sign of a bottleneck.
const BOTTLENECK_MEMORY: Duration = Duration::from_secs(30);

/// The first step up from a rate that met a queue, and how much larger each further one is.
/// A step shows its effect two rounds later, so steeper ones overshoot again and again.
const FIRST_STEP: f64 = 0.03;
const STEP_GROWTH: f64 = 1.25;
/// The most that a link adds in a round to draw level with the process's other links.
const CATCH_UP: f64 = 0.05;

const MIN_ROUND: Duration = Duration::from_millis(10);
/// A round with few datagrams lasts up to this long, to gather more.
const SPARSE_ROUND: Duration = Duration::from_millis(250);

/// For this long in each of the gauge's periods, all of a process's links slow down together, so
/// that their shared queue empties.
const DRAIN: Duration = Duration::from_millis(50);

/// What the acknowledgements of about one round trip said.
#[derive(Clone, Copy, Default)]
struct Round {
    started: Time,
    /// Whether the rate held anything back.
    limited: bool,
    arrived: u32,
    lost: u32,
    /// Both count from the round's first sample on.
    arrived_bytes: usize,
    lost_bytes: usize,
    /// The first and the last time of arrival, in microseconds of the peer's clock.
    span: Option<(u64, u64)>,
    least_queue: f64,
    most_queue: f64,
}

impl Round {
    /// The rate at which this many bytes came out of the path, if the round can tell.
    fn rate_of(&self, bytes: usize) -> Option<f64> {
        let micros = self.span.map(|(first, last)| last.saturating_sub(first))?;
        (micros >= 1000).then(|| bytes as f64 * 1e6 / micros as f64)
    }

    /// Whether more was lost than `margin` datagrams and one in `one_in`.
    fn lost_over(&self, one_in: u32, margin: u32) -> bool {
        self.lost >= margin + self.arrived.saturating_add(self.lost) / one_in
    }

    fn overflowed(&self) -> bool {
        let pressing = self.limited || self.arrived_bytes > 64 << 10 || self.least_queue > 0.005;
        let queued = self.most_queue > BUSY_QUEUE;
        pressing && (self.lost_over(4, 16) || (queued && self.lost_over(8, 4)))
    }
}

pub struct Congestion {
    rate: f64,
    step: f64,
    round: Round,
    previous: Round,
    gauge: Gauge,
    overflowed_at: Option<Time>,
    /// The rate of arrival when the queue last rose above its target and stayed there.
    rate_before_queue: Option<f64>,
    /// The mean `contended_rate` of the process's links, which probably share an uplink.
    pub fair_rate: f64,
}

impl Congestion {
    pub fn new(now: Time) -> Congestion {
        Congestion {
            rate: FIRST_RATE,
            step: 1.0,
            round: Round { started: now, ..Round::default() },
            previous: Round::default(),
            gauge: Gauge::default(),
            overflowed_at: None,
            rate_before_queue: None,
            fair_rate: 0.0,
        }
    }

    pub fn rate(&self, now: Time) -> f64 {
        let clock = now.since(Time::ZERO);
        let early = clock.as_secs().is_multiple_of(BASE_PERIOD.as_secs())
            && clock.subsec_nanos() < DRAIN.subsec_nanos();
        if early && self.contended_rate(now).is_some() { self.rate / 2.0 } else { self.rate }
    }

    /// The rate, if a queue is what keeps it from rising.
    pub fn contended_rate(&self, now: Time) -> Option<f64> {
        let recent = now.since(self.round.started) < 4 * SPARSE_ROUND;
        let queued = self.previous.least_queue > self.busy_queue();
        (recent && queued && self.previous.limited).then_some(self.rate)
    }

    /// The shortest queue that is taken for the work of a bottleneck.
    fn busy_queue(&self) -> f64 {
        if self.has_bottleneck() { BUSY_QUEUE } else { LOOSE_QUEUE }
    }

    /// Whether the path has lately overflowed, so that it must be sent to smoothly.
    pub fn has_bottleneck(&self) -> bool {
        self.overflowed_at.is_some()
    }

    /// Whether the path could carry more than it is given. After an overflow an idle link proves
    /// nothing, since its neighbours may be using the same bottleneck.
    pub fn has_room(&self) -> bool {
        let queued = self.previous.least_queue > self.busy_queue();
        !(self.round.limited || self.previous.limited || queued || self.has_bottleneck())
    }

    pub fn on_limited(&mut self) {
        self.round.limited = true;
    }

    pub fn on_lost(&mut self, lost: Tally) {
        self.round.lost = self.round.lost.saturating_add(lost.datagrams);
        self.round.lost_bytes += lost.bytes;
    }

    /// Takes back losses that were only reordering.
    pub fn on_late(&mut self, datagrams: u32) {
        self.round.lost = self.round.lost.saturating_sub(datagrams);
    }

    pub fn on_arrived(&mut self, arrived: Tally) {
        self.round.arrived = self.round.arrived.saturating_add(arrived.datagrams);
        self.round.arrived_bytes += arrived.bytes;
    }

    /// Takes the times of the newest datagram that an acknowledgement covered.
    pub fn on_sample(&mut self, now: Time, sent_at: Time, arrived_at: u64) {
        let queue = self.gauge.measure(now, sent_at, arrived_at);
        let round = &mut self.round;
        round.most_queue = round.most_queue.max(queue);
        if let Some((_, last)) = &mut round.span {
            *last = arrived_at;
            round.least_queue = round.least_queue.min(queue);
        } else {
            round.span = Some((arrived_at, arrived_at));
            (round.least_queue, round.arrived_bytes, round.lost_bytes) = (queue, 0, 0);
        }

        let age = now.since(round.started);
        let telling = round.arrived >= 8 || age >= SPARSE_ROUND;
        // Heavy loss need not wait for the round's end, unless the last cut is yet to show.
        let alarming = round.lost_over(3, 32) && !self.previous.overflowed();
        if age >= MIN_ROUND && (alarming || (sent_at >= round.started && telling)) {
            self.end_round(now);
        }
    }

    fn end_round(&mut self, now: Time) {
        let round = std::mem::replace(&mut self.round, Round { started: now, ..Round::default() });
        self.overflowed_at.take_if(|at| now.since(*at) > BOTTLENECK_MEMORY);
        if round.overflowed() {
            self.overflowed_at = Some(now);
            let delivered = round.rate_of(round.arrived_bytes).unwrap_or(self.rate / 2.0);
            self.rate = (0.95 * delivered).clamp(self.rate / 4.0, self.rate);
            self.step = FIRST_STEP;
        } else if round.least_queue > self.busy_queue() {
            self.follow_queue(&round, now.since(round.started).min(SPARSE_ROUND));
            self.step = FIRST_STEP;
        } else {
            self.rate_before_queue = None;
            self.step_up(&round);
        }
        self.rate = self.rate.clamp(MIN_RATE, MAX_RATE);
        self.previous = round;
    }

    fn step_up(&mut self, round: &Round) {
        if self.has_bottleneck() && round.most_queue > self.target_queue() {
            self.step = FIRST_STEP;
        }
        if round.limited {
            self.rate *= 1.0 + self.step;
            self.step = (STEP_GROWTH * self.step).min(1.0);
        }
    }

    /// Sends at the rate that the bottleneck serves, bent so as to move the queue to its target.
    fn follow_queue(&mut self, round: &Round, length: Duration) {
        // What is lost at random has used the bottleneck too.
        let served = round.rate_of(round.arrived_bytes + round.lost_bytes).unwrap_or(self.rate);
        let excess = round.least_queue - self.target_queue();
        let behind = ((self.fair_rate / self.rate - 1.0) / 4.0).clamp(0.0, CATCH_UP);
        let wanted = served * (1.0 + behind - excess / (3.0 * length.as_secs_f64()).max(0.1));
        // A sender with pauses is served more slowly than it could be, so trust that only so far.
        let lowest = if round.limited || excess > 0.0 { 0.8 } else { 1.0 };
        let highest = if round.limited { 1.25 } else { 1.0 };
        self.rate = wanted.clamp(lowest * self.rate, highest * self.rate);

        if excess <= 0.0 {
            self.rate_before_queue = None;
        } else if self.rate < *self.rate_before_queue.get_or_insert(served) / 4.0 {
            // A delay that outlasts such a retreat is no queue of ours: the route has changed.
            self.gauge.recalibrate();
            self.rate_before_queue = None;
        }
    }

    /// A slower link aims at a longer queue, so that links with one bottleneck even out.
    fn target_queue(&self) -> f64 {
        if self.has_bottleneck() { 0.003 + 0.010 * 2e6 / (self.rate + 2e6) } else { LOOSE_QUEUE }
    }
}
