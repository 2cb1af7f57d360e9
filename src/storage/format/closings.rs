//! The `closings` file: the chain of configurations, with its evidence, which outlives pruning.

use std::collections::BTreeMap;

use super::files::{FIRST_RECORD, FileId, RecordFiles};
use super::record::{Flaw, Magic, decode};
use crate::storage::disk::Disk;
use crate::storage::error::Fault;
use crate::types::{Block, Seal, SignedConfiguration, encode};

pub const FILE: &str = "closings";
pub const MAGIC: &Magic = b"FLCLOSNG";
const ID: FileId = FileId(FILE, 0);
/// From a checkpoint, which has no evidence.
const CONFIGURATION: u8 = 1;
const CLOSING_BLOCK: u8 = 2;

/// An append-only file, which counts only up to the length that the extent gives.
#[derive(Default)]
pub struct Closings {
    end: u64,
    /// The offset of each closing block, by the configuration that it closes.
    blocks: BTreeMap<u64, u64>,
    is_dirty: bool,
}

impl Closings {
    /// Also returns the configurations in the file's first `end` bytes, by their numbers.
    pub fn open(
        files: &mut RecordFiles<impl Disk>,
        end: u64,
    ) -> Result<(Closings, BTreeMap<u64, SignedConfiguration>), Fault> {
        let (mut closings, mut found) = (Closings { end, ..Closings::default() }, BTreeMap::new());
        if end > 0 {
            files.check_preamble(ID, MAGIC)?;
        }
        let mut at = FIRST_RECORD;
        while at < end {
            let (header, payload) = files.read(ID, at)?;
            let signed = match header.kind {
                CONFIGURATION => decode(&payload),
                CLOSING_BLOCK => decode(&payload).and_then(|block: Block| {
                    let Seal::Closed(successor) = block.seal else { return Err(Flaw::Misplaced) };
                    closings.blocks.insert(block.configuration, at);
                    Ok(successor.signed.clone())
                }),
                _ => Err(Flaw::Misplaced),
            };
            let signed: SignedConfiguration = signed.map_err(ID.flawed(at))?;
            found.insert(signed.configuration.number, signed);
            at += header.record_bytes();
        }
        Ok((closings, found))
    }

    pub fn has_block(&self, closed: u64) -> bool {
        self.blocks.contains_key(&closed)
    }

    pub fn block(
        &self,
        files: &mut RecordFiles<impl Disk>,
        closed: u64,
    ) -> Result<Option<Block>, Fault> {
        let read = |at: &u64| decode(&files.read(ID, *at)?.1).map_err(ID.flawed(*at));
        self.blocks.get(&closed).map(read).transpose()
    }

    /// Keeps `block` if it closes a configuration, and is not here yet.
    pub fn add_block(
        &mut self,
        files: &mut RecordFiles<impl Disk>,
        block: &Block,
    ) -> Result<(), Fault> {
        if matches!(block.seal, Seal::Closed(_)) && !self.has_block(block.configuration) {
            let at = self.append(files, CLOSING_BLOCK, &encode(block))?;
            self.blocks.insert(block.configuration, at);
        }
        Ok(())
    }

    pub fn add_configuration(
        &mut self,
        files: &mut RecordFiles<impl Disk>,
        signed: &SignedConfiguration,
    ) -> Result<(), Fault> {
        self.append(files, CONFIGURATION, &encode(signed)).map(drop)
    }

    /// Returns the durable length.
    pub fn sync(&mut self, files: &mut RecordFiles<impl Disk>) -> Result<u64, Fault> {
        if std::mem::take(&mut self.is_dirty) {
            files.sync(FILE)?;
        }
        Ok(self.end)
    }

    fn append(
        &mut self,
        files: &mut RecordFiles<impl Disk>,
        kind: u8,
        payload: &[u8],
    ) -> Result<u64, Fault> {
        let at = if self.end == 0 { files.publish(ID, MAGIC, &[])? } else { self.end };
        (self.end, self.is_dirty) = (files.write(ID, at, kind, [payload, &[]])?, true);
        Ok(at)
    }
}
