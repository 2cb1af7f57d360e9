//! What a member owes in time and bandwidth, and how both sides measure it.
//!
//! Every epoch waits for its slowest member, so the master reduces the share of one whose link cannot
//! carry its quota. Nothing here affects safety. The difficulty is that others must not be able to
//! make a member *seem* slow.
//!
//! | Side | Step | File |
//! |---|---|---|
//! | member | reports whoever keeps it waiting | [`slowness`] |
//! | master | on f+1 reports, times a copy of every batch, and sets the share | [`timing`] |
//! | member | knows from the polls that it is in alert mode, or being timed | [`alert`] |
//! | member | gives no copies while others' requests load its link | [`traffic`] |
//! | member | sends answers to readers in portions, so that it can pause them | [`outbox`] |
//! | master | makes a player wait longer for its seat after each fault | [`backoff`] |
//!
//! Departure: the paper reduces a share on f+1 reports alone. A byzantine player can slow a victim
//! down and so frame it, so here reports only start the master's own timing.

mod alert;
mod backoff;
mod outbox;
mod slowness;
mod timing;
mod traffic;
mod tuning;

pub use alert::AlertState;
pub use backoff::ReadmissionBackoff;
pub use outbox::Outbox;
pub use slowness::Slowness;
pub use timing::LinkTiming;
pub use traffic::{Timekeeping, TrafficMeter};
pub use tuning::Tuning;
