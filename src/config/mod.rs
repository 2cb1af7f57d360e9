//! `cluster.toml`, key files and public entries: making them, and reading them strictly.
//!
//! An operator's directory holds `cluster.toml` (public), `local.toml` (optional), `keys/`
//! (private) and `data/NAME`. Start with `cluster`, whose [`Cluster`] is what every command loads.
//!
//! - Reading: `source` parses a file and points errors at its lines, and `schema` lists the tables
//!   and keys. `genesis` checks the signed part, `entry` each participant's table, and `local` a
//!   host's own settings. `host`, `address` and `knobs` are the values that come out.
//! - Making: `keys` makes a participant, `terms` are what the founders agree on, `assemble` signs
//!   them, and `render` writes the text. `init` does all of that at once.
//! - Changing: `edit` follows an order of the authority, and `changes` compares two versions.

mod address;
mod assemble;
mod changes;
mod cluster;
mod edit;
mod entry;
mod error;
mod genesis;
mod host;
mod init;
mod keys;
mod knobs;
mod local;
mod render;
mod retention;
mod schema;
mod source;
mod terms;
#[cfg(test)]
mod tests;

pub use address::Address;
pub use assemble::assemble;
pub use changes::undone_by;
pub use cluster::Cluster;
pub use edit::Edit;
pub use entry::Entry;
pub use error::Error;
pub use host::{Clients, Host, Role};
pub use init::{InitOptions, init};
pub use keys::{Directory, read_key};
pub use knobs::Knobs;
pub use retention::parse_retention;
pub use schema::{commit_rule, level, patience, pattern, public_key};
pub use terms::{DEFAULT_QUOTA, DEFAULT_WINDOW, Terms, largest_t, quotas};
