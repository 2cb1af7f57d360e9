//! The gateway's side of its replica.
//!
//! A write without an idempotency key goes straight to `unkeyed`. One with a key goes to `keyed`, which
//! keeps it in the `key_store`. `reads` runs the blocking reads, and `tail` follows the ledger once for
//! all event streams.

mod key_store;
mod keyed;
mod reads;
mod tail;
mod unkeyed;

use std::path::PathBuf;
use std::time::Duration;

use borsh::{BorshDeserialize, BorshSerialize};
use fairledger::client::{self, Client, Options};
pub use key_store::KeyStore;
pub use keyed::{Keyed, KeyedThread};
pub use reads::{Reads, Transaction};
use serde::Serialize;
pub use tail::{Events, Tail, push_event};
use tokio::sync::OwnedSemaphorePermit;
pub use unkeyed::Unkeyed;

use crate::args::Args;
use crate::problem::Problem;

/// A read needs no commit, so a replica that takes longer is down.
const READ_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, BorshSerialize, BorshDeserialize)]
pub struct Receipt {
    position: u64,
    epoch: u64,
}

impl From<client::Receipt> for Receipt {
    fn from(receipt: client::Receipt) -> Receipt {
        Receipt { position: receipt.position(), epoch: receipt.epoch() }
    }
}

/// The transactions of one request. Their `room` is given back only once they have an outcome, whether
/// or not their client waits for it.
pub struct Write {
    pub transactions: Vec<bytes::Bytes>,
    pub room: OwnedSemaphorePermit,
}

/// A receipt for each transaction, and the write's room.
pub type Written = Result<(Vec<Receipt>, OwnedSemaphorePermit), Problem>;

/// How to become a client of the replica.
#[derive(Clone)]
pub struct Replica {
    pub player: String,
    config: PathBuf,
    options: Options,
    timeout: Duration,
}

impl Replica {
    pub fn new(args: &Args) -> Replica {
        let options = args.key.iter().fold(Options::default(), Options::key_file);
        let (player, config) = (args.player.clone(), args.config.clone());
        Replica { player, config, options, timeout: args.timeout }
    }

    pub fn open_for_reading(&self) -> Result<Client, client::Error> {
        self.open_with(self.timeout.min(READ_TIMEOUT))
    }

    fn open_for_writing(&self) -> Result<Client, client::Error> {
        self.open_with(self.timeout)
    }

    fn open_with(&self, timeout: Duration) -> Result<Client, client::Error> {
        Client::open_with(&self.config, &self.player, self.options.clone().timeout(timeout))
    }
}
