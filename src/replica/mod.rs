//! A player's state machine, with no I/O. Start with [`node`], which holds the rest together.
//!
//! | Part | Files |
//! |---|---|
//! | who the replica is, and what it may do | [`identity`], [`role`], [`recovery`] |
//! | its work while it has a seat: Algorithm 1 over DA2A | [`member`], [`schedule`], [`repair`], [`demands`], [`early`] |
//! | the committed ledger | [`history`], [`writes`], [`catch_up`] |
//! | starting from a checkpoint or a copy | [`scout`], [`offers`], [`backfill`], [`walk`], [`closings`], [`restore`] |
//! | its clients and readers | [`clients`], [`sessions`], [`readers`] |
//! | what it says of itself | [`overseers`], [`report`], [`counters`] |

mod backfill;
mod catch_up;
mod clients;
mod closings;
mod counters;
mod demands;
mod early;
mod history;
mod identity;
mod member;
mod node;
mod offers;
mod overseers;
mod readers;
mod recovery;
mod repair;
mod report;
mod restore;
mod role;
mod schedule;
mod scout;
mod sessions;
#[cfg(test)]
mod tests;
mod walk;
mod writes;

pub use counters::Counters;
pub use identity::Identity;
pub use node::Replica;
pub use report::Departure;
pub use restore::Restoration;
