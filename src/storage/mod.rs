//! The ledger on disk or in memory.
//!
//! The protocol does no I/O. It hands over `Request`s and gets `Response`s (`types/store.rs`), and
//! [`Store`] carries them out in order on any [`Disk`]. A real node runs its store on a thread,
//! behind [`Storage`]. The simulator calls the same store directly.
//!
//! # The write path
//!
//! The ledger is a row of append-only *segments*, of which only the last, the active one, is
//! written. A batch's body is appended when it arrives, before anyone knows whether it will commit.
//! A block is appended when it commits, and points back at its bodies. A checkpoint starts a new
//! segment, whose prologue sums up all the earlier ones.
//!
//! Beside the ledger, a node keeps its *hard state*, as in Raft: what it has signed, which it must
//! remember in order never to contradict itself. Storage treats that as opaque bytes.
//!
//! # What is durable when
//!
//! Bodies and blocks are durable only once a later `Sync` is answered. A `Sync` first makes
//! everything before it durable and then replaces the hard state, so a vote is never remembered
//! without the bodies that it vouches for. The node sends what it has signed only after that
//! answer.
//!
//! The hard state is normally written to one of two small files in turn, which takes an fsync of
//! its own. Under load it goes *inline* instead, at the end of the segment that must be synced
//! anyway. After each sync a *watermark* records how far the segment is durable. After any fault
//! the store refuses further requests, since a repeated fsync can succeed although the data is
//! gone.
//!
//! # Recovery
//!
//! A start reads the active segment from its prologue on, and takes the newest hard state that it
//! finds there or in the two files. A bad record above the watermark is a torn write, which nobody
//! was told about, and is dropped with all that follows it. A bad record below it is damage, and
//! the node refuses to start. `fl repair` then sets the damaged segments aside, since peers can
//! supply blocks again. No peer can supply the hard state: a node that may have lost it must rejoin
//! as a new disk.
//!
//! # Less than the whole ledger
//!
//! *Pruning* drops the oldest files. A *jump* starts the next segment at a checkpoint, and leaves a
//! *hole*, which history fills from the top down, in *volumes*. The *extent* says what is held, and
//! the *horizon* is where the unbroken ledger begins that leads to the tip.
//!
//! # What is where
//!
//! - `format/`: the bytes of each file, which `docs/formats.md` also gives.
//! - `store/`: writing, reading, recovery and repair. Read `store/on_disk.rs` first.
//! - `directory/`: a real data directory, with its lock and its files' owners.
//! - `thread/`: the storage thread, and the event loop's handle on it.

mod directory;
mod disk;
mod error;
mod format;
mod store;
#[cfg(test)]
mod tests;
mod thread;

pub use directory::copy_directory::CopyDirectory;
pub use directory::data_directory::DataDirectory;
pub use directory::real_disk::RealDisk;
pub use disk::Disk;
pub use error::{Error, Fault};
pub use format::identity::DiskIdentity;
pub use format::record;
#[cfg(any(test, feature = "lab"))]
pub use format::segment::name as segment_name;
#[cfg(any(test, fuzzing))]
pub use store::memory::MemoryStore;
pub use store::on_disk::Store;
#[cfg(any(test, fuzzing))]
pub use store::repair::repair;
pub use store::scrub;
pub use thread::handle::Storage;
pub use thread::pruner::Retention;
pub use thread::worker::Statistics;
