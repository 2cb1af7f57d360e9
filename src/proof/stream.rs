//! Files of records that are written and read in one pass, so they can go through a pipe.

use std::io::{self, Read, Write};

use borsh::BorshDeserialize;
use bytes::Bytes;

use super::lineage::Lineage;
use crate::storage::record::{
    self, ChecksumSeed, Flaw, HEADER_BYTES, Header, Magic, PREAMBLE_BYTES,
};
use crate::types::{Invalid, LaterLevel, LedgerId, Level, SignedConfiguration, encode};

pub const LEDGER: u8 = 1;
pub const SIGNED_CONFIGURATION: u8 = 2;
pub const START: u8 = 3;
pub const BLOCK: u8 = 4;
pub const BODY: u8 = 5;
pub const END: u8 = 6;
pub const NEW_CONFIGURATION: u8 = 7;
const MAX_RECORD_BYTES: u32 = 32 << 20;

#[derive(Debug, thiserror::Error)]
pub enum FileError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("it is not a FairLedger {0} file")]
    Foreign(&'static str),
    #[error("{}; upgrade FairLedger", Flaw::Newer(*.0))]
    Newer(u32),
    #[error("its {0}; upgrade FairLedger")]
    Later(LaterLevel),
    #[error("it is of another ledger ({found}, not {expected})")]
    OtherLedger { found: LedgerId, expected: LedgerId },
    #[error("it is invalid at offset {offset}: {flaw}")]
    Invalid { offset: u64, flaw: Flaw },
}

pub struct RecordWriter<W> {
    out: W,
    offset: u64,
}

impl<W: Write> RecordWriter<W> {
    /// Writes what every such file starts with: its ledger, and the signed configurations.
    /// `level` is the highest that the file is known to hold.
    pub fn begin<'a>(
        mut out: W,
        magic: &Magic,
        level: Level,
        ledger: LedgerId,
        configurations: impl IntoIterator<Item = &'a SignedConfiguration>,
    ) -> io::Result<RecordWriter<W>> {
        out.write_all(&record::preamble(magic, level))?;
        let mut writer = RecordWriter { out, offset: PREAMBLE_BYTES as u64 };
        writer.write(LEDGER, &ledger.0)?;
        for signed in configurations {
            writer.write(SIGNED_CONFIGURATION, &encode(signed))?;
        }
        Ok(writer)
    }

    pub fn write(&mut self, kind: u8, payload: &[u8]) -> io::Result<()> {
        let header = Header::of(kind, &[payload]);
        self.out.write_all(
            &header.encode(ChecksumSeed { offset: self.offset, ..ChecksumSeed::default() }),
        )?;
        self.offset += header.record_bytes();
        self.out.write_all(payload)
    }

    pub fn finish(mut self) -> io::Result<W> {
        self.out.flush().map(|()| self.out)
    }
}

/// Reads a file that anyone may have made, one checksummed record of bounded size at a time.
pub struct RecordReader<R> {
    input: R,
    /// Where the last record that was read starts, and where it ends.
    start: u64,
    end: u64,
}

impl<R: Read> RecordReader<R> {
    /// Reads what `RecordWriter::begin` wrote, and the record of kind `then` that follows it.
    pub fn begin<T: BorshDeserialize>(
        input: R,
        magic: &Magic,
        what: &'static str,
        mut lineage: Lineage,
        then: u8,
    ) -> Result<(RecordReader<R>, Lineage, T), FileError> {
        let mut reader = RecordReader { input, start: 0, end: PREAMBLE_BYTES as u64 };
        match record::check_preamble(&reader.bytes(PREAMBLE_BYTES)?, magic) {
            Err(Flaw::Newer(version)) => return Err(FileError::Newer(version)),
            checked => checked.map_err(|_| FileError::Foreign(what))?,
        };
        let (found, expected) = match reader.next()? {
            (LEDGER, payload) => (reader.decode(&payload)?, lineage.latest().ledger),
            _ => return Err(reader.flawed(Flaw::Misplaced)),
        };
        if found != expected {
            return Err(FileError::OtherLedger { found, expected });
        }
        let mut reached = 0;
        loop {
            match reader.next()? {
                (SIGNED_CONFIGURATION, payload) => {
                    let signed: SignedConfiguration = reader.decode(&payload)?;
                    if signed.configuration.number <= reached {
                        return Err(reader.flawed(Flaw::Misplaced));
                    }
                    reached = signed.configuration.number;
                    lineage.extend(&signed).map_err(|invalid| reader.flawed(invalid))?;
                }
                (kind, payload) if kind == then => {
                    return reader.decode(&payload).map(|value| (reader, lineage, value));
                }
                _ => return Err(reader.flawed(Flaw::Misplaced)),
            }
        }
    }

    pub fn next(&mut self) -> Result<(u8, Bytes), FileError> {
        self.start = self.end;
        let seed = ChecksumSeed { offset: self.start, ..ChecksumSeed::default() };
        let header =
            Header::decode(&self.bytes(HEADER_BYTES)?, seed).map_err(|it| self.flawed(it))?;
        if header.length > MAX_RECORD_BYTES {
            return Err(self.flawed(Invalid("a record is over 32 MiB")));
        }
        let payload = self.bytes(header.length as usize)?;
        header.check(&payload).map_err(|flaw| self.flawed(flaw))?;
        self.end += header.record_bytes();
        Ok((header.kind, payload.into()))
    }

    pub fn finish(&mut self) -> Result<(), FileError> {
        self.start = self.end;
        let is_over = self.bytes(1)?.is_empty();
        if is_over { Ok(()) } else { Err(self.flawed(Invalid("bytes follow the last record"))) }
    }

    pub fn decode<T: BorshDeserialize>(&self, payload: &[u8]) -> Result<T, FileError> {
        record::decode(payload).map_err(|flaw| self.flawed(flaw))
    }

    /// Blames the last record that was read.
    pub fn flawed(&self, flaw: impl Into<Flaw>) -> FileError {
        match flaw.into() {
            Flaw::Later(level) => FileError::Later(level),
            flaw => FileError::Invalid { offset: self.start, flaw },
        }
    }

    fn bytes(&mut self, length: usize) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(length);
        self.input.by_ref().take(length as u64).read_to_end(&mut bytes)?;
        Ok(bytes)
    }
}
