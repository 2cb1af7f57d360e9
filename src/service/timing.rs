//! The master's own timing of the players' links, on which shares are reduced and restored.
//!
//! For a while every member sends the master a copy of each batch. A body is timed from the first
//! word of it, when its sender provably lacked nothing, and per byte, so a large quota is no fault.
//! Reports alone only start a timing: otherwise f+1 voices could frame a victim.

use std::collections::BTreeMap;
use std::time::Duration;

use super::stopwatch::Stopwatch;
use super::tuning::Tuning;
use crate::types::{Committee, Epoch, FULL_PACE, PlayerId, Signed, SlowReport, Time, Verdict};

/// In Δ: how long a timing lasts at most, the shortest and longest pause before reports start another,
/// and how often a reduced share is reviewed.
const LENGTH: u32 = 3;
const MIN_PAUSE: u32 = 2;
const MAX_PAUSE: u32 = 32;
const REVIEW: u32 = 16;
/// A timing costs every link a share, so it ends after Δ if this many batches show nothing to change.
const TELLING_SAMPLES: u32 = 4;
const MIN_MARGIN: f64 = 1.5;
/// A share that is a little too large slows everyone, so a new one is this part of what was timed.
const CAUTION: f64 = 0.95;

/// The members that f+1 others report as slow, with those reports.
pub type Reported = BTreeMap<PlayerId, Vec<Signed<SlowReport>>>;

struct Measurement {
    started: Time,
    stopwatches: Vec<Stopwatch>,
    reported: Reported,
}

/// One auditor's timings: the one that is running, and when the next may start.
///
/// Only a new configuration ends a timing early, and that puts off neither the next one nor a review.
pub struct LinkTiming {
    committee: Committee,
    delta: Duration,
    run: Option<Measurement>,
    pause: u32,
    not_before: Time,
    review_at: Option<Time>,
}

impl LinkTiming {
    pub fn new(committee: Committee, tuning: Tuning) -> LinkTiming {
        let (delta, not_before) = (tuning.delta, Time::ZERO);
        LinkTiming { committee, delta, run: None, pause: MIN_PAUSE, not_before, review_at: None }
    }

    pub fn enter(&mut self, next: Committee) {
        if !self.committee.quotas().eq(next.quotas()) {
            self.pause = MIN_PAUSE;
        }
        (self.committee, self.run) = (next, None);
    }

    pub fn is_running(&self) -> bool {
        self.run.is_some()
    }

    /// The stopwatch of the member in `slot`, while a timing runs.
    pub fn stopwatch(&mut self, slot: usize) -> Option<&mut Stopwatch> {
        self.run.as_mut()?.stopwatches.get_mut(slot)
    }

    /// The copies that are awaited from members whose shares are in question: since when, and their
    /// sizes. Refusing to be timed is being late with these.
    pub fn awaited(&self) -> impl Iterator<Item = (PlayerId, Time, usize)> {
        self.run.iter().flat_map(|run| {
            self.in_question(run).filter_map(|(slot, id, _)| {
                let (since, digest) = run.stopwatches[slot].awaited()?;
                Some((id, since, digest.max_body_bytes()))
            })
        })
    }

    /// `proposed` has each slot's first epoch for which no batch has been seen.
    pub fn start_if_due(
        &mut self,
        now: Time,
        proposed: &[Epoch],
        reported: impl FnOnce() -> Reported,
    ) {
        let any_reduced = self.committee.seats().any(|(_, player)| player.pace < FULL_PACE);
        self.review_at = any_reduced.then(|| self.review_at.unwrap_or(now + REVIEW * self.delta));
        let is_review = self.review_at.is_some_and(|at| at <= now);
        if self.is_running() || (now < self.not_before && !is_review) {
            return;
        }
        let reported = reported();
        if is_review || !reported.is_empty() {
            // By then each member has heard of the timing, and has shown its earlier batches.
            let owed_from = now + self.delta / 2;
            let stopwatches = (self.committee.quotas().zip(proposed))
                .map(|(quota, first)| Stopwatch::new(quota, (owed_from, *first)));
            self.run =
                Some(Measurement { started: now, stopwatches: stopwatches.collect(), reported });
        }
    }

    /// The verdicts of a timing that is over.
    pub fn finish(&mut self, now: Time) -> Vec<(PlayerId, Verdict)> {
        let is_over = self.run.as_ref().is_some_and(|run| self.is_over(now, run));
        let Some(run) = self.run.take_if(|_| is_over) else { return Vec::new() };
        (self.not_before, self.review_at) = (now + self.pause * self.delta, None);
        self.pause = (2 * self.pause).min(MAX_PAUSE);
        let verdicts = self.committee.seats().enumerate().filter_map(|(slot, (id, player))| {
            let pace = self.judge(now, &run, slot, player.pace)?;
            let reports = run.reported.get(&id).cloned().unwrap_or_default();
            let is_called_for = match reports.is_empty() {
                true => pace > player.pace,
                false => {
                    pace < player.pace && run.stopwatches[slot].is_bottleneck(run.started, now)
                }
            };
            is_called_for.then_some((id, Verdict::Pace { pace, reports }))
        });
        verdicts.collect()
    }

    fn is_over(&self, now: Time, run: &Measurement) -> bool {
        let is_settled = |(slot, _, pace): (usize, PlayerId, u8)| {
            run.stopwatches[slot].samples() >= TELLING_SAMPLES
                && self.judge(now, run, slot, pace) == Some(pace)
        };
        let length = now.since(run.started);
        length >= LENGTH * self.delta
            || (length >= self.delta && self.in_question(run).all(is_settled))
    }

    /// The members that are reported or have a reduced share, with their slots and paces.
    fn in_question(&self, run: &Measurement) -> impl Iterator<Item = (usize, PlayerId, u8)> {
        let seats = self.committee.seats().enumerate().map(|(slot, (id, it))| (slot, id, it.pace));
        seats.filter(|(_, id, pace)| *pace < FULL_PACE || run.reported.contains_key(id))
    }

    /// How many times slower than its share calls for a member must be to lose any of it.
    ///
    /// A copy gets one link's part of the uplink, and byzantine nodes can keep their links busy at a
    /// victim and idle at the others.
    fn margin(&self) -> f64 {
        let (n, f, t) = (self.committee.n() as f64, self.committee.f, self.committee.master.t);
        ((n + f64::from(t)) / (n - f64::from(f)) / CAUTION).max(MIN_MARGIN)
    }

    /// The pace that the link of the member in `slot` calls for, if the timing can tell.
    fn judge(&self, now: Time, run: &Measurement, slot: usize, pace: u8) -> Option<u8> {
        let own = &run.stopwatches[slot];
        if own.has_time_to_spare(run.started, now) {
            return Some((2 * pace).min(FULL_PACE));
        }
        let (measured, bytes) = own.batch_time(now)?;
        let others = run.stopwatches.iter().enumerate().filter(|(other, _)| *other != slot);
        let mut others: Vec<_> = others.filter_map(|(_, it)| it.time_for(now, bytes)).collect();
        others.sort_by(f64::total_cmp);
        // Past the f fastest, who could be faking it.
        let usual = others.get((others.len() / 2).max(self.committee.f.into()))?;
        let full = f64::from(FULL_PACE);
        let exact = full * usual / measured.max(f64::MIN_POSITIVE);
        let [carried, cautious] = [exact, exact * CAUTION].map(|it| it.clamp(1.0, full) as u8);
        Some(match carried {
            _ if exact * self.margin() <= f64::from(pace) => cautious,
            _ if 8 * carried >= 7 * FULL_PACE => FULL_PACE,
            _ if 2 * carried >= 3 * pace => cautious,
            _ => pace,
        })
    }
}
