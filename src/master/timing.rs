//! The master's own timing of the players' links, on which shares are reduced and restored.
//!
//! For a while every member sends the master a copy of each batch. A body is timed from its own
//! header, when its sender provably lacked nothing, and per byte, so a large quota is no fault.
//! Reports alone only start a timing: otherwise f+1 voices could frame a victim.

use std::collections::BTreeMap;
use std::time::Duration;

use super::watch::Watch;
use crate::format::batch::{Batch, Quota};
use crate::format::configuration::{Committee, FULL_PACE};
use crate::format::finding::{SlowReport, Verdict};
use crate::format::ids::{Epoch, PlayerId};
use crate::format::signed::Signed;
use crate::format::time::Time;
use crate::wire::sequencing::Sequencing;

/// How long a timing lasts, and the shortest and longest pause between two, in Δ.
const LENGTH: u32 = 3;
const MIN_PAUSE: u32 = 16;
const MAX_PAUSE: u32 = 32;
/// A link that is sending for less of the time than this is not what limits the ledger.
const BOTTLENECK_BUSY: f64 = 0.8;
/// A link that is sending for less of the time than this can carry twice as much.
const SPARE_BUSY: f64 = 0.3;

#[derive(Clone, Default)]
struct Stopwatch {
    announced: BTreeMap<Epoch, Time>,
    first_start: Option<Time>,
    last_end: Time,
    busy: Duration,
    /// Of the batches that are at least half full: smaller ones show only jitter.
    samples: u32,
    sampled_time: Duration,
    sampled_bytes: usize,
}

impl Stopwatch {
    fn stop(&mut self, now: Time, epoch: Epoch, batch: &Batch, quota: Quota) {
        let start = self.announced.get(&epoch).map_or(now, |at| self.last_end.max(*at));
        self.first_start.get_or_insert(start);
        (self.last_end, self.busy) = (now, self.busy + now.since(start));
        let digest = batch.digest();
        if digest.count >= quota.transactions.div_ceil(2) || digest.bytes >= quota.bytes / 2 {
            self.samples += 1;
            self.sampled_time += now.since(start);
            self.sampled_bytes += batch.body().len();
        }
    }

    fn seconds_per_byte(&self) -> Option<f64> {
        (self.samples >= 2).then(|| self.sampled_time.as_secs_f64() / self.sampled_bytes as f64)
    }

    fn is_bottleneck(&self, length: Duration) -> bool {
        let span = self.last_end.since(self.first_start.unwrap_or(self.last_end));
        span >= length / 3 && self.sampled_time >= span.mul_f64(BOTTLENECK_BUSY)
    }
}

struct Run {
    ends: Time,
    stopwatches: Vec<Stopwatch>,
    /// The players that f+1 members reported, with those reports.
    reported: BTreeMap<PlayerId, Vec<Signed<SlowReport>>>,
}

pub struct Timing {
    committee: Committee,
    delta: Duration,
    run: Option<Run>,
    pause: u32,
    /// When reports may next start a timing, and when a reduced share is next reviewed.
    not_before: Time,
    review_at: Option<Time>,
}

impl Timing {
    pub fn new(committee: Committee, delta: Duration) -> Timing {
        let not_before = Time::ZERO;
        Timing { committee, delta, run: None, pause: MIN_PAUSE, not_before, review_at: None }
    }

    pub fn is_running(&self) -> bool {
        self.run.is_some()
    }

    /// Drops a timing that something has disturbed, and holds the next off for Δ.
    pub fn cancel(&mut self, now: Time) {
        self.run = None;
        self.not_before = self.not_before.max(now + self.delta);
    }

    pub fn start_if_due(&mut self, now: Time, watch: &Watch) {
        let review_at = *self.review_at.get_or_insert(now + self.pause * self.delta);
        if self.is_running() || now < self.not_before {
            return;
        }
        let mut reported = BTreeMap::<_, Vec<_>>::new();
        for (reporter, report) in watch.member_reports() {
            let own = report.slow.iter().filter(|it| it.value.reporter == reporter);
            let by_target: BTreeMap<_, _> = own.map(|it| (it.value.slow, it)).collect();
            for (slow, report) in by_target {
                reported.entry(slow).or_default().push(report.clone());
            }
        }
        let enough = |reports: &Vec<_>| reports.len() > self.committee.f.into();
        reported.retain(|_, reports| {
            enough(reports) && {
                reports.retain(|report| report.check(&self.committee).is_ok());
                enough(reports)
            }
        });
        let any_reduced = self.committee.seats().any(|(_, player)| player.pace < FULL_PACE);
        if !reported.is_empty() || (any_reduced && review_at <= now) {
            let stopwatches = vec![Stopwatch::default(); self.committee.n()];
            self.run = Some(Run { ends: now + LENGTH * self.delta, stopwatches, reported });
        }
    }

    /// Takes what the member in `slot` sent. The link vouches for it well enough, since it can
    /// only count against its sender.
    pub fn observe(&mut self, now: Time, slot: usize, message: &Sequencing) {
        let (Some(run), Some((id, member))) = (&mut self.run, self.committee.seats().nth(slot))
        else {
            return;
        };
        let stopwatch = &mut run.stopwatches[slot];
        match message {
            Sequencing::Header(header) if header.sender() == id => {
                let window = usize::from(self.committee.window);
                for epoch in header.first.until(header.end()).take(window) {
                    stopwatch.announced.entry(epoch).or_insert(now);
                }
                while stopwatch.announced.len() > 2 * window {
                    stopwatch.announced.pop_first();
                }
            }
            Sequencing::Body { epoch, player, header: None, body } if *player == id => {
                if let Ok(batch) = Batch::parse(body.clone()) {
                    stopwatch.stop(now, *epoch, &batch, member.quota());
                }
            }
            _ => {}
        }
    }

    /// The verdicts of a timing that has run its length.
    pub fn finish(&mut self, now: Time) -> Vec<(PlayerId, Verdict)> {
        let Some(mut run) = self.run.take_if(|run| run.ends <= now) else { return Vec::new() };
        self.not_before = now + self.pause * self.delta;
        self.review_at = Some(self.not_before);
        self.pause = (2 * self.pause).min(MAX_PAUSE);
        let mut verdicts = Vec::new();
        for (slot, (id, player)) in self.committee.seats().enumerate() {
            let reports = run.reported.remove(&id).unwrap_or_default();
            match self.judge(&run.stopwatches, slot, player.pace) {
                pace if pace > player.pace && reports.is_empty() => {
                    verdicts.push((id, Verdict::Pace { pace, reports: Vec::new() }));
                }
                pace if pace < player.pace && !reports.is_empty() => {
                    verdicts.push((id, Verdict::Pace { pace, reports }));
                }
                _ => {}
            }
        }
        verdicts
    }

    /// The pace that the member in `slot` should have.
    fn judge(&self, stopwatches: &[Stopwatch], slot: usize, pace: u8) -> u8 {
        let (own, length) = (&stopwatches[slot], LENGTH * self.delta);
        if own.busy < length.mul_f64(SPARE_BUSY) {
            return (2 * pace).min(FULL_PACE);
        }
        let others = stopwatches.iter().enumerate().filter(|(other, _)| *other != slot);
        let mut others: Vec<_> = others.filter_map(|(_, it)| it.seconds_per_byte()).collect();
        others.sort_by(f64::total_cmp);
        // Past the f fastest, who could be faking it.
        let usual = others.get((others.len() / 2).max(self.committee.f.into()));
        let Some((usual, measured)) = usual.zip(own.seconds_per_byte()) else { return pace };
        let full = f64::from(FULL_PACE);
        let carried = (full * usual / measured.max(f64::MIN_POSITIVE)).clamp(1.0, full) as u8;
        // A first reduction takes a wide margin. After it, erring low costs only the slow player.
        let is_too_slow = if pace == FULL_PACE { 3 * carried <= 2 * pace } else { carried < pace };
        match carried {
            _ if is_too_slow && own.is_bottleneck(length) => carried,
            _ if 8 * carried >= 7 * FULL_PACE => FULL_PACE,
            _ if 2 * carried >= 3 * pace => carried,
            _ => pace,
        }
    }
}
