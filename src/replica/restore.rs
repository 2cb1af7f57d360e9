//! Laying a copy of the ledger down in a new data directory, as if its replica had fetched it.
//!
//! Only proved blocks go in, and nothing that the copy's owner has signed. So it does not matter
//! whose copy it is, or how old.

use super::clients::ClientService;
use super::history::{History, layouts};
use super::identity::player_slot;
use super::writes::Writes;
use crate::protocol::sequencing::Extension;
use crate::service::Tuning;
use crate::types::store::Request;
use crate::types::{
    Batch, Block, Checkpoint, Committee, Error, Invalid, Seal, SignedConfiguration, Time, Tip,
    require,
};

/// Takes a copy's blocks in order, and makes the requests that store them.
pub struct Restoration {
    name: String,
    history: History,
    clients: ClientService,
    writes: Writes,
    /// The copy's configurations, from the second on, as far as they are known ahead of their blocks.
    configurations: Vec<SignedConfiguration>,
}

impl Restoration {
    /// For the player or observer called `name`.
    pub fn new(genesis: Committee, name: &str) -> Restoration {
        Restoration {
            name: name.to_owned(),
            history: History::new(genesis),
            clients: ClientService::default(),
            writes: Writes::new(0, Tuning::default()),
            configurations: Vec::new(),
        }
    }

    pub fn tip(&self) -> Tip {
        self.history.tip()
    }

    pub fn poll_storage(&mut self) -> Option<Request> {
        self.writes.poll()
    }

    pub fn add_configuration(&mut self, signed: &SignedConfiguration) {
        self.configurations.push(signed.clone());
    }

    /// `batches` has one for each of the block's `bodies()`.
    pub fn add_block(&mut self, block: Block, batches: Vec<Batch>) -> Result<(), Error> {
        let digests = block.bodies().map(|(.., digest)| digest);
        require(digests.eq(batches.iter().map(Batch::digest)), "a body is not the committed one")?;
        if block.span().from > self.history.end().point() {
            return Ok(self.jump_past(block, batches)?);
        }
        let epochs = block.bodies().map(|(epoch, slot, _)| (epoch, slot));
        let bodies: Vec<_> = epochs.zip(batches).collect();
        let Some(Extension { block, next }) = self.history.end().extend_with(block, None)? else {
            return Ok(());
        };
        let committee = self.history.committee();
        let mut layouts = layouts(committee, block.start.length, &block.filled);
        for ((epoch, slot), batch) in bodies.into_iter().filter(|it| it.0.0 >= block.start.next) {
            if Some(slot) == player_slot(&self.name, committee)
                && let Some(layout) = layouts.find(|layout| layout.epoch == epoch)
            {
                self.clients.acknowledge(committee.number, layout, slot, &batch);
            }
            self.writes.push(Request::Body { epoch, batch });
        }
        drop(layouts);
        self.note_level(next.as_ref());
        self.history.append(Time::ZERO, block.filled, block.seal, &mut self.writes);
        next.into_iter().for_each(|next| self.history.enter(next));
        self.history.checkpoint_if_due(&self.clients.sessions, &mut self.writes);
        Ok(())
    }

    /// After a gap, the first block's seal is the checkpoint, and the block itself is history.
    fn jump_past(&mut self, block: Block, batches: Vec<Batch>) -> Result<(), Invalid> {
        let (span, mut path) = (block.span(), vec![self.history.committee().clone()]);
        let own = match &block.seal {
            Seal::Closed(successor) => Some(&successor.signed),
            Seal::Commit(_) => None,
        };
        let mut configurations = Vec::new();
        for signed in self.configurations.iter().chain(own) {
            let (last, number) = (&path[path.len() - 1], signed.configuration.number);
            if number == last.number + 1 && number <= span.to.configuration {
                path.push(signed.check(last)?);
                configurations.push(signed.clone());
            }
        }
        let committee = path.iter().find(|it| it.number == block.configuration);
        let committee = committee.ok_or(Invalid("a block has no configuration"))?;
        let successor =
            self.configurations.iter().find(|it| it.configuration.parent == *committee.hash());
        let successor = successor.map(|signed| signed.check(committee)).transpose()?;
        block.check_before(committee, successor.as_ref())?;
        self.clients.doubt(span.to.epoch, None);
        let proof = Block::bare(block.configuration, block.seal.clone());
        let (checkpoint, sessions) = (Checkpoint { configurations, proof }, &self.clients.sessions);
        self.history.jump(Time::ZERO, checkpoint, &path[1..], sessions, &mut self.writes);
        self.writes.push(Request::History { span, blocks: vec![(block, batches)] });
        Ok(())
    }

    fn note_level(&mut self, next: Option<&Committee>) {
        let level = next.unwrap_or(self.history.committee()).level;
        if next.is_some() || self.history.tip().next.0 == 0 {
            self.writes.push(Request::Level(level));
        }
    }
}
