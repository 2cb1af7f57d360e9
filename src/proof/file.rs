//! Proof files: everything that a `Verifier` took for a range of positions, in the same order.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;

use super::lineage::Lineage;
use super::stream::{BLOCK, BODY, END, FileError, RecordReader, RecordWriter, START};
use super::verifier::{VerifiedEpoch, Verifier};
use crate::durable::output::Kind;
use crate::storage::record::{self, Flaw, Magic};
use crate::types::{Block, Invalid, Level, Position, encode};

const MAGIC: &Magic = b"FLPROOF\0";
pub const PROOF_FILE: Kind = Kind { name: "a proof", start: MAGIC };

/// Give it each block and body that the verifier accepts, then `finish`.
pub struct ProofWriter<W>(RecordWriter<W>);

impl<W: Write> ProofWriter<W> {
    /// Starts a proof of the positions in `range`, which is the verifier's. `lineage` must reach
    /// the first block's configuration.
    pub fn new(out: W, lineage: &Lineage, range: &Range<Position>) -> io::Result<ProofWriter<W>> {
        let latest = lineage.latest();
        let mut writer =
            RecordWriter::begin(out, MAGIC, latest.level, latest.ledger, lineage.configurations())?;
        writer.write(START, &encode(&(range.start, range.end)))?;
        Ok(ProofWriter(writer))
    }

    pub fn add_block(&mut self, block: &Block) -> io::Result<()> {
        self.0.write(BLOCK, &encode(block))
    }

    pub fn add_body(&mut self, body: &[u8]) -> io::Result<()> {
        self.0.write(BODY, body)
    }

    /// `end` is `Verifier::position`, which is short of the range's end if the reader stopped early.
    pub fn finish(mut self, end: Position) -> io::Result<W> {
        self.0.write(END, &encode(&end))?;
        self.0.finish()
    }
}

/// Corrects the version of a finished proof, whose blocks may have raised the level since it began.
/// In a pipe it is too late for that, and an earlier release will call the proof malformed.
pub fn mark_proof(file: &File, level: Level) -> io::Result<()> {
    match file.write_all_at(&record::preamble(MAGIC, level), 0) {
        Err(error) if error.kind() == ErrorKind::NotSeekable => Ok(()),
        written => written,
    }
}

/// Feeds a proof file to a verifier.
pub struct ProofReader<R> {
    reader: RecordReader<R>,
    verifier: Verifier,
}

impl<R: Read> ProofReader<R> {
    pub fn new(input: R, trusted: impl Into<Lineage>) -> Result<ProofReader<R>, FileError> {
        let (reader, lineage, (start, end)) =
            RecordReader::begin(input, MAGIC, "proof", trusted.into(), START)?;
        Ok(ProofReader { reader, verifier: Verifier::new(lineage, start..end) })
    }

    pub fn verifier(&self) -> &Verifier {
        &self.verifier
    }

    /// The next epoch, or `None` once the whole file has proved valid.
    pub fn next_epoch(&mut self) -> Result<Option<VerifiedEpoch>, FileError> {
        loop {
            let taken = match self.reader.next()? {
                (BLOCK, block) => {
                    self.verifier.add_block(&self.reader.decode(&block)?).map(|()| None)
                }
                (BODY, body) => self.verifier.add_body(body),
                (END, end) if self.verifier.position() == self.reader.decode(&end)? => {
                    return self.reader.finish().map(|()| None);
                }
                (END, _) => Err(Invalid("the proof does not cover the positions that it claims")),
                _ => return Err(self.reader.flawed(Flaw::Misplaced)),
            };
            if let Some(epoch) = taken.map_err(|invalid| self.reader.flawed(invalid))? {
                return Ok(Some(epoch));
            }
        }
    }
}
