//! Detectable all-to-all (Section 5.1 of the paper): every member's message reaches every other, or
//! someone is to blame.
//!
//! | The paper | Here |
//! |---|---|
//! | `broadcast(m)`, direct or through relays | [`Broadcast`] |
//! | `deliver(m)` | [`EpochMap`], with the votes in [`votes`] |
//! | the master's `detect()` | [`Detector`] |
//!
//! Departure: the paper has one instance for each round of each epoch. Here one serves a whole
//! configuration, since a header carries all three rounds.

mod broadcast;
mod deliver;
mod detect;
#[cfg(test)]
mod tests;
mod votes;

pub use broadcast::{Broadcast, Pattern};
pub use deliver::{Delivery, EpochMap};
pub use detect::Detector;
