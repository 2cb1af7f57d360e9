//! The `--from` of `fl rejoin`: from a copy's files to a new data directory.

use std::path::Path;

use anyhow::{Context, anyhow};

use super::frame::usage;
use super::verify::progress_bar;
use crate::replica::Restoration;
use crate::storage::scrub::{Item, Scrub};
use crate::storage::{DataDirectory, RealDisk};
use crate::types::{Batch, Committee, Invalid, Position, WholeBlock};

/// A backup, an archive or a data directory, of the right ledger.
pub struct Origin<'a> {
    path: &'a Path,
    scrub: Scrub<RealDisk>,
}

impl<'a> Origin<'a> {
    /// Changes nothing, so it comes before `data` is set aside.
    pub fn open(path: &'a Path, data: &Path, genesis: &Committee) -> anyhow::Result<Origin<'a>> {
        let scrub = Scrub::open(RealDisk::read_only(path)).map_err(|fault| fault.within(path))?;
        scrub.identity.check_ledger(genesis.ledger).map_err(|fault| fault.within(path))?;
        if data
            .canonicalize()
            .is_ok_and(|it| path.canonicalize().is_ok_and(|at| at.starts_with(it)))
        {
            return Err(usage(format_args!(
                "{} is in the data directory that would be replaced: move it elsewhere first",
                path.display()
            )));
        }
        Ok(Origin { path, scrub })
    }

    /// Checks every block on its way into `directory`, and returns where the ledger there ends.
    pub fn restore(
        mut self,
        directory: &DataDirectory,
        genesis: &Committee,
        name: &str,
    ) -> anyhow::Result<Position> {
        let (mut store, _) = directory.store()?;
        let mut restoration = Restoration::new(genesis.clone(), name);
        let bar = progress_bar(self.scrub.bytes().map_err(|fault| fault.within(self.path))?);
        let (mut next, mut failure) = (None::<WholeBlock>, None);
        let read = self.scrub.check_segments(&mut |item, bytes| {
            bar.set_position(bytes);
            match (item, &mut next) {
                (Item::Configuration(signed), _) => restoration.add_configuration(signed),
                (Item::Block(block), _) => next = Some((block.clone(), Vec::new())),
                (Item::Body(_, body), Some((_, batches))) => batches.push(Batch::parse(body)?),
                (Item::Gap(_) | Item::Body(..), _) => {}
            }
            let is_whole =
                |(block, batches): &mut WholeBlock| block.bodies().count() == batches.len();
            if let Some((block, batches)) = next.take_if(is_whole) {
                restoration.add_block(block, batches).map_err(|error| match error {
                    crate::types::Error::Refused(invalid) => invalid,
                    crate::types::Error::Halted(_) => {
                        Invalid("a block contradicts those before it")
                    }
                })?;
            }
            while let Some(request) = restoration.poll_storage() {
                store.apply(request).map_err(|fault| {
                    failure = Some(fault);
                    Invalid("it cannot be stored")
                })?;
            }
            Ok(())
        });
        failure.map_or_else(|| store.flush(), Err).map_err(|it| it.within(directory.path()))?;
        let length = restoration.tip().length;
        read.map(|_| length).map_err(|fault| anyhow!(fault.within(self.path))).with_context(|| {
            format!(
                "{} is made, but only up to position {length}: start {name} to fetch the rest \
                 from its peers, or rejoin with --force from another copy",
                directory.path().display()
            )
        })
    }
}
