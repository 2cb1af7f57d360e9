//! Places in the ledger, and what lets a replica start at one without the history before it.

use borsh::{BorshDeserialize, BorshSerialize};

use super::batch::Batch;
use super::block::{Block, Seal};
use super::chain::Tip;
use super::ids::{Epoch, Position};
use super::reconfiguration::SignedConfiguration;

/// A place between two blocks. Every block ends at a later point than it starts, even one that only
/// closes a configuration. The default is where the ledger begins.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize,
)]
pub struct Point {
    /// The one that the next block is of.
    pub configuration: u64,
    pub epoch: Epoch,
    pub position: Position,
}

impl Point {
    pub fn new(configuration: u64, tip: Tip) -> Point {
        Point { configuration, epoch: tip.next, position: tip.length }
    }
}

/// The ledger between two points.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Span {
    pub from: Point,
    pub to: Point,
}

impl Block {
    pub fn span(&self) -> Span {
        let closes = matches!(self.seal, Seal::Closed(_));
        Span {
            from: Point::new(self.configuration, self.start),
            to: Point::new(self.configuration.saturating_add(closes.into()), self.end()),
        }
    }
}

/// A block with a batch for each of its `bodies()`.
pub type WholeBlock = (Block, Vec<Batch>);

/// The ledger has no application state, so this is all that a replica needs in order to go on from
/// the end of `proof`.
#[derive(Clone, Debug)]
pub struct Checkpoint {
    /// From the successor of the replica's own to the one in force after `proof`.
    pub configurations: Vec<SignedConfiguration>,
    /// A bare block: a commit under the rule in force, or a closing.
    pub proof: Block,
}
