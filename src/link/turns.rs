//! The order in which links send bulk: evenly, but twice as often for one that has fallen behind.
//!
//! A broadcast is over when its last copy is out. No link gets more than that, since a peer can
//! lengthen its own backlog by asking for repairs.

use crate::format::time::Time;

/// A link is behind when it has this many more bytes to send than another that is sending.
const BEHIND_BYTES: usize = 16 << 10;

/// A link's place in the order.
#[derive(Clone, Copy, Default)]
pub struct Place {
    /// The lowest goes first.
    pub rank: u64,
    pub last_turn: Time,
}

#[derive(Default)]
pub struct Turns {
    /// The rank that is being served. An idle link saves up no turns.
    rank: u64,
    least_unsent: usize,
}

impl Turns {
    pub fn note_backlogs(&mut self, unsent: impl Iterator<Item = usize>) {
        self.least_unsent = unsent.filter(|bytes| *bytes > 0).min().unwrap_or(0);
    }

    /// Moves back a link that has had a turn, and has `unsent` bytes left.
    pub fn take(&mut self, now: Time, place: &mut Place, unsent: usize) {
        self.rank = self.rank.max(place.rank);
        let wait = if unsent > self.least_unsent + BEHIND_BYTES { 1 } else { 2 };
        *place = Place { rank: self.rank + wait, last_turn: now };
    }
}
