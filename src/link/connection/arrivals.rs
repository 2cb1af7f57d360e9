//! The packet numbers that arrived. One record is both replay window and acknowledgement.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use super::frame::{Ack, Writer};
use crate::format::time::Time;

/// Whatever is older than this many gaps counts as replayed.
const MAX_RUNS: usize = 255;
/// How many acknowledgements report each arrival, since they can be lost too.
const REPORTS: usize = 4;
/// This many bytes are acknowledged without waiting.
const PROMPT_BYTES: usize = 32 << 10;

#[derive(Default)]
pub struct Arrivals {
    /// Ascending, with gaps between them.
    runs: VecDeque<Range<u64>>,
    floor: u64,
    /// The highest number that asked for an acknowledgement, and when it came.
    newest: (u64, Time),
    /// The lowest number that is news to the next acknowledgement, and to the last few.
    news: [Option<u64>; REPORTS],
    unreported_bytes: usize,
    due: Option<Time>,
}

impl Arrivals {
    /// The number after the highest that arrived.
    pub fn end(&self) -> u64 {
        self.runs.back().map_or(0, |run| run.end)
    }

    pub fn is_new(&self, number: u64) -> bool {
        let seen = || self.runs[self.runs.partition_point(|run| run.end <= number)].start <= number;
        number >= self.end() || (number >= self.floor && !seen())
    }

    /// Records a new number, which is less than the largest there is.
    pub fn insert(&mut self, number: u64) {
        if let Some(last) = self.runs.back_mut().filter(|last| last.end == number) {
            last.end += 1;
            return;
        }
        let index = self.runs.partition_point(|run| run.end < number);
        match self.runs.get_mut(index) {
            Some(run) if run.start == number + 1 => run.start = number,
            Some(run) if run.end == number => {
                run.end += 1;
                if self.runs.get(index + 1).is_some_and(|next| next.start == number + 1) {
                    self.runs[index + 1].start = self.runs[index].start;
                    self.runs.remove(index);
                }
            }
            _ => self.runs.insert(index, number..number + 1),
        }
        if self.runs.len() > MAX_RUNS {
            self.floor = self.runs.pop_front().map_or(self.floor, |run| run.end);
        }
    }

    /// Notes that a recorded datagram must be acknowledged within `patience`.
    pub fn owe(&mut self, now: Time, number: u64, size: usize, patience: Duration) {
        if number >= self.newest.0 {
            self.newest = (number, now);
        }
        self.news[0] = Some(self.news[0].map_or(number, |lowest| lowest.min(number)));
        self.unreported_bytes += size;
        if self.due.is_none() || patience.is_zero() {
            self.due = Some(now + patience);
        }
    }

    pub fn is_owed(&self) -> bool {
        self.due.is_some()
    }

    /// When an acknowledgement must leave, if no other datagram takes it along before.
    pub fn deadline(&self, allowance: u32) -> Option<Time> {
        let prompt = self.unreported_bytes >= PROMPT_BYTES.min(allowance as usize / 4);
        self.due.map(|due| if prompt { Time::ZERO } else { due })
    }

    pub fn write_ack(&mut self, now: Time, allowance: u32, writer: &mut Writer) {
        let (newest, arrived) = self.newest;
        let arrived_at = arrived.since(Time::ZERO).as_micros() as u64;
        let oldest = self.news.iter().flatten().copied().min().unwrap_or(newest);
        let runs = self.runs.iter().rev().skip_while(|run| run.start > newest);
        let runs = runs.take_while(|run| run.end > oldest);
        writer.ack(
            Ack { newest, arrived_at, delay: now.since(arrived), allowance },
            runs.map(|run| run.start..run.end.min(newest + 1)),
        );
        self.news.rotate_right(1);
        self.news[0] = None;
        self.unreported_bytes = 0;
        self.due = None;
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn no_number_is_new_twice_and_the_window_stays_bounded() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut arrivals, mut seen) = (Arrivals::default(), BTreeSet::new());
        for step in 0..5000 {
            let number = step + random.u64(..40);
            assert_eq!(arrivals.is_new(number), seen.insert(number));
            if arrivals.is_new(number) {
                arrivals.insert(number);
            }
        }
        assert_eq!(arrivals.runs.len(), MAX_RUNS);
        assert!(seen.iter().all(|number| !arrivals.is_new(*number)));
    }
}
