//! The clock by which an auditor judges others.

use std::time::Duration;

use crate::types::Time;

/// Runs only while the auditor can hear and be heard, so that its own pauses count against nobody.
pub struct Attention {
    /// The auditor has a turn in each probe period, so a longer gap than this was a pause.
    longest_gap: Duration,
    seen_at: Time,
    missed: Duration,
    /// Whether its messages wait for its own disk, or it stands by and probes nobody.
    pub is_held: bool,
}

impl Attention {
    pub fn new(probe_period: Duration) -> Attention {
        let longest_gap = 2 * probe_period;
        Attention { longest_gap, seen_at: Time::ZERO, missed: Duration::ZERO, is_held: false }
    }

    /// What this clock reads when the process's reads `now`.
    pub fn read(&mut self, now: Time) -> Time {
        let gap = now.since(std::mem::replace(&mut self.seen_at, now));
        self.missed += if self.is_held { gap } else { gap.saturating_sub(self.longest_gap) };
        now - self.missed
    }

    /// When this clock will read `reading`, unless it stands.
    pub fn moment(&self, reading: Time) -> Option<Time> {
        (!self.is_held).then(|| reading + self.missed)
    }
}
