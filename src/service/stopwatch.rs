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
/// sending none, or only its quickest.
pub struct Stopwatch {
    quota: Quota,
    /// A batch that is first seen from then on must be copied.
    owed_from: Time,
    /// When each batch was first heard of, and whether its copy is awaited or has come.
    batches: BTreeMap<Epoch, (Time, Progress)>,
    /// The first of those that are awaited, and since when it has had the link to itself.
    oldest_owed: Option<(Epoch, Time)>,
    last_end: Time,
    busy: Duration,
    /// Of the batches that are at least half full: smaller ones show only jitter.
    samples: u32,
    sampled_time: Duration,
    sampled_bytes: usize,
}

#[derive(Clone, Copy, PartialEq)]
enum Progress {
    Announced,
    /// Empty, or signed before the member can have known of the timing. It is no sample if it comes.
    Exempt,
    Owed(BatchDigest),
    Copied(BatchDigest),
}

impl Stopwatch {
    pub fn new(quota: Quota, owed_from: Time) -> Stopwatch {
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
        self.entry(now, epoch, Progress::Announced);
    }

    /// Takes a signed digest, from whomever. `must_copy` is false for a release that may decline.
    pub fn note_digest(&mut self, now: Time, epoch: Epoch, digest: BatchDigest, must_copy: bool) {
        let is_owed = must_copy && now >= self.owed_from && !digest.is_empty();
        let first = if is_owed { Progress::Announced } else { Progress::Exempt };
        let (_, progress) = self.entry(now, epoch, first);
        let is_missing = match *progress {
            Progress::Announced => true,
            Progress::Copied(copy) => copy != digest,
            Progress::Exempt | Progress::Owed(_) => false,
        };
        if is_owed && is_missing {
            *progress = Progress::Owed(digest);
            self.oldest_owed.get_or_insert((epoch, now));
        }
    }

    pub fn note_copy(&mut self, now: Time, epoch: Epoch, digest: BatchDigest) {
        let (announced, progress) = self.entry(now, epoch, Progress::Announced);
        let is_timed = *progress != Progress::Exempt;
        match *progress {
            Progress::Copied(_) => return,
            Progress::Owed(signed) if signed != digest => return,
            _ => *progress = Progress::Copied(digest),
        }
        let took = now.since((*announced).max(self.last_end));
        (self.last_end, self.busy) = (now, self.busy + took);
        if is_timed && self.is_sample(digest) {
            self.samples += 1;
            self.sampled_time += took;
            self.sampled_bytes += digest.max_body_bytes();
        }
        // Copies come in order, so one that is ahead of the oldest awaited was in its way.
        if self.oldest_owed.is_some_and(|(oldest, _)| epoch <= oldest) {
            let mut later = self.batches.range(epoch..);
            let next = later.find(|(_, (_, it))| matches!(it, Progress::Owed(_)));
            self.oldest_owed = next.map(|(epoch, _)| (*epoch, now));
        }
    }

    /// Since when a copy has been awaited, and its digest.
    pub fn awaited(&self) -> Option<(Time, BatchDigest)> {
        let (epoch, since) = self.oldest_owed?;
        let (_, Progress::Owed(digest)) = self.batches.get(&epoch)? else { return None };
        Some((since, *digest))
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

    fn entry(&mut self, now: Time, epoch: Epoch, first: Progress) -> &mut (Time, Progress) {
        if self.batches.len() >= MAX_EPOCHS {
            let oldest = self.oldest_owed.map(|(epoch, _)| epoch);
            let spare = self.batches.keys().copied().find(|it| Some(*it) != oldest);
            spare.and_then(|spare| self.batches.remove(&spare));
        }
        self.batches.entry(epoch).or_insert((now, first))
    }
}
