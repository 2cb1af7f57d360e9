//! What a whole proof or a whole data directory comes to.

use std::collections::BTreeMap;
use std::io::{self, Read};
use std::ops::Range;

use super::file::ProofReader;
use super::lineage::Lineage;
use super::stream::FileError;
use super::verifier::{VerifiedEpoch, Verifier};
use crate::storage::scrub::Item;
use crate::types::{Committee, Invalid, PlayerId, Point, Position, Tip};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Share {
    pub transactions: u64,
    pub bytes: u64,
}

/// What has been proved about a range of positions.
#[derive(Debug)]
pub struct Summary {
    pub positions: Range<Position>,
    /// What a directory also holds, before the gaps that lie ahead of `positions`.
    pub earlier: Vec<Range<Position>>,
    /// After the epoch of the last transaction. Later empty epochs are left out, so that replicas
    /// with the same transactions have the same tip.
    pub tip: Option<Tip>,
    /// The latest configuration, which names every player so far.
    pub committee: Committee,
    pub shares: BTreeMap<PlayerId, Share>,
    /// The configurations up to the latest that began with a recovery.
    pub recoveries: Vec<Committee>,
}

impl Summary {
    fn new(trusted: &Lineage, start: Position) -> Summary {
        let (committee, (earlier, shares, recoveries)) =
            (trusted.latest().clone(), Default::default());
        Summary { positions: start..start, earlier, tip: None, committee, shares, recoveries }
    }

    fn ending_with(self, lineage: &Lineage) -> Summary {
        let recoveries = lineage.recoveries().cloned().collect();
        Summary { committee: lineage.latest().clone(), recoveries, ..self }
    }

    /// Checks a proof file to its end.
    pub fn of_proof(input: impl Read, trusted: impl Into<Lineage>) -> Result<Summary, FileError> {
        Summary::of_proof_with(input, trusted, |_| Ok(()))
    }

    /// Shows `visit` each epoch on the way, when the rest of the file may still prove invalid.
    pub fn of_proof_with(
        input: impl Read,
        trusted: impl Into<Lineage>,
        mut visit: impl FnMut(&VerifiedEpoch) -> io::Result<()>,
    ) -> Result<Summary, FileError> {
        let mut reader = ProofReader::new(input, trusted)?;
        let mut summary = Summary::new(reader.verifier().lineage(), reader.verifier().position());
        while let Some(epoch) = reader.next_epoch()? {
            visit(&epoch)?;
            summary.add(&epoch);
        }
        Ok(summary.ending_with(reader.verifier().lineage()))
    }

    fn add(&mut self, epoch: &VerifiedEpoch) {
        (self.positions.end, self.tip) = (epoch.positions.end, Some(epoch.end));
        for (player, transactions, bytes) in epoch.shares() {
            let share = self.shares.entry(player).or_default();
            share.transactions += transactions;
            share.bytes += bytes;
        }
    }
}

/// Checks the blocks and bodies that a scrub of a data directory meets.
pub struct LedgerCheck {
    verifier: Verifier,
    summary: Summary,
}

impl LedgerCheck {
    pub fn new(trusted: impl Into<Lineage>) -> LedgerCheck {
        let everything = Position(0)..Position(u64::MAX);
        let verifier = Verifier::new(trusted.into(), everything);
        LedgerCheck { summary: Summary::new(verifier.lineage(), Position(0)), verifier }
    }

    pub fn take(&mut self, item: Item) -> Result<(), Invalid> {
        self.prove(item).map(drop)
    }

    /// Takes `item`, and returns the epoch that it completes.
    pub fn prove(&mut self, item: Item) -> Result<Option<VerifiedEpoch>, Invalid> {
        let wanted = self.verifier.wanted().next().map(|(epoch, _)| epoch);
        match item {
            Item::Configuration(signed) => self.verifier.lineage_mut().extend(signed)?,
            Item::Gap(Point { position, .. }) => {
                self.verifier.restart(position);
                if position > self.summary.positions.end {
                    let held = std::mem::replace(&mut self.summary.positions, position..position);
                    self.summary.earlier.extend(Some(held).filter(|held| !held.is_empty()));
                }
            }
            Item::Block(block) => self.verifier.add_block(block)?,
            Item::Body(epoch, body) if wanted == Some(epoch) => {
                let epoch = self.verifier.add_body(body)?;
                epoch.iter().for_each(|epoch| self.summary.add(epoch));
                return Ok(epoch);
            }
            // An epoch of nonces alone has no positions. The scrub has checked its hashes.
            Item::Body(..) => {}
        }
        Ok(None)
    }

    pub fn finish(self) -> Summary {
        self.summary.ending_with(self.verifier.lineage())
    }
}
