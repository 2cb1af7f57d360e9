//! Carrying out the protocol's requests, with no thread and no clock.
//!
//! - `on_disk` is the write path, and `active` is what it knows of the segment that it appends to.
//! - `recovery` opens a store again, and `torn` tells an interrupted write from damage.
//! - `query` answers readers, from the segments (`reader`) or from the store in `memory`.
//! - `retention` prunes, jumps and fills in history, and `copy` writes backups and archives.
//! - `scrub` checks a whole directory for `fl verify`, and `repair` mends one for `fl repair`.

mod active;
pub mod copy;
pub mod memory;
pub mod on_disk;
mod query;
mod reader;
mod recovery;
pub mod repair;
mod retention;
pub mod scrub;
mod torn;
