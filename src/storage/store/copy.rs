//! Copies of a ledger: backups, and archives of what was pruned.
//!
//! A copy has the segments, volumes and closings of one data directory, byte for byte, and that
//! directory's identity, without which they cannot be read. It has no hard state, so no replica can
//! start from it and contradict what the original has signed since.

use std::collections::BTreeMap;

use borsh::{BorshDeserialize, BorshSerialize};

use super::scrub::Scrub;
use crate::storage::disk::Disk;
use crate::storage::error::Fault;
use crate::storage::format::extent::Extent;
use crate::storage::format::files::FIRST_RECORD;
use crate::storage::format::segment::{self, FIRST_VOLUME};
use crate::storage::format::{
    DiskIdentity, FileId, Flaw, Magic, RecordFiles, closings, identity, volume,
};
use crate::types::Level;

pub const FILE: &str = "contents";
const MAGIC: &Magic = b"FLCONTNT";
/// So much of the end of what was copied earlier is compared with the original.
const COMPARED_BYTES: u64 = 4096;

/// What counts of a copy's files. It is replaced last, so an interrupted copying adds nothing.
#[derive(Clone, Debug, Default, BorshSerialize, BorshDeserialize)]
pub struct Contents {
    /// The length of each segment and volume, by its number.
    pub files: BTreeMap<u32, u64>,
    pub closings_bytes: u64,
}

impl Contents {
    /// None unless the directory is a copy.
    pub fn load(files: &mut RecordFiles<impl Disk>) -> Result<Option<Contents>, Fault> {
        match files.load(FILE, MAGIC) {
            Err(Fault::Missing(_)) => Ok(None),
            loaded => loaded.map(Some),
        }
    }

    pub fn bytes(&self) -> u64 {
        self.files.values().sum::<u64>() + self.closings_bytes
    }

    pub fn last_segment(&self) -> Option<u32> {
        self.files.range(..FIRST_VOLUME).next_back().map(|(number, _)| *number)
    }
}

/// A copy that is being added to.
pub struct LedgerCopy<D> {
    files: RecordFiles<D>,
    pub contents: Contents,
}

impl<D: Disk> LedgerCopy<D> {
    /// Opens the copy of the directory that has `original` as its identity. A disk without an
    /// identity becomes an empty one.
    pub fn open(disk: D, original: &DiskIdentity) -> Result<LedgerCopy<D>, Fault> {
        let mut files = RecordFiles::new(disk);
        match DiskIdentity::load(&mut files) {
            Ok(found) if (&found.owner, found.salt) == (&original.owner, original.salt) => {}
            Ok(_) => return Err(Fault::NotItsCopy("is of another data directory")),
            Err(Fault::Wiped) => {
                if files.list()?.iter().any(|name| segment::file_number(name).is_some()) {
                    return Err(Fault::Irreplaceable(identity::FILE));
                }
                files.salt = original.salt;
                files.save(FILE, MAGIC, &Contents::default())?;
                original.save(&mut files)?;
            }
            Err(fault) => return Err(fault),
        }
        let contents = Contents::load(&mut files)?;
        let contents = contents.ok_or(Fault::NotItsCopy("is a data directory itself"))?;
        identity::mark(&mut files, Level::TWO)?;
        Ok(LedgerCopy { files, contents })
    }

    /// Adds all that `original` has synced, and returns how many bytes that took. Its replica may
    /// be running: whatever is read here is never written again.
    pub fn update(&mut self, original: impl Disk) -> Result<u64, Fault> {
        let Scrub { mut files, watermark, contents, .. } = Scrub::open(original)?;
        if contents.is_some() {
            return Err(Fault::Copy);
        }
        if self.contents.last_segment() > Some(watermark.segment) {
            return Err(Fault::NotItsCopy("is ahead of the original, which was cut back"));
        }
        let (extent, before) = (Extent::load(&mut files)?, self.files.bytes_written);
        let volumes = extent.volumes.iter().map(|volume| (volume.number, Some(volume.bytes)));
        // A watermark of nothing is that of a directory which has never been opened.
        let segments = (extent.first_segment..=watermark.segment).map(|number| {
            (number, Some(watermark.end).filter(|end| number == watermark.segment && *end > 0))
        });
        for (number, length) in volumes.chain(segments) {
            match self.add(&mut files, number, length) {
                Err(Fault::Missing(_)) if !Extent::load(&mut files)?.lists(number) => {}
                added => added?,
            }
        }
        self.finish(&mut files)?;
        Ok(self.files.bytes_written - before)
    }

    /// Adds a file that the original has pruned. `link` may put the file here by a cheaper way.
    pub fn add_pruned(
        &mut self,
        original: impl Disk,
        number: u32,
        link: impl FnOnce(&str) -> bool,
    ) -> Result<(), Fault> {
        let (mut files, name) = (RecordFiles::new(original), segment::name(number));
        files.salt = self.files.salt;
        if !self.contents.files.contains_key(&number) && link(&name) {
            self.contents.files.insert(number, files.length(&name)?);
            self.files.sync_names()?;
        } else {
            self.add(&mut files, number, None)?;
        }
        self.finish(&mut files)
    }

    fn add(
        &mut self,
        original: &mut RecordFiles<impl Disk>,
        number: u32,
        length: Option<u64>,
    ) -> Result<(), Fault> {
        let name = segment::name(number);
        let length = length.map_or_else(|| original.length(&name), Ok)?;
        let magic = if number < FIRST_VOLUME { segment::MAGIC } else { volume::MAGIC };
        let held = self.contents.files.get(&number).copied().unwrap_or(0);
        self.extend(original, FileId(&name, number), magic, held, length)?;
        self.contents.files.insert(number, length);
        Ok(())
    }

    /// The closings come last, so that they reach every configuration that the files begin in.
    fn finish(&mut self, original: &mut RecordFiles<impl Disk>) -> Result<(), Fault> {
        let (held, length) = (self.contents.closings_bytes, Extent::load(original)?.closings_bytes);
        self.extend(original, FileId(closings::FILE, 0), closings::MAGIC, held, length)?;
        self.contents.closings_bytes = length;
        self.files.save(FILE, MAGIC, &self.contents)
    }

    /// Copies the records from `held` up to `length`, each only if its checksums match.
    fn extend(
        &mut self,
        original: &mut RecordFiles<impl Disk>,
        file: FileId,
        magic: &Magic,
        held: u64,
        length: u64,
    ) -> Result<(), Fault> {
        let compared = held.min(COMPARED_BYTES);
        let (from, count) = (held - compared, compared as usize);
        if held > 0 {
            let theirs = original.bytes(file.0, from, count)?;
            if length < held || self.files.bytes(file.0, from, count).ok() != Some(theirs) {
                return Err(Fault::NotItsCopy("differs from the original, by damage or a repair"));
            }
        }
        if held == length {
            return Ok(());
        }
        original.check_preamble(file, magic)?;
        let mut at = if held == 0 { self.files.publish(file, magic, &[])? } else { held };
        while at < length {
            let (header, payload) = original.read(file, at)?;
            at = self.files.write(file, at, header.kind, [&payload, &[]])?;
        }
        if at != length.max(FIRST_RECORD) {
            return Err(file.flawed(length)(Flaw::CutShort));
        }
        self.files.sync(file.0)
    }
}
