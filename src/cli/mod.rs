//! The product's command line. Each command is a module with its `Args` and a `run`.
//!
//! Start with `commands`, which lists them, and `frame`, which is the `main` of every binary.
//! `output`, `logging` and `table` are how commands speak. `genesis_args`, `server_args` and `data_args` hold
//! flags that several commands share, and `survey` asks all servers for their state.

mod admin;
mod assemble;
mod backup;
mod check;
pub(crate) mod client;
pub(crate) mod commands;
mod data_args;
mod evidence;
pub(crate) mod frame;
pub(crate) mod genesis_args;
mod init;
mod keygen;
mod last_disk;
mod logging;
pub(crate) mod master;
pub(crate) mod output;
mod recovery_report;
mod rejoin;
mod repair;
pub(crate) mod replica;
mod restore;
mod server_args;
mod status;
mod survey;
pub(crate) mod table;
#[cfg(test)]
mod tests;
pub(crate) mod up;
mod verify;

pub use commands::{fl, fl_client, fl_master, fl_replica};
