//! How long a member's oldest unfinished epoch has waited for the others.

use std::collections::VecDeque;
use std::time::Duration;

use crate::protocol::sequencing::Sequencer;
use crate::types::{Epoch, Time};

/// Since when each uncommitted epoch has waited. Each has its own clock, so a member that is always
/// late does not hide behind a pipeline that commits at short intervals.
///
/// Time that bytes on the wire account for is no waiting, or every full link would bring a complaint.
#[derive(Default)]
pub struct Waiting {
    first: Epoch,
    since: VecDeque<Time>,
}

impl Waiting {
    /// For every turn. The clocks stand while the member's own links are congested.
    pub fn look(&mut self, now: Time, sequencer: &Sequencer, is_congested: bool) {
        let first = sequencer.committed().next;
        let finished = first.since(std::mem::replace(&mut self.first, first));
        self.since.drain(..self.since.len().min(finished as usize));
        if is_congested || sequencer.is_frozen() {
            self.since.clear();
        } else {
            self.since.resize(sequencer.epoch_map.frontier().since(first) as usize, now);
        }
    }

    /// A body of `epoch` has come, which that epoch and all later ones had to wait for.
    pub fn note_body(&mut self, now: Time, epoch: Epoch, wire_time: Duration) {
        for since in self.since.iter_mut().skip(epoch.since(self.first) as usize) {
            *since = now.min(*since + wire_time);
        }
    }

    pub fn since(&self) -> Option<Time> {
        self.since.front().copied()
    }
}
