//! Taking on what the others have decided: a commit that this replica missed, or the master's
//! `newConfig` (Algorithm 1, lines 26-35).
//!
//! Both come as a [`Block`] that extends the ledger. For `newConfig` that is the epochs up to the
//! closing point (lines 31-33). What a member had proposed above it is dropped (line 30), and
//! `Replica::enter` queues its own part of that again.
//!
//! Departure: the paper's players check a change of members, but not the closing point. Here
//! a replica derives the whole successor again from the findings and statuses, and halts rather than drop a commit.

use std::sync::Arc;

use super::sequencer::Sequencer;
use crate::types::{Block, Certificate, Committee, Error, Fork, Halt, Point, Seal, Tip};

/// The end of a node's committed ledger.
#[derive(Clone, Copy)]
pub struct Committed<'a> {
    pub committee: &'a Committee,
    /// The proof of the last commit, unless this configuration has had none.
    pub commit: Option<&'a Arc<Certificate>>,
}

/// A checked block that starts at the ledger's tip.
pub struct Extension {
    pub block: Block,
    /// The configuration that follows, if the block closes one.
    pub next: Option<Committee>,
}

impl Committed<'_> {
    pub fn tip(self) -> Tip {
        self.commit.map_or(self.committee.base, |commit| commit.tip)
    }

    pub fn point(self) -> Point {
        Point::new(self.committee.number, self.tip())
    }

    /// Checks `block`, and recuts it to start at the tip, since replicas cut theirs differently.
    /// One that starts further on still fits if `voter` has voted the epochs between. Gives nothing
    /// for a block that is old, or that leaves a gap.
    pub fn extend_with(
        self,
        mut block: Block,
        voter: Option<&Sequencer>,
    ) -> Result<Option<Extension>, Error> {
        let (committee, tip) = (self.committee, self.tip());
        self.check_against(&block.seal)?;
        let is_old = matches!(&block.seal, Seal::Commit(commit) if commit.tip.next <= tip.next);
        if block.configuration != committee.number || is_old {
            return Ok(None);
        }
        if block.start.next > tip.next {
            let Some(voter) = voter.filter(|it| it.epoch_map.chain().holds(&block.start)) else {
                return Ok(None);
            };
            block.filled.splice(..0, voter.filled(block.start.next));
            block.start = tip;
        }
        let chain = block.chain(committee)?;
        let next = match &block.seal {
            Seal::Commit(commit) => commit.check_commit(committee).map(|()| None)?,
            Seal::Closed(successor) => Some(successor.check(committee)?),
        };
        if !tip.is_on(&chain) {
            return Err(self.fork(block).into());
        }
        block.filled.retain(|filled| filled.epoch >= tip.next);
        block.start = tip;
        Ok(Some(Extension { block, next }))
    }

    /// Fails if `seal` alone proves a fork: it is another commit of the last epoch, a successor that
    /// drops that epoch, or a configuration that this ledger's cannot lead to.
    pub fn check_against(self, seal: &Seal) -> Result<(), Halt> {
        let (committee, tip, end) = (self.committee, self.tip(), seal.end());
        let misses_tip = end.next <= tip.next && end != tip;
        let (number, contradicts) = match seal {
            Seal::Closed(successor) => (
                successor.signed.configuration.number.saturating_sub(1),
                successor.signed.contradicts(committee)
                    || (misses_tip && successor.signed.check(committee).is_ok()),
            ),
            Seal::Commit(commit) => (
                committee.number,
                misses_tip && end.next == tip.next && commit.check_commit(committee).is_ok(),
            ),
        };
        if contradicts { Err(self.fork(Block::bare(number, seal.clone()))) } else { Ok(()) }
    }

    fn fork(self, rival: Block) -> Halt {
        let (configuration, commit) = (self.committee.number, self.commit.cloned());
        Halt::Fork(Box::new(Fork { configuration, committed: self.tip(), commit, rival }))
    }
}
