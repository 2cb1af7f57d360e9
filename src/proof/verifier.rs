//! From blocks and bodies that anyone may have made up, to the ledger's transactions in order.

use std::collections::VecDeque;
use std::ops::Range;

use bytes::Bytes;

use super::lineage::Lineage;
use crate::types::wire::Locator;
use crate::types::{
    Batch, BatchDigest, Block, Committee, Epoch, Hash, Invalid, Layout, PlayerId, Position, Seal,
    Tip, require,
};

/// How far blocks may run ahead of their bodies: more than two full answers.
const MAX_QUEUED_DIGESTS: usize = 1 << 18;

/// One committed transaction.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Transaction {
    pub position: Position,
    pub epoch: Epoch,
    pub player: PlayerId,
    pub data: Bytes,
}

/// A committed epoch with its bodies.
#[derive(Clone, Debug)]
pub struct VerifiedEpoch {
    pub committee: Committee,
    layout: Layout,
    /// The part of the epoch that the reader asked for.
    pub positions: Range<Position>,
    /// The ledger's tip after this epoch.
    pub end: Tip,
    digests: Vec<BatchDigest>,
    /// One for each slot, once the epoch is complete.
    batches: Vec<Batch>,
}

impl VerifiedEpoch {
    /// The transactions at `positions`, in order. They share the bodies' buffers.
    pub fn entries(&self) -> impl Iterator<Item = Transaction> {
        let mut rests: Vec<_> = self.batches.iter().map(|it| it.transactions().iter()).collect();
        let placed = (self.layout.start.0..).map(Position).zip(self.layout.order());
        let entries = placed.filter_map(move |(position, (slot, _))| {
            let data = self.batches[slot].transactions().encoded().slice_ref(rests[slot].next()?);
            let player = self.committee.members()[slot];
            Some(Transaction { position, epoch: self.layout.epoch, player, data })
        });
        entries.filter(|entry| self.positions.contains(&entry.position))
    }

    /// Counts of transactions and bytes that add up to what each member has at `positions`.
    pub fn shares(&self) -> Vec<(PlayerId, u64, u64)> {
        if self.positions != (self.layout.start..self.end.length) {
            return self
                .entries()
                .map(|entry| (entry.player, 1, entry.data.len() as u64))
                .collect();
        }
        let slots = self.committee.members().iter().zip(&self.digests);
        slots.map(|(player, digest)| (*player, digest.count.into(), digest.bytes.into())).collect()
    }

    fn missing_bodies(&self) -> impl Iterator<Item = &BatchDigest> {
        self.digests[self.batches.len()..].iter().filter(|digest| !digest.is_empty())
    }

    fn skip_empty_batches(&mut self) {
        while self.digests.get(self.batches.len()).is_some_and(BatchDigest::is_empty) {
            self.batches.push(Batch::default());
        }
    }
}

/// Takes consecutive blocks, and in the same order the bodies that it then wants.
///
/// It yields an epoch only when its block is proved committed and every body matches its digest,
/// and it yields the epochs of its range in order and with no gap. What it refuses changes nothing,
/// so a reader can go on with another replica.
#[derive(Clone, Debug)]
pub struct Verifier {
    lineage: Lineage,
    range: Range<Position>,
    /// The configuration of the next block, and the end of the last.
    reached: Option<(u64, Tip)>,
    waiting: VecDeque<VerifiedEpoch>,
    queued_digests: usize,
}

impl Verifier {
    /// Reads the transactions in `range`. An end of `u64::MAX` follows the ledger for ever.
    pub fn new(lineage: Lineage, range: Range<Position>) -> Verifier {
        Verifier { lineage, range, reached: None, waiting: VecDeque::new(), queued_digests: 0 }
    }

    pub fn lineage(&self) -> &Lineage {
        &self.lineage
    }

    /// The first block's configuration must be added here. Later ones come with the blocks.
    pub fn lineage_mut(&mut self) -> &mut Lineage {
        &mut self.lineage
    }

    /// Goes on from `start`, with a block that need not follow the last.
    pub fn restart(&mut self, start: Position) {
        (self.range.start, self.reached) = (start, None);
        (self.waiting, self.queued_digests) = Default::default();
    }

    /// The end of the last block.
    pub fn tip(&self) -> Option<Tip> {
        self.reached.map(|(_, tip)| tip)
    }

    /// Where to ask for the next blocks.
    pub fn locator(&self) -> Locator {
        match self.reached {
            Some((configuration, tip)) => Locator::Epoch { configuration, epoch: tip.next },
            None => Locator::Position(self.range.start),
        }
    }

    /// The first position of the range that has not been yielded.
    pub fn position(&self) -> Position {
        let waiting = self.waiting.front().map(|epoch| epoch.positions.start);
        let reached = waiting.or(self.tip().map(|tip| tip.length)).unwrap_or(self.range.start);
        reached.min(self.range.end).max(self.range.start)
    }

    /// The bodies that the blocks so far call for, in the order that `add_body` takes them.
    pub fn wanted(&self) -> impl Iterator<Item = (Epoch, Hash)> {
        let epochs = self.waiting.iter();
        epochs.flat_map(|it| it.missing_bodies().map(|digest| (it.layout.epoch, digest.body)))
    }

    /// A block may overlap the last one, since replicas cut their blocks differently.
    pub fn add_block(&mut self, block: &Block) -> Result<(), Invalid> {
        require(self.queued_digests < MAX_QUEUED_DIGESTS, "too many blocks lack their bodies")?;
        let chain = self.lineage.check(block)?;
        let committee = self.lineage.committee(block.configuration)?.clone();
        let follows = match self.reached {
            Some((number, tip)) => number == block.configuration && tip.is_on(&chain),
            None => block.start.length <= self.range.start,
        };
        require(follows, "a block does not carry on from where the ledger has been read to")?;
        let mut configuration = block.configuration;
        if let Seal::Closed(successor) = &block.seal {
            self.lineage.extend(&successor.signed)?;
            configuration += 1;
        }
        let first_new = self.tip().unwrap_or(block.start).next;
        for filled in block.filled.iter().filter(|filled| filled.epoch >= first_new) {
            let index = filled.epoch.since(block.start.next) as usize;
            let (start, end) = (chain[index].length, chain[index + 1]);
            let positions = start.max(self.range.start)..end.length.min(self.range.end);
            if !positions.is_empty() {
                self.queued_digests += filled.digests.len();
                self.waiting.push_back(VerifiedEpoch {
                    committee: committee.clone(),
                    layout: Layout::new(&committee, filled.epoch, start, &filled.digests),
                    positions,
                    end,
                    digests: filled.digests.clone(),
                    batches: Vec::new(),
                });
            }
        }
        self.reached = Some((configuration, block.end()));
        Ok(())
    }

    /// Takes the first body of `wanted`, and returns its epoch if that is now complete.
    pub fn add_body(&mut self, body: Bytes) -> Result<Option<VerifiedEpoch>, Invalid> {
        let epoch = self.waiting.front_mut().ok_or(Invalid("no block calls for a body"))?;
        let batch = Batch::parse(body)?;
        require(
            epoch.missing_bodies().next() == Some(&batch.digest()),
            "a body is not the committed one",
        )?;
        epoch.skip_empty_batches();
        epoch.batches.push(batch);
        epoch.skip_empty_batches();
        if epoch.batches.len() < epoch.digests.len() {
            return Ok(None);
        }
        self.queued_digests -= epoch.digests.len();
        Ok(self.waiting.pop_front())
    }
}
