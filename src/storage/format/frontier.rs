//! What both stores track as blocks go by: how far each reaches, and which bodies are pending.

use std::collections::BTreeMap;

use borsh::{BorshDeserialize, BorshSerialize};

use super::record::Violation;
use crate::types::{Block, Epoch, Hash, Point, Seal, Tip};

/// Where a block ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct BlockEnd {
    pub configuration: u64,
    pub closes: bool,
    pub end: Tip,
}

impl BlockEnd {
    pub fn of(block: &Block) -> BlockEnd {
        let closes = matches!(block.seal, Seal::Closed(_));
        BlockEnd { configuration: block.configuration, closes, end: block.end() }
    }

    pub fn next_configuration(&self) -> u64 {
        self.configuration.saturating_add(self.closes.into())
    }

    pub fn point(&self) -> Point {
        Point::new(self.next_configuration(), self.end)
    }

    /// Stands for the block that ends at `point` in a search, which looks at no hash.
    pub fn at(point: Point) -> BlockEnd {
        let end = Tip { next: point.epoch, length: point.position, hash: Hash::default() };
        BlockEnd { configuration: point.configuration, closes: false, end }
    }
}

/// The end of a ledger, with the bodies that wait for a block, each kept as a `T`.
///
/// `commit` takes only the block that starts at this end and whose bodies are all pending. A body
/// stops being pending when a block passes its epoch or closes its configuration.
#[derive(Clone, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Frontier<T> {
    pub last: Option<BlockEnd>,
    /// Each with its configuration, which after a repair can be ahead of the blocks'.
    pending: BTreeMap<(Epoch, Hash), (u64, T)>,
}

impl<T: Clone> Frontier<T> {
    pub fn configuration(&self) -> u64 {
        self.last.map_or(0, |last| last.next_configuration())
    }

    pub fn point(&self) -> Point {
        self.last.map_or(Point::default(), |last| last.point())
    }

    pub fn last_pending_epoch(&self) -> Option<Epoch> {
        self.pending.last_key_value().map(|((epoch, _), _)| *epoch)
    }

    /// Whether a body is neither pending already nor too late for any block.
    pub fn wants(&self, configuration: u64, epoch: Epoch, hash: Hash) -> bool {
        self.last.is_none_or(|last| epoch >= last.end.next)
            && self.pending.get(&(epoch, hash)).is_none_or(|(held, _)| *held < configuration)
    }

    pub fn add(&mut self, configuration: u64, epoch: Epoch, hash: Hash, body: T) {
        self.pending.insert((epoch, hash), (configuration, body));
    }

    pub fn get(&self, epoch: Epoch, hash: Hash) -> Option<&T> {
        self.pending.get(&(epoch, hash)).map(|(_, body)| body)
    }

    pub fn pending(&self) -> impl Iterator<Item = &T> {
        self.pending.values().map(|(_, body)| body)
    }

    pub fn check_next(&self, block: &Block) -> Result<(), Violation> {
        let follows = self.last.map_or(block.start.next == Epoch(0), |it| it.end == block.start);
        let is_next = follows && block.configuration == self.configuration();
        is_next.then_some(()).ok_or(Violation("a block does not start where the last one ended"))
    }

    /// Moves past the next block, and returns its bodies in order.
    pub fn commit(&mut self, block: &Block) -> Result<Vec<T>, Violation> {
        self.check_next(block)?;
        let bodies = block.bodies().map(|(epoch, _, digest)| self.get(epoch, digest.body).cloned());
        let bodies =
            bodies.collect::<Option<_>>().ok_or(Violation("a block's body is not stored"))?;
        self.pass(BlockEnd::of(block));
        Ok(bodies)
    }

    /// Moves past a block without checking it, as a repair must after a gap, and a jump.
    pub fn pass(&mut self, block_end: BlockEnd) {
        self.pending = self.pending.split_off(&(block_end.end.next, Hash::default()));
        if block_end.closes {
            self.pending.retain(|_, (configuration, _)| *configuration > block_end.configuration);
        }
        self.last = Some(block_end);
    }
}
