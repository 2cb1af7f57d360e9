//! Small valid ledgers, for tests and as the seeds of fuzzing.

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};

use super::fixture;
use super::ram_disk::RamDisk;
use crate::storage::{DiskIdentity, Store};
use crate::types::store::Request;
use crate::types::{
    Batch, Block, CommitRule, Committee, Epoch, Hash, Incarnation, PlayerId, Seal,
    SignedConfiguration, Tip,
};

pub const SALT: u32 = 7;

/// The slots that are not empty, each with its transactions.
pub type Plan<'a> = &'a [(usize, &'a [&'a str])];

pub fn genesis() -> Committee {
    static GENESIS: LazyLock<Committee> =
        LazyLock::new(|| fixture::committee(4, 1, CommitRule::TwoRound, 1));
    GENESIS.clone()
}

pub fn empty_disk() -> RamDisk {
    let (disk, ledger) = (RamDisk::default(), Some(genesis().ledger));
    let identity =
        DiskIdentity { ledger, owner: "p0".into(), incarnation: Incarnation(1), salt: SALT };
    Store::create(disk.clone(), &identity).unwrap();
    disk
}

/// A ledger, and the requests that a replica would make to store it.
pub struct Sample {
    pub committee: Committee,
    pub tip: Tip,
    pub blocks: Vec<Block>,
    pub bodies: BTreeMap<(Epoch, Hash), Batch>,
    pub requests: Vec<Request>,
}

impl Sample {
    pub fn new() -> Sample {
        let (committee, tip) = (genesis(), genesis().base);
        Sample { committee, tip, blocks: vec![], bodies: BTreeMap::new(), requests: vec![] }
    }

    /// Nine transactions in five blocks, three segments and two configurations, and a pending body.
    pub fn small() -> Sample {
        let mut sample = Sample::new();
        sample.commit(&[&[(0, &["a1", "a2"]), (1, &["b1"])], &[]]).sync();
        sample.propose(2, "twin").propose(2, "never committed").checkpoint();
        sample.commit(&[&[(1, &["twin"]), (2, &["twin"])], &[]]).sync();
        sample.propose(9, "dropped at the closing").close(&[&[(3, &["d1"])]], 3).checkpoint();
        sample.commit(&[&[(0, &[""]), (2, &["c1"])]]).propose(7, "pending").sync();
        sample.commit(&[&[(1, &["b2"])]]);
        sample
    }

    pub fn propose(&mut self, epoch: u64, transaction: &str) -> &mut Sample {
        self.body(Epoch(epoch), &fixture::batch(0, &[transaction.as_bytes()]));
        self
    }

    fn body(&mut self, epoch: Epoch, batch: &Batch) {
        self.bodies.insert((epoch, batch.digest().body), batch.clone());
        self.requests.push(Request::Body { epoch, batch: batch.clone() });
    }

    /// The ticket is the request's index, and the promises are the ticket.
    pub fn sync(&mut self) -> &mut Sample {
        let ticket = self.requests.len() as u64;
        self.requests.push(Request::Sync { ticket, hard_state: ticket.to_le_bytes().to_vec() });
        self
    }

    /// The state is the number of blocks so far.
    pub fn checkpoint(&mut self) -> &mut Sample {
        self.requests.push(Request::Checkpoint(vec![self.blocks.len() as u8]));
        self
    }

    /// The next block, whose bodies are submitted.
    pub fn draft(&mut self, epochs: &[Plan]) -> Block {
        let mut batches = vec![vec![Batch::default(); self.committee.n()]; epochs.len()];
        for (index, plan) in epochs.iter().enumerate() {
            for (slot, transactions) in *plan {
                let bytes: Vec<_> = transactions.iter().map(|it| it.as_bytes()).collect();
                batches[index][*slot] = fixture::batch(0, &bytes);
                self.body(self.tip.next.plus(index as u64), &batches[index][*slot]);
            }
        }
        fixture::block(&self.committee, self.tip, &batches)
    }

    pub fn commit(&mut self, epochs: &[Plan]) -> &mut Sample {
        let block = self.draft(epochs);
        self.push(block)
    }

    pub fn close(&mut self, epochs: &[Plan], silent: u16) -> &mut Sample {
        let block = self.draft(epochs);
        let closing = fixture::closing(&self.committee, block.end(), PlayerId(silent));
        let successor = fixture::successor(&self.committee, closing);
        self.committee = successor.check(&self.committee).unwrap();
        self.push(Block { seal: Seal::Closed(Arc::new(successor)), ..block })
    }

    /// Closes the configuration for an order to raise the level. For one that this release does not
    /// know, the successor is as near as it can come to a later release's.
    #[cfg(test)]
    pub fn raise(&mut self, level: crate::types::Level) -> &mut Sample {
        use crate::types::{Finding, Level, Order, OrderKind};

        let block = self.draft(&[]);
        let order = Order { number: 1, command: OrderKind::RaiseLevel(Level::LATEST) };
        let order = order.sign(&self.committee, &fixture::authority_key());
        let mut closing = fixture::closing(&self.committee, block.end(), PlayerId(0));
        closing.findings = vec![Finding::Order(order)];
        let mut successor = fixture::successor(&self.committee, closing);
        self.committee = successor.check(&self.committee).unwrap();
        successor.signed.configuration.level = level;
        self.push(Block { seal: Seal::Closed(Arc::new(successor)), ..block })
    }

    fn push(&mut self, block: Block) -> &mut Sample {
        self.tip = block.end();
        self.requests.push(Request::Block(block.clone()));
        self.blocks.push(block);
        self
    }

    pub fn configurations(&self) -> impl Iterator<Item = &SignedConfiguration> {
        self.blocks.iter().filter_map(|block| match &block.seal {
            Seal::Closed(successor) => Some(&successor.signed),
            Seal::Commit(_) => None,
        })
    }

    /// A store that has carried out every request, and its disk.
    pub fn stored(&self) -> (Store<RamDisk>, RamDisk) {
        let disk = empty_disk();
        let (mut store, _) = Store::open(disk.clone()).unwrap();
        self.requests.iter().for_each(|request| drop(store.apply(request.clone()).unwrap()));
        (store, disk)
    }
}
