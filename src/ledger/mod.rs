//! The ledger on disk or in memory.

mod interface;

pub use interface::*;
