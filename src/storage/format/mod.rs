//! The files of a data directory, byte by byte. Nothing here may change what is stored.
//!
//! `record` frames every file, and `files` reads and writes such records on a disk. `segment`,
//! `hard_state` and `identity` say what the records hold. `frontier` tracks the ledger's end, which
//! each segment's prologue stores. `extent`, `volume` and `closings` are the files of a directory
//! that has pruned its ledger or jumped over a part of it.

pub mod closings;
pub mod extent;
pub mod files;
pub mod frontier;
pub mod hard_state;
pub mod identity;
pub mod record;
pub mod segment;
pub mod volume;

pub use files::{FileId, RecordFiles};
pub use frontier::{BlockEnd, Frontier};
pub use hard_state::{HardStateLog, HardStateRecord, Watermark};
pub use identity::DiskIdentity;
pub use record::{Flaw, Magic, Violation};
