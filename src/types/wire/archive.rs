//! Reading committed history. Queries keep no state at the server, and answers prove themselves.

use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;

use crate::types::block::Block;
use crate::types::crypto::Hash;
use crate::types::ids::{Epoch, Position};
use crate::types::reconfiguration::SignedConfiguration;

/// A server stops adding to its answers to one query once they pass this size.
pub const ANSWER_BUDGET_BYTES: usize = 4 << 20;
pub const MAX_BLOCKS_PER_ANSWER: usize = 256;
pub const MAX_BODIES_PER_QUERY: usize = 1024;

/// Where a run of blocks starts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Locator {
    /// The first block of this configuration that holds `epoch` or closes the configuration.
    /// With the largest epoch, that is the closing block, which is then answered alone.
    Epoch { configuration: u64, epoch: Epoch },
    /// The block that holds this transaction.
    Position(Position),
    /// The newest block.
    Last,
}

impl Locator {
    /// The block that closes this configuration.
    pub fn closing(configuration: u64) -> Locator {
        Locator::Epoch { configuration, epoch: Epoch(u64::MAX) }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Query {
    /// With `wait`, an answer that would be empty is held until the next commit instead.
    Blocks { from: Locator, wait: bool },
    /// Gets one `Answer::Body` for each, in order, as far as the budget goes.
    Bodies(Vec<(Epoch, Hash)>),
    /// The configurations from this number on.
    Configurations { from: u64 },
}

impl Query {
    /// The key of a body that no ledger reaches.
    pub const HORIZON_KEY: (Epoch, Hash) = (Epoch(u64::MAX), Hash([0; 32]));

    /// Gets `Forgotten` with the replica's horizon, or `Unknown` if it holds the whole ledger, which
    /// is also what release 0.1 answers.
    pub fn horizon() -> Query {
        Query::Bodies(vec![Query::HORIZON_KEY])
    }
}

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Answer {
    /// Consecutive blocks, across configurations; none if the ledger has not got that far.
    /// `more` says that the server holds later ones.
    Blocks {
        from: Locator,
        blocks: Vec<Block>,
        more: bool,
    },
    Body {
        epoch: Epoch,
        #[borsh(skip)]
        body: Bytes,
    },
    Configurations {
        from: u64,
        configurations: Vec<SignedConfiguration>,
        more: bool,
    },
    /// The server no longer has, or cannot read, what was asked for.
    Unavailable(Gap),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Gap {
    /// The replica has pruned that part, has jumped over it, or runs in memory mode. This is its
    /// horizon: it holds the ledger from here to the tip.
    Forgotten {
        kept_from: Position,
    },
    Damaged,
    Unknown,
}
