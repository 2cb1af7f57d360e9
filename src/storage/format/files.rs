//! Records in the files of one data directory.

use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;

use super::record::{self, ChecksumSeed, Flaw, HEADER_BYTES, Header, Magic, PREAMBLE_BYTES};
use crate::storage::disk::Disk;
use crate::storage::error::Fault;
use crate::types::{Level, encode};

/// Where a file is written before it takes its name.
pub const DRAFT: &str = "draft";
pub const FIRST_RECORD: u64 = PREAMBLE_BYTES as u64;

/// A file's name, and the segment number in its records' checksums, which is 0 for other files.
#[derive(Clone, Copy)]
pub struct FileId<'a>(pub &'a str, pub u32);

impl FileId<'_> {
    pub fn flawed(self, offset: u64) -> impl Fn(Flaw) -> Fault {
        move |flaw| match flaw {
            Flaw::Newer(version) => Fault::Newer { file: self.0.to_owned(), version },
            Flaw::Later(level) => Fault::Later { file: self.0.to_owned(), level },
            flaw => Fault::Damaged { file: self.0.to_owned(), offset, flaw },
        }
    }
}

/// Owns a disk, and reads and writes checksummed records on it. No record is returned unless both
/// of its checksums match, and every failure names its file.
pub struct RecordFiles<D> {
    disk: D,
    /// The directory's secret, which is mixed into every header's checksum.
    pub salt: u32,
    pub bytes_read: u64,
    pub bytes_written: u64,
}

impl<D: Disk> RecordFiles<D> {
    pub fn new(disk: D) -> RecordFiles<D> {
        RecordFiles { disk, salt: 0, bytes_read: 0, bytes_written: 0 }
    }

    pub fn seed(&self, file: FileId, offset: u64) -> ChecksumSeed {
        ChecksumSeed { salt: self.salt, segment: file.1, offset }
    }

    pub fn list(&mut self) -> Result<Vec<String>, Fault> {
        self.disk.list().map_err(Fault::io("list", "the directory"))
    }

    pub fn length(&mut self, name: &str) -> Result<u64, Fault> {
        self.disk.length(name).map_err(Fault::io("read", name))
    }

    pub fn bytes(&mut self, name: &str, offset: u64, length: usize) -> Result<Vec<u8>, Fault> {
        let bytes = self.disk.read(name, offset, length).map_err(Fault::io("read", name))?;
        self.bytes_read += bytes.len() as u64;
        Ok(bytes)
    }

    pub fn check_preamble(&mut self, file: FileId, magic: &Magic) -> Result<Level, Fault> {
        let bytes = self.bytes(file.0, 0, PREAMBLE_BYTES)?;
        record::check_preamble(&bytes, magic).map_err(file.flawed(0))
    }

    /// Durably, and in place: only one byte changes, and no checksum covers it.
    pub fn raise_version(
        &mut self,
        file: FileId,
        magic: &Magic,
        level: Level,
    ) -> Result<(), Fault> {
        if self.check_preamble(file, magic)? >= level {
            return Ok(());
        }
        let written = self.disk.write(file.0, magic.len() as u64, &[&[level.0]]);
        written.map_err(Fault::io("write", file.0))?;
        self.sync(file.0)
    }

    pub fn read_header(&mut self, file: FileId, offset: u64) -> Result<Header, Fault> {
        let header = self.bytes(file.0, offset, HEADER_BYTES)?;
        Header::decode(&header, self.seed(file, offset)).map_err(file.flawed(offset))
    }

    pub fn read(&mut self, file: FileId, offset: u64) -> Result<(Header, Bytes), Fault> {
        let header = self.read_header(file, offset)?;
        let payload = self.bytes(file.0, offset + HEADER_BYTES as u64, header.length as usize)?;
        header.check(&payload).map_err(file.flawed(offset))?;
        Ok((header, payload.into()))
    }

    /// Writes one record without copying its payload, and returns where it ends.
    pub fn write(
        &mut self,
        file: FileId,
        offset: u64,
        kind: u8,
        payload: [&[u8]; 2],
    ) -> Result<u64, Fault> {
        let header = Header::of(kind, &payload);
        let parts = [&header.encode(self.seed(file, offset)), payload[0], payload[1]];
        self.disk.write(file.0, offset, &parts).map_err(Fault::io("write", file.0))?;
        self.bytes_written += header.record_bytes();
        Ok(offset + header.record_bytes())
    }

    /// Makes a durable file of these records, all at once or not at all, and returns its length.
    pub fn publish(
        &mut self,
        file: FileId,
        magic: &Magic,
        records: &[(u8, Vec<u8>)],
    ) -> Result<u64, Fault> {
        let preamble = record::preamble(magic, Level::ONE);
        let begun = self.disk.create(DRAFT).and_then(|()| self.disk.write(DRAFT, 0, &[&preamble]));
        begun.map_err(Fault::io("create", file.0))?;
        let mut end = FIRST_RECORD;
        for (kind, payload) in records {
            end = self.write(FileId(DRAFT, file.1), end, *kind, [payload, &[]])?;
        }
        self.sync(DRAFT)?;
        self.rename(DRAFT, file.0)?;
        self.sync_names()?;
        Ok(end)
    }

    /// Publishes a file of one record.
    pub fn save(
        &mut self,
        name: &str,
        magic: &Magic,
        value: &impl BorshSerialize,
    ) -> Result<(), Fault> {
        self.publish(FileId(name, 0), magic, &[(0, encode(value))]).map(drop)
    }

    /// Reads a file of one record, in which padding may follow the value.
    pub fn load<T: BorshDeserialize>(&mut self, name: &str, magic: &Magic) -> Result<T, Fault> {
        let file = FileId(name, 0);
        self.check_preamble(file, magic)?;
        let (_, payload) = self.read(file, FIRST_RECORD)?;
        T::deserialize(&mut &payload[..]).map_err(|_| file.flawed(FIRST_RECORD)(Flaw::Malformed))
    }

    pub fn truncate(&mut self, name: &str, length: u64) -> Result<(), Fault> {
        self.disk.truncate(name, length).map_err(Fault::io("shorten", name))
    }

    pub fn sync(&mut self, name: &str) -> Result<(), Fault> {
        self.disk.sync(name).map_err(Fault::io("fsync", name))
    }

    pub fn rename(&mut self, from: &str, to: &str) -> Result<(), Fault> {
        self.disk.rename(from, to).map_err(Fault::io("rename", from))
    }

    pub fn remove(&mut self, name: &str) -> Result<(), Fault> {
        self.disk.remove(name).map_err(Fault::io("remove", name))
    }

    pub fn close(&mut self, name: &str) {
        self.disk.close(name);
    }

    pub fn sync_names(&mut self) -> Result<(), Fault> {
        self.disk.sync_names().map_err(Fault::io("fsync", "the directory"))
    }
}
