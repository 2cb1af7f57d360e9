//! One rate for all of a process's links to other nodes, once most of them overflow together.
//!
//! Left to themselves, links that share a bottleneck take seconds to even out, and every epoch
//! waits for the slowest. Under one rate they take turns. Each keeps its own rate as well, for a
//! bottleneck that is its alone. Only what most links say counts, so no one peer can slow the rest.

use std::time::Duration;

use crate::format::time::Time;
use crate::link::connection::{Connection, Pace};
use crate::link::throttle::{MIN_ROUND, SPARSE_ROUND, Signal, Throttle};

/// Overflows of different links that are this close have one cause.
const COINCIDENCE: Duration = Duration::from_secs(1);
/// A link whose queue is this many seconds longer than the others' has a bottleneck of its own.
const OWN_QUEUE: f64 = 0.005;
/// A round lasts until each link can have sent this much.
const TELLING_BYTES: f64 = 12e3;
/// When most links lose this part of a round, the uplink has overflowed.
const HEAVY_LOSS: f64 = 0.25;

#[derive(Default)]
pub struct Uplink {
    /// None while there is no sign of a shared bottleneck.
    limit: Option<(Throttle, Pace)>,
    /// The highest recent rate of arrival, and when it was seen.
    peak: (f64, Time),
    round_started: Time,
    round_ends: Time,
}

impl Uplink {
    pub fn pace(&mut self, now: Time) -> Option<&mut Pace> {
        let (throttle, pace) = self.limit.as_mut()?;
        pace.refill(now, throttle);
        Some(pace)
    }

    pub fn is_round_over(&self, now: Time) -> bool {
        self.round_ends <= now
    }

    pub fn end_round<'a>(&mut self, now: Time, links: impl Iterator<Item = &'a mut Connection>) {
        let links = links.map(|link| (link.congestion.finish_shared_round(now), link));
        let mut links: Vec<_> =
            links.filter(|(_, it)| it.place.last_turn > now - COINCIDENCE).collect();
        let round_trip = median(links.iter().map(|(_, it)| it.path().smoothed_rtt.as_secs_f64()));
        let rate = self.limit.as_ref().map_or(f64::MAX, |(throttle, _)| throttle.rate(now));
        let seconds = round_trip.max(links.len() as f64 * TELLING_BYTES / rate);
        self.round_ends = now + Duration::from_secs_f64(seconds).clamp(MIN_ROUND, SPARSE_ROUND);
        let started = std::mem::replace(&mut self.round_started, now);

        let signals: Vec<_> = links.iter().filter_map(|(signal, _)| *signal).collect();
        let mut signal = Signal { length: now.since(started), ..merge(&signals) };
        let are_most = |count: usize| count >= 2 && 2 * count > links.len();
        let is_cut =
            |link: &Connection| link.congestion.throttle.overflowed_since(now - COINCIDENCE);
        let most_are_cut = are_most(links.iter().filter(|(_, link)| is_cut(link)).count());
        let most_lose = are_most(signals.iter().filter(|it| it.loss >= HEAVY_LOSS).count());
        self.note_delivery(now, signal.delivered.unwrap_or(0.0));
        match &mut self.limit {
            Some((throttle, pace)) if most_are_cut || are_most(signals.len()) => {
                signal.limited = pace.held_back_at >= Some(started);
                // A cut takes a round to show.
                signal.overflowed = (most_are_cut || most_lose) && !throttle.has_just_overflowed();
                throttle.adjust(now, signal);
            }
            None if most_are_cut && self.peak.0 > 0.0 => {
                self.limit = Some((Throttle::after_overflow(now, self.peak.0), Pace::new()));
            }
            _ => {}
        }
        if let Some((lapsed, _)) = self.limit.take_if(|(throttle, _)| !throttle.has_bottleneck()) {
            let share = lapsed.rate(now) / links.len() as f64;
            links.iter_mut().for_each(|(_, link)| link.congestion.excuse(now, share));
        }

        let shared_queue = self.limit.as_ref().map_or(0.0, |_| signal.least_queue);
        links.iter_mut().for_each(|(_, link)| link.congestion.shared_queue = shared_queue);
        let Some((throttle, _)) = &mut self.limit else { return };
        let route_changed = throttle.take_route_change();
        for (own, link) in &mut links {
            let shares_queue = own.is_some_and(|it| it.most_queue < signal.most_queue + OWN_QUEUE);
            if most_are_cut || (shares_queue && link.congestion.throttle.overflowed_since(started))
            {
                link.congestion.excuse(now, throttle.rate(now));
            }
            if route_changed {
                link.congestion.recalibrate();
            }
        }
    }

    fn note_delivery(&mut self, now: Time, rate: f64) {
        if rate >= self.peak.0 || now.since(self.peak.1) > COINCIDENCE {
            self.peak = (rate, now);
        }
    }
}

fn merge(signals: &[Signal]) -> Signal {
    let total = |of: fn(&Signal) -> Option<f64>| signals.iter().filter_map(of).reduce(|a, b| a + b);
    Signal {
        least_queue: median(signals.iter().map(|signal| signal.least_queue)),
        most_queue: median(signals.iter().map(|signal| signal.most_queue)),
        delivered: total(|signal| signal.delivered),
        served: total(|signal| signal.served),
        ..Signal::default()
    }
}

/// The lower of two middle values, and zero of none.
fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    values.get(values.len().saturating_sub(1) / 2).copied().unwrap_or(0.0)
}
