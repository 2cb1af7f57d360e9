//! Keeps the disk off the event loop.
//!
//! `handle` is the event loop's side, `worker` is the thread that runs the store, and `stall` warns
//! when that thread waits too long for the disk. `pruner` disposes of the files that the store has pruned.

pub mod handle;
pub mod pruner;
mod stall;
pub mod worker;
