//! What the protocol asks of storage, and what it gets back.

use super::batch::{Batch, Ids};
use super::block::Block;
use super::chain::Tip;
use super::checkpoint::{Checkpoint, Span, WholeBlock};
use super::ids::Epoch;
use super::network::Peer;
use super::reconfiguration::SignedConfiguration;
use super::wire::{Answer, Query};

/// Carried out in the order given.
#[derive(Clone, Debug)]
pub enum Request {
    /// A non-empty batch that may be committed later, known by its epoch and body hash.
    /// It is pending until a block passes its epoch or closes the configuration.
    Body { epoch: Epoch, batch: Batch },
    /// The next block. It starts where the last one ended, and its bodies are pending.
    Block(Block),
    /// Committed empty epochs after the last block. They are served to readers but never written,
    /// and the next `Tail` or `Block` replaces them.
    Tail(Block),
    /// The protocol's state as of the last block, so that recovery need not read what came before.
    Checkpoint(Vec<u8>),
    /// Moves the ledger's end to a checkpoint, durably, and leaves a hole behind it. `state` is as in
    /// `Checkpoint`.
    Jump { checkpoint: Box<Checkpoint>, state: Vec<u8> },
    /// Checked blocks that cover `span`, which is the top of a hole. Gets `Response::Holes`.
    History { span: Span, blocks: Vec<WholeBlock> },
    /// Checked closing blocks that the store lacks, without their bodies. Gets `Response::Holes`.
    Closings(Vec<Block>),
    /// Replaces the record of which client owns which session, durably.
    Owners(Vec<u8>),
    /// Replaces an auditor's record of the players' accounts. No message waits for it.
    Accounts(Vec<u8>),
    /// Says that what follows may be of this level, so that earlier releases must keep off.
    Level(super::Level),
    /// Makes everything before it durable, and only then replaces the last promises with these.
    Sync { ticket: u64, hard_state: Vec<u8> },
    /// Gets exactly one `Response::Read`. Storage never waits for a commit.
    Read { reader: Peer, query: Query },
}

#[derive(Clone, Debug)]
pub enum Response {
    /// Stands for every earlier ticket too.
    Synced {
        ticket: u64,
    },
    Read {
        reader: Peer,
        answers: Vec<Answer>,
    },
    /// The history that storage lacks and would keep, in ledger order. It comes whenever that changes.
    Holes {
        spans: Vec<Span>,
        /// The configurations whose closing blocks it lacks.
        closings: Vec<u64>,
    },
}

/// What a restart finds, all of it durable. The default is a new data directory's.
#[derive(Debug, Default)]
pub struct Recovered {
    /// Every configuration after the first that the stored blocks have led to.
    pub configurations: Vec<SignedConfiguration>,
    /// The end of the last block.
    pub tip: Option<Tip>,
    pub checkpoint: Option<Vec<u8>>,
    /// The blocks after the checkpoint, each with the ids of its `bodies()`, in that order.
    pub replay: Vec<(Block, Vec<Ids>)>,
    pub pending: Vec<(Epoch, Batch)>,
    pub hard_state: Option<Vec<u8>>,
    pub owners: Option<Vec<u8>>,
    pub accounts: Option<Vec<u8>>,
}
