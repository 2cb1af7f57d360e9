//! Authenticated, encrypted, paced message links over datagrams, with no I/O.

mod interface;

pub use interface::*;
