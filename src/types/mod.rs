//! What is hashed, signed, stored and sent. The rules that judge these values are in `protocol`.
//!
//! | To find | Read |
//! |---|---|
//! | who takes part | [`configuration`], [`committee`] |
//! | one epoch, from a batch to its proof | [`batch`], [`header`], [`chain`], [`certificate`], [`block`] |
//! | why and how a configuration ends | [`finding`], [`evidence`], [`order`], [`closing`], [`reconfiguration`] |
//! | how a replica starts without the history | [`checkpoint`] |
//! | what nodes say to each other | [`wire`] |
//! | what a state machine sees of the outside | [`network`], [`store`], [`time`] |
//! | whose fault an error is | [`error`] |
//!
//! Every encoding here is fixed: released programs read it from their disks and from their peers. What
//! they do not know is stored only from a higher [`level`], and sent only to peers that know that.

mod batch;
mod block;
mod certificate;
mod chain;
mod change;
mod checkpoint;
mod closing;
mod committee;
mod configuration;
mod crypto;
mod encoding;
mod error;
mod evidence;
mod finding;
mod header;
mod ids;
mod invalid;
mod layout;
mod level;
mod mark;
mod network;
mod order;
mod reconfiguration;
mod signed;
pub mod store;
mod time;
pub mod wire;

pub use batch::*;
pub use block::*;
pub use certificate::*;
pub use chain::*;
pub use change::*;
pub use checkpoint::*;
pub use closing::*;
pub use committee::*;
pub use configuration::*;
pub use crypto::*;
pub use encoding::encode;
pub use error::*;
pub use evidence::*;
pub use finding::*;
pub use header::*;
pub use ids::*;
pub use invalid::{Invalid, require};
pub use layout::*;
pub use level::*;
pub use mark::*;
pub use network::*;
pub use order::*;
pub use reconfiguration::*;
pub use signed::*;
pub use time::*;
