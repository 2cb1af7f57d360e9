//! The checked blocks beyond the ledger's tip, which wait for their bodies.

use std::collections::VecDeque;

use super::Holdings;
use crate::protocol::sequencing::{Committed, Extension};
use crate::types::wire::MAX_BLOCKS_PER_ANSWER;
use crate::types::{Block, Committee, Epoch, Error, Seal};

/// One answer that is being worked off, and the next.
const MAX_BLOCKS: usize = 2 * MAX_BLOCKS_PER_ANSWER;

/// Consecutive blocks from the tip on, each with the configuration that is in force after it.
#[derive(Default)]
pub struct Proved(VecDeque<(Extension, Committee)>);

impl Proved {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn is_full(&self) -> bool {
        self.len() >= MAX_BLOCKS
    }

    /// Where the ledger will end once it has these blocks.
    pub fn end<'a>(&'a self, ledger: Committed<'a>) -> Committed<'a> {
        let last = self.0.back().filter(|(last, _)| !is_passed(&last.block, ledger));
        last.map_or(ledger, |(last, committee)| match &last.block.seal {
            Seal::Commit(commit) => Committed { committee, commit: Some(commit) },
            Seal::Closed(_) => Committed { committee, commit: None },
        })
    }

    /// The blocks that end after `epoch`, each with its place in the queue.
    pub fn after(&self, epoch: Epoch) -> impl Iterator<Item = (usize, &Block)> {
        let first = self.0.partition_point(|(it, _)| it.block.end().next <= epoch);
        (first..).zip(self.0.range(first..).map(|(it, _)| &it.block))
    }

    /// Adds those of one answer's blocks that lead on from the end, as far as there is room.
    pub fn extend(&mut self, blocks: Vec<Block>, holdings: Holdings) -> Result<(), Error> {
        let Holdings { ledger, voter } = holdings;
        for (index, block) in blocks.into_iter().enumerate() {
            let end = self.end(ledger);
            // Even a block that is of no use may prove a fork, but an answer gets only two such checks.
            if index > 0 && is_passed(&block, end) {
                continue;
            }
            // Only the replica's own votes can bridge a gap, and they start at the ledger's tip.
            let leaves_gap =
                block.configuration == end.committee.number && block.start.next > end.tip().next;
            let base = if leaves_gap { ledger } else { end };
            match base.extend_with(block, voter)? {
                Some(_) if self.is_full() => break,
                Some(extension) => {
                    let committee = extension.next.as_ref().unwrap_or(base.committee).clone();
                    if leaves_gap {
                        self.0.clear();
                    }
                    self.0.push_back((extension, committee));
                }
                None if index > 0 => break,
                None => {}
            }
        }
        Ok(())
    }

    /// Drops what the replica has since committed by itself.
    pub fn align(&mut self, holdings: Holdings) -> Result<(), Error> {
        let Holdings { ledger, voter } = holdings;
        let is_stale = |block: &Block| {
            block.start != ledger.tip() || block.configuration != ledger.committee.number
        };
        while self.0.front().is_some_and(|(it, _)| is_stale(&it.block))
            && let Some((stale, committee)) = self.0.pop_front()
        {
            let recut = ledger.extend_with(stale.block, voter).inspect_err(|_| self.0.clear())?;
            recut.into_iter().for_each(|it| self.0.push_front((it, committee.clone())));
        }
        Ok(())
    }

    pub fn pop_if(&mut self, is_ready: impl FnOnce(&Block) -> bool) -> Option<Extension> {
        self.0.front().filter(|(it, _)| is_ready(&it.block))?;
        self.0.pop_front().map(|(extension, _)| extension)
    }
}

/// Whether a ledger that ends at `end` has all that `block` claims to add.
fn is_passed(block: &Block, end: Committed) -> bool {
    let closes = matches!(block.seal, Seal::Closed(_));
    (block.configuration, closes, block.end().next) <= (end.committee.number, false, end.tip().next)
}
