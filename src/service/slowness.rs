//! A member's view of whose bodies keep it waiting. Reports only make the master look for itself.

use std::time::Duration;

use crate::protocol::sequencing::Sequencer;
use crate::types::{Signed, SlowReport, Time};

/// How much of late each other member's bodies alone have kept this member idle.
///
/// A member's score rises while it does, and otherwise falls half as fast. So it grows only for one
/// that is waited for over a third of the time.
pub struct Slowness {
    threshold: Duration,
    looked_at: Time,
    /// The few slots whose bodies were all that the next vote lacked, at the last look.
    laggards: Vec<usize>,
    scores: Vec<Duration>,
    reports: Vec<Option<Signed<SlowReport>>>,
}

impl Slowness {
    pub fn new(members: usize, delta: Duration) -> Slowness {
        Slowness {
            threshold: 2 * delta / 3,
            looked_at: Time::ZERO,
            laggards: Vec::new(),
            scores: vec![Duration::ZERO; members],
            reports: vec![None; members],
        }
    }

    pub fn reports(&self) -> Vec<Signed<SlowReport>> {
        self.reports.iter().flatten().cloned().collect()
    }

    /// Time in which the member is still sending does not count: among equals, someone is always last.
    pub fn look(&mut self, now: Time, sequencer: &Sequencer, is_sending: bool) {
        let passed = now.since(std::mem::replace(&mut self.looked_at, now));
        for (slot, (score, report)) in self.scores.iter_mut().zip(&mut self.reports).enumerate() {
            *score = match self.laggards.contains(&slot) {
                true => self.threshold.min(*score + passed),
                false => score.saturating_sub(passed / 2),
            };
            if *score == self.threshold && report.is_none() {
                let slow = sequencer.committee.members()[slot];
                *report = Some(sequencer.sign(SlowReport { reporter: sequencer.id(), slow }));
            }
            report.take_if(|_| score.is_zero());
        }
        let slots = sequencer.epoch_map.slots(sequencer.voted().next).iter().enumerate();
        let missing = slots.filter(|(_, held)| held.batch.is_none());
        self.laggards.clear();
        if !is_sending && missing.clone().count() <= usize::from(sequencer.committee.f).max(1) {
            self.laggards.extend(missing.filter(|(_, it)| it.digest.is_some()).map(|it| it.0));
        }
    }
}
