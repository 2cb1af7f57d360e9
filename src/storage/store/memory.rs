//! The store of `--durability memory`: the ledger's tail, in the buffers that it arrived in.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;

use super::query::{Reaches, Source, answer, encoded_bytes};
use crate::storage::error::Fault;
use crate::storage::format::{BlockEnd, Frontier};
use crate::types::store::{Request, Response};
use crate::types::wire::{Gap, Locator};
use crate::types::{Block, Checkpoint, Epoch, Hash, Position, Seal, SignedConfiguration};

const KEPT_BODY_BYTES: usize = 32 << 20;
const KEPT_BLOCK_BYTES: usize = 16 << 20;
const KEPT_CONFIGURATION_BYTES: usize = 16 << 20;

/// The newest items that fit a size, and always the very newest.
struct Recent<T> {
    items: VecDeque<(T, usize)>,
    bytes: usize,
}

impl<T> Default for Recent<T> {
    fn default() -> Recent<T> {
        Recent { items: VecDeque::new(), bytes: 0 }
    }
}

impl<T> Recent<T> {
    /// Returns the newest item that had to go.
    fn push(&mut self, item: T, bytes: usize, limit: usize) -> Option<T> {
        let mut forgotten = None;
        self.bytes += bytes;
        while self.bytes > limit
            && let Some((oldest, bytes)) = self.items.pop_front()
        {
            self.bytes -= bytes;
            forgotten = Some(oldest);
        }
        self.items.push_back((item, bytes));
        forgotten
    }
}

/// Takes the same requests as the durable store, and keeps only the newest blocks, bodies and
/// configurations, each within a fixed size. A reader who asks for more is told where they start.
#[derive(Default)]
pub struct MemoryStore {
    kept: Retained,
    tail: Option<Block>,
}

#[derive(Default)]
struct Retained {
    frontier: Frontier<Bytes>,
    blocks: Recent<Block>,
    last_forgotten: Option<BlockEnd>,
    /// The blocks whose bodies are kept.
    filled: Recent<BlockEnd>,
    bodies: BTreeMap<(Epoch, Hash), Bytes>,
    /// The first epoch and transaction that can still be read.
    readable: (Epoch, Position),
    configurations: Recent<SignedConfiguration>,
    /// Of the last jump's checkpoint.
    proof: Option<Block>,
}

impl MemoryStore {
    pub fn horizon(&self) -> Position {
        self.kept.horizon()
    }

    /// Carries out one request. A `Sync` is answered at once, and keeps nothing.
    pub fn apply(&mut self, request: Request) -> Result<Option<Response>, Fault> {
        let frontier = &mut self.kept.frontier;
        match request {
            Request::Body { epoch, batch } => {
                let (configuration, hash) = (frontier.configuration(), batch.digest().body);
                if frontier.wants(configuration, epoch, hash) {
                    frontier.add(configuration, epoch, hash, batch.body().clone());
                }
            }
            Request::Block(block) => {
                let bodies = frontier.commit(&block)?;
                self.kept.keep(block, bodies);
                self.tail = None;
            }
            Request::Tail(block) => {
                frontier.check_next(&block)?;
                self.tail = Some(block);
            }
            Request::Jump { checkpoint, .. } => {
                self.kept.jump(*checkpoint);
                self.tail = None;
            }
            Request::Checkpoint(_)
            | Request::History { .. }
            | Request::Closings(_)
            | Request::Level(_)
            | Request::Owners(_)
            | Request::Accounts(_) => {}
            Request::Sync { ticket, .. } => return Ok(Some(Response::Synced { ticket })),
            Request::Read { reader, query } => {
                let answers = answer(&mut self.kept, self.tail.as_ref(), query);
                return Ok(Some(Response::Read { reader, answers }));
            }
        }
        Ok(None)
    }
}

impl Retained {
    fn keep(&mut self, block: Block, bodies: Vec<Bytes>) {
        const ENTRY_BYTES: usize = 128;
        let body_bytes = bodies.iter().map(|body| body.len() + ENTRY_BYTES).sum::<usize>();
        let keys = block.bodies().map(|(epoch, _, digest)| (epoch, digest.body));
        self.bodies.extend(keys.zip(bodies));
        let emptied =
            self.filled.push(BlockEnd::of(&block), body_bytes + ENTRY_BYTES, KEPT_BODY_BYTES);
        if let Seal::Closed(successor) = &block.seal {
            let signed = &successor.signed;
            let bytes = encoded_bytes(signed);
            self.configurations.push(signed.clone(), bytes, KEPT_CONFIGURATION_BYTES);
        }
        let bytes = encoded_bytes(&block) + size_of::<Block>();
        let forgotten = self.blocks.push(block, bytes, KEPT_BLOCK_BYTES).as_ref().map(BlockEnd::of);
        self.last_forgotten = forgotten.or(self.last_forgotten);
        for BlockEnd { end, .. } in emptied.into_iter().chain(forgotten) {
            self.readable = self.readable.max((end.next, end.length));
            self.bodies = self.bodies.split_off(&(end.next, Hash::default()));
        }
    }

    fn jump(&mut self, Checkpoint { configurations, proof }: Checkpoint) {
        let landing = BlockEnd::of(&proof);
        self.frontier.pass(landing);
        for signed in configurations {
            let bytes = encoded_bytes(&signed);
            self.configurations.push(signed, bytes, KEPT_CONFIGURATION_BYTES);
        }
        (self.blocks, self.filled, self.bodies) = Default::default();
        self.readable = (landing.end.next, landing.end.length);
        (self.last_forgotten, self.proof) = (Some(landing), Some(proof));
    }

    fn forgotten(&self) -> Gap {
        Gap::Forgotten { kept_from: self.readable.1 }
    }
}

impl Source for Retained {
    fn last(&self) -> Option<BlockEnd> {
        self.frontier.last
    }

    fn block(&mut self, reaches: Reaches) -> Result<Block, Gap> {
        if self.last_forgotten.as_ref().is_some_and(reaches) {
            return Err(self.forgotten());
        }
        let blocks = &self.blocks.items;
        let first = blocks.get(blocks.partition_point(|(block, _)| !reaches(&BlockEnd::of(block))));
        first.map(|(block, _)| block.clone()).ok_or(Gap::Unknown)
    }

    fn spared(&mut self, from: Locator) -> Option<Block> {
        self.proof.clone().filter(|_| from == Locator::Last)
    }

    fn horizon(&self) -> Position {
        self.readable.1
    }

    fn body(&mut self, epoch: Epoch, hash: Hash) -> Result<Bytes, Gap> {
        let found = self.bodies.get(&(epoch, hash)).or_else(|| self.frontier.get(epoch, hash));
        found.cloned().ok_or(if epoch < self.readable.0 { self.forgotten() } else { Gap::Unknown })
    }

    fn configurations(&self, from: u64) -> Result<impl Iterator<Item = &SignedConfiguration>, Gap> {
        let kept = &self.configurations.items;
        let first = kept.front().map_or(1, |(oldest, _)| oldest.configuration.number);
        let skipped = from.checked_sub(first).ok_or(self.forgotten())?;
        let kept = kept.iter().map(|(signed, _)| signed);
        Ok(kept.skip(usize::try_from(skipped).unwrap_or(usize::MAX)))
    }
}
