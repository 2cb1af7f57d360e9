//! The arrivals of one member's copies during a timing.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::types::{BatchDigest, Epoch, Quota, Time};

/// Further entries push out the oldest, which can only count against the member that sent them.
const MAX_EPOCHS: usize = 4096;
/// A link that is sending for less of the time than this is not what limits the ledger.
const BOTTLENECK_BUSY: f64 = 0.6;
/// A link that is sending for less of the time than this can carry twice as much.
const SPARE_BUSY: f64 = 0.3;
/// This much of a batch may leave in one burst, ahead of the copies for the others.
const BURST: Duration = Duration::from_millis(25);
/// Beside a batch this many times as large, such a burst flatters the smaller one's link.
const LARGER: f64 = 1.25;

/// A copy that does not come counts as one that is still on its way, so a member gains nothing by
/// sending none, or only its quickest. One counts as come only if it matches a signed digest.
pub struct Stopwatch {
    quota: Quota,
    /// A batch must be copied if it is first seen from then on, and is of that epoch or a later one.
    owed_from: (Time, Epoch),
    batches: BTreeMap<Epoch, Timed>,
    /// The first batch whose copy is awaited, and since when it has had the link to itself.
    oldest_owed: Option<(Epoch, Time)>,
    last_end: Time,
    busy: Duration,
    /// Of the batches that are at least half full: smaller ones show only jitter.
    samples: u32,
    sampled_time: Duration,
    sampled_bytes: usize,
}

/// One batch, from the first word of it.
#[derive(Default)]
struct Timed {
    announced: Time,
    /// Whether it was signed before the member can have known of the timing, and so is no sample.
    is_earlier: bool,
    signed: Option<BatchDigest>,
    is_owed: bool,
    copy: Option<(Time, BatchDigest)>,
    has_come: bool,
}

impl Stopwatch {
    pub fn new(quota: Quota, owed_from: (Time, Epoch)) -> Stopwatch {
        Stopwatch {
            quota,
            owed_from,
            batches: BTreeMap::new(),
            oldest_owed: None,
            last_end: Time::ZERO,
            busy: Duration::ZERO,
            samples: 0,
            sampled_time: Duration::ZERO,
            sampled_bytes: 0,
        }
    }

    /// The member says that a body has started on its way. Its header has to wait for the disk.
    pub fn note_sending(&mut self, now: Time, epoch: Epoch) {
        self.entry(now, epoch, false);
    }

    /// Takes a signed digest, from whomever. `must_copy` is false for a release that may decline.
    pub fn note_digest(&mut self, now: Time, epoch: Epoch, digest: BatchDigest, must_copy: bool) {
        let is_earlier = now < self.owed_from.0 || epoch < self.owed_from.1;
        let batch = self.entry(now, epoch, is_earlier);
        if batch.signed.replace(digest).is_none() {
            batch.is_owed = must_copy && !is_earlier && !digest.is_empty();
            if batch.is_owed {
                self.oldest_owed.get_or_insert((epoch, now));
            }
            self.settle(now, epoch);
        }
    }

    pub fn note_copy(&mut self, now: Time, epoch: Epoch, digest: BatchDigest) {
        self.entry(now, epoch, false).copy = Some((now, digest));
        self.settle(now, epoch);
    }

    /// Stops the watch for a batch whose copy and signed digest are both here.
    fn settle(&mut self, now: Time, epoch: Epoch) {
        let Some(batch) = self.batches.get_mut(&epoch).filter(|it| !it.has_come) else { return };
        let Some((arrived, digest)) = batch.copy.filter(|it| Some(it.1) == batch.signed) else {
            return;
        };
        (batch.has_come, batch.is_owed) = (true, false);
        let (took, is_earlier) =
            (arrived.since(batch.announced.max(self.last_end)), batch.is_earlier);
        (self.last_end, self.busy) = (self.last_end.max(arrived), self.busy + took);
        if !is_earlier && self.is_sample(digest) {
            self.samples += 1;
            self.sampled_time += took;
            self.sampled_bytes += digest.max_body_bytes();
        }
        // Copies come in order, so one that is ahead of the oldest awaited was in its way.
        if self.oldest_owed.is_some_and(|(oldest, _)| epoch <= oldest) {
            let next = self.batches.range(epoch..).find(|(_, batch)| batch.is_owed);
            self.oldest_owed = next.map(|(epoch, _)| (*epoch, now));
        }
    }

    /// Since when a copy has been awaited, and its digest.
    pub fn awaited(&self) -> Option<(Time, BatchDigest)> {
        let (epoch, since) = self.oldest_owed?;
        Some((since, self.batches.get(&epoch)?.signed?))
    }

    pub fn samples(&self) -> u32 {
        self.samples
    }

    /// The seconds and the bytes of a batch: the mean, or those of the awaited one if it is slower.
    pub fn batch_time(&self, now: Time) -> Option<(f64, f64)> {
        let mean = (self.samples >= 2).then(|| {
            let samples = f64::from(self.samples);
            (self.sampled_time.as_secs_f64() / samples, self.sampled_bytes as f64 / samples)
        });
        let awaited = self.awaited().filter(|(_, digest)| self.is_sample(*digest));
        let awaited = awaited.map(|(since, it)| (now.since(since), it.max_body_bytes() as f64));
        // One copy may be unlucky, but not for longer than all the others together.
        let awaited = awaited.filter(|(waited, _)| *waited > self.sampled_time);
        awaited.map(|(waited, bytes)| (waited.as_secs_f64(), bytes)).or(mean)
    }

    /// How many seconds this link may need for a batch of that size.
    pub fn time_for(&self, now: Time, bytes: f64) -> Option<f64> {
        let (seconds, own_bytes) = self.batch_time(now).filter(|_| self.samples >= 2)?;
        let hidden = if bytes > LARGER * own_bytes { BURST.as_secs_f64() } else { 0.0 };
        Some((seconds + hidden) * bytes / own_bytes)
    }

    pub fn is_bottleneck(&self, started: Time, now: Time) -> bool {
        self.busy_part(started, now) >= BOTTLENECK_BUSY
    }

    pub fn has_time_to_spare(&self, started: Time, now: Time) -> bool {
        self.busy_part(started, now) < SPARE_BUSY
    }

    fn busy_part(&self, started: Time, now: Time) -> f64 {
        let waited = self.awaited().map_or(Duration::ZERO, |(since, _)| now.since(since));
        (self.busy + waited).div_duration_f64(now.since(started))
    }

    fn is_sample(&self, digest: BatchDigest) -> bool {
        digest.count >= self.quota.transactions.div_ceil(2) || digest.bytes >= self.quota.bytes / 2
    }

    fn entry(&mut self, now: Time, epoch: Epoch, is_earlier: bool) -> &mut Timed {
        if self.batches.len() >= MAX_EPOCHS {
            let oldest = self.oldest_owed.map(|(epoch, _)| epoch);
            let spare = self.batches.keys().copied().find(|it| Some(*it) != oldest);
            spare.and_then(|spare| self.batches.remove(&spare));
        }
        self.batches.entry(epoch).or_insert(Timed {
            announced: now,
            is_earlier,
            ..Timed::default()
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_made_up_copy_neither_resets_the_clock_of_an_owed_one_nor_counts_as_a_sample() {
        let at = |millis| Time::ZERO + Duration::from_millis(millis);
        let mut stopwatch = Stopwatch::new(Quota::MIN, (at(500), Epoch(0)));
        let owed = BatchDigest { count: 16, bytes: 1_000, ..BatchDigest::default() };
        stopwatch.note_digest(at(600), Epoch(1_000), owed, true);
        stopwatch.note_copy(at(2_000), Epoch(7), owed);
        stopwatch.note_copy(at(2_100), Epoch(1_000), BatchDigest { count: 15, ..owed });
        assert_eq!((stopwatch.awaited(), stopwatch.samples()), (Some((at(600), owed)), 0));
        stopwatch.note_copy(at(2_200), Epoch(1_000), owed);
        assert_eq!((stopwatch.awaited(), stopwatch.samples()), (None, 1));
    }
}
