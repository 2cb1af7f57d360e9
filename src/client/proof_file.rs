//! A proof that is being saved. It takes its name only when it is whole.

use std::fs::File;
use std::io::{self, BufWriter};
use std::ops::Range;
use std::path::{Path, PathBuf};

use super::error::Error;
use crate::durable::output::Output;
use crate::proof::{Lineage, PROOF_FILE, ProofWriter, Verifier, mark_proof};
use crate::types::{Block, Position};

type Writer = ProofWriter<BufWriter<File>>;

pub struct ProofFile {
    path: PathBuf,
    output: Output,
    range: Range<Position>,
    /// Begun at the first block, when the configurations that lead to it are known.
    writer: Option<Writer>,
}

impl ProofFile {
    pub fn create(path: PathBuf, range: Range<Position>) -> Result<ProofFile, Error> {
        let output =
            Output::create(&path, PROOF_FILE).map_err(|cause| cannot_write(&path, cause))?;
        Ok(ProofFile { path, output, range, writer: None })
    }

    pub fn add_block(&mut self, lineage: &Lineage, block: &Block) -> Result<(), Error> {
        let added =
            self.take_writer(lineage).and_then(|it| self.writer.insert(it).add_block(block));
        added.map_err(|cause| cannot_write(&self.path, cause))
    }

    pub fn add_body(&mut self, body: &[u8]) -> Result<(), Error> {
        let added = self.writer.as_mut().map_or(Ok(()), |writer| writer.add_body(body));
        added.map_err(|cause| cannot_write(&self.path, cause))
    }

    pub fn finish(mut self, verifier: &Verifier) -> Result<(), Error> {
        let written =
            self.take_writer(verifier.lineage()).and_then(|it| it.finish(verifier.position()));
        let level = verifier.lineage().latest().level;
        let marked = written.and_then(|_| mark_proof(self.output.file(), level));
        marked.and_then(|()| self.output.finish()).map_err(|cause| cannot_write(&self.path, cause))
    }

    fn take_writer(&mut self, lineage: &Lineage) -> io::Result<Writer> {
        match self.writer.take() {
            Some(writer) => Ok(writer),
            None => ProofWriter::new(
                BufWriter::new(self.output.file().try_clone()?),
                lineage,
                &self.range,
            ),
        }
    }
}

fn cannot_write(path: &Path, cause: io::Error) -> Error {
    Error::io(format_args!("cannot write {}", path.display()), cause)
}
