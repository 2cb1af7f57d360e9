//! What a member owes in time and bandwidth, and how both sides measure it.
//!
//! Every epoch waits for its slowest member. One that is late loses its seat until it is prompt again,
//! and one whose link is narrow gets a smaller share. Nothing here affects safety. Two rules keep it
//! fair: nothing that a player sends resets or pauses a measurement, and no peer can give a member so
//! much to do that it *seems* slow.
//!
//! | Side | Step | File |
//! |---|---|---|
//! | both | the bounds: Δ, patience and the least rate | [`tuning`] |
//! | both | ignores a node for a moment after many bad messages | [`refusals`] |
//! | member | complains when an epoch has waited too long | [`waiting`] |
//! | member | reports whoever's bodies keep it idle | [`slowness`] |
//! | member | serves other nodes' requests after its own duties | [`outbox`] |
//! | master | draws the time that a member is overdue from its account | [`account`] |
//! | master | on f+1 reports, times a copy of every batch, and sets the share | [`timing`], [`stopwatch`] |
//!
//! Departure: the paper reduces a share on f+1 reports alone. A byzantine player can slow a victim
//! down and so frame it, so here reports only start the master's own timing.

mod account;
mod outbox;
mod refusals;
mod slowness;
mod stopwatch;
mod timing;
mod tuning;
mod waiting;

pub use account::{Accounts, Debt};
pub use outbox::Outboxes;
pub use refusals::Refusals;
pub use slowness::Slowness;
pub use timing::{LinkTiming, Reported};
pub use tuning::Tuning;
pub use waiting::Waiting;
