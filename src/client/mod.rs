//! Appending to a ledger and reading it.

pub(crate) mod appender;
