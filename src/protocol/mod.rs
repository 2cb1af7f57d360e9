//! A replica, with no I/O.

mod counters;
mod replica;
mod tuning;

pub use counters::Counters;
pub use replica::{Identity, Replica};
pub use tuning::{Pattern, Tuning};
