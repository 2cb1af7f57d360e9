//! A data directory on a real file system, where other programs and operators can interfere.
//!
//! Start with `data_directory`, which makes, locks and opens one. `real_disk` is its `Disk`.
//! `watch` notices files that are taken away under a running process, `halt` bars a directory from
//! ever starting again, and `aside` moves an old one out of a new one's way. `copy_directory` is
//! a backup or an archive.

mod aside;
pub mod copy_directory;
pub mod data_directory;
pub mod halt;
pub mod real_disk;
pub mod watch;
