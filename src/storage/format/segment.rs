//! The append-only files that hold the ledger.
//!
//! A segment starts with a prologue: a head, the index of the segment before it, and a checkpoint.
//! So a start reads only the last segment, and a reader finds any block by a binary search over
//! heads.

use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;

use super::files::{FIRST_RECORD, FileId, RecordFiles};
use super::frontier::{BlockEnd, Frontier};
use super::hard_state::{HardStateRecord, Watermark};
use super::record::{Flaw, HEADER_BYTES, Header, Magic, decode};
use crate::storage::disk::Disk;
use crate::storage::error::{Fault, if_intact};
use crate::types::{Batch, Block, Epoch, Invalid, Level, Point, encode};

pub const MAGIC: &Magic = b"FLSEGMNT";
const HEAD: u8 = 1;
const INDEX: u8 = 2;
const CHECKPOINT: u8 = 3;
pub const BODY: u8 = 4;
const BLOCK: u8 = 5;
pub const HARD_STATE: u8 = 6;
/// From level 2.
const COMPRESSED_BLOCK: u8 = 7;
/// Volumes are numbered from here, so that a `Place` can be in either kind of file.
pub const FIRST_VOLUME: u32 = 1 << 31;

/// The name of a segment or a volume.
pub fn name(number: u32) -> String {
    match number.checked_sub(FIRST_VOLUME) {
        Some(volume) => format!("{volume:08}.volume"),
        None => format!("{number:08}.segment"),
    }
}

/// The number of the segment or volume that has this name.
pub fn file_number(file: &str) -> Option<u32> {
    let (digits, kind) = file.split_once('.')?;
    let number = digits.parse::<u32>().ok()? | if kind == "volume" { FIRST_VOLUME } else { 0 };
    (name(number) == file).then_some(number)
}

/// The number of the segment that has this name.
pub fn number(file: &str) -> Option<u32> {
    file_number(file).filter(|number| *number < FIRST_VOLUME)
}

/// The numbers of the segments that exist, in order.
pub fn list(files: &mut RecordFiles<impl Disk>) -> Result<Vec<u32>, Fault> {
    let mut numbers: Vec<u32> = files.list()?.iter().filter_map(|file| number(file)).collect();
    numbers.sort_unstable();
    Ok(numbers)
}

/// Where a record starts.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize,
)]
pub struct Place {
    pub segment: u32,
    pub offset: u64,
}

impl Place {
    pub fn first(segment: u32) -> Place {
        Place { segment, offset: FIRST_RECORD }
    }

    /// Blames the record that starts here.
    pub fn flawed(self, flaw: impl Into<Flaw>) -> Fault {
        FileId(&name(self.segment), self.segment).flawed(self.offset)(flaw.into())
    }

    /// Whether `watermark` says that the record here was synced.
    pub fn is_below(self, watermark: Watermark) -> bool {
        self < Place { segment: watermark.segment, offset: watermark.end }
    }
}

/// A segment's first record, which is small enough to read at each step of a binary search.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Head {
    /// The length of the segment before.
    pub previous_bytes: u64,
    /// The last block of all earlier segments.
    pub previous: Option<BlockEnd>,
}

impl Head {
    pub fn start(&self) -> Point {
        self.previous.map_or(Point::default(), |previous| previous.point())
    }
}

/// A segment's blocks, each with its offset.
pub type Index = Vec<(BlockEnd, u64)>;

/// All that storage must know of the records so far in order to go on without reading them.
#[derive(Clone, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct LedgerState {
    pub frontier: Frontier<Place>,
    /// Every block that closed a configuration, since the last jump.
    pub closings: Vec<Place>,
}

impl LedgerState {
    pub fn jump(&mut self, landing: BlockEnd) {
        self.frontier.pass(landing);
        self.closings.clear();
    }

    /// Each closing block with the configuration that it closes.
    pub fn numbered_closings(&self) -> Vec<(u64, Place)> {
        let first = self.frontier.configuration().saturating_sub(self.closings.len() as u64);
        (first..).zip(self.closings.iter().copied()).collect()
    }
}

/// The first three records of a segment.
#[derive(Debug, Default)]
pub struct Prologue {
    pub head: Head,
    pub index: Index,
    pub ledger: LedgerState,
    pub checkpoint: Option<Vec<u8>>,
}

/// A batch's bytes, stored before it is known whether they will commit.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct Body {
    pub configuration: u64,
    pub epoch: Epoch,
    pub bytes: Bytes,
}

#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct StoredBlock {
    pub block: Block,
    /// One for each of `block.bodies()`.
    pub bodies: Vec<Place>,
}

/// A record after the prologue.
pub enum Record {
    Body(Body),
    Block(StoredBlock),
    HardState(HardStateRecord),
}

impl Body {
    pub fn batch(&self) -> Result<Batch, Invalid> {
        Batch::parse(self.bytes.clone())
    }
}

/// The kind and payload of a block's record, in a directory of `level`.
///
/// A light load makes a block for each transaction, and half of that block is the same few tips and
/// digests over again.
pub fn block_record(block: &Block, bodies: &[Place], level: Level) -> (u8, Vec<u8>) {
    let plain = encode(&(block, bodies));
    match u16::try_from(plain.len()) {
        Ok(length) if level >= Level::TWO => {
            (COMPRESSED_BLOCK, [encode(&length), lz4_flex::block::compress(&plain)].concat())
        }
        _ => (BLOCK, plain),
    }
}

fn decompress(payload: &[u8]) -> Option<Vec<u8>> {
    let (length, compressed) = payload.split_first_chunk()?;
    let length = usize::from(u16::from_le_bytes(*length));
    lz4_flex::block::decompress(compressed, length).ok().filter(|plain| plain.len() == length)
}

impl Record {
    fn decode(kind: u8, payload: Bytes) -> Result<Record, Flaw> {
        match kind {
            BODY => {
                let prefix = payload.get(..16).unwrap_or_default();
                let (configuration, epoch) = decode(prefix)?;
                Ok(Record::Body(Body { configuration, epoch, bytes: payload.slice(16..) }))
            }
            BLOCK => decode(&payload).map(Record::Block),
            COMPRESSED_BLOCK => {
                decode(&decompress(&payload).unwrap_or_default()).map(Record::Block)
            }
            HARD_STATE => decode(&payload).map(Record::HardState),
            _ => Err(Flaw::Misplaced),
        }
    }
}

/// Reads the record at `at`, and moves `at` past it if it is intact.
fn read_with<T>(
    files: &mut RecordFiles<impl Disk>,
    at: &mut Place,
    decode: impl FnOnce(u8, Bytes) -> Result<T, Flaw>,
) -> Result<T, Fault> {
    let (header, payload) = files.read(FileId(&name(at.segment), at.segment), at.offset)?;
    let value = decode(header.kind, payload).map_err(|flaw| at.flawed(flaw))?;
    at.offset += header.record_bytes();
    Ok(value)
}

fn read_kind<T>(files: &mut RecordFiles<impl Disk>, at: &mut Place, due: u8) -> Result<T, Fault>
where
    T: BorshDeserialize,
{
    read_with(files, at, |kind, it| if kind == due { decode(&it) } else { Err(Flaw::Misplaced) })
}

/// Moves `at` past the record if it is intact.
pub fn read_record(files: &mut RecordFiles<impl Disk>, at: &mut Place) -> Result<Record, Fault> {
    read_with(files, at, Record::decode)
}

pub fn read_body(files: &mut RecordFiles<impl Disk>, at: Place) -> Result<Body, Fault> {
    match read_record(files, &mut { at })? {
        Record::Body(body) => Ok(body),
        _ => Err(at.flawed(Flaw::Misplaced)),
    }
}

pub fn read_block(files: &mut RecordFiles<impl Disk>, at: Place) -> Result<StoredBlock, Fault> {
    match read_record(files, &mut { at })? {
        Record::Block(stored) => Ok(stored),
        _ => Err(at.flawed(Flaw::Misplaced)),
    }
}

pub fn read_head(files: &mut RecordFiles<impl Disk>, segment: u32) -> Result<Head, Fault> {
    read_kind(files, &mut Place::first(segment), HEAD)
}

/// The index of a full segment, which is in the prologue of the next one.
pub fn read_index(files: &mut RecordFiles<impl Disk>, segment: u32) -> Result<Index, Fault> {
    let at = &mut Place::first(segment.saturating_add(1));
    read_kind::<Head>(files, at, HEAD)?;
    read_kind(files, at, INDEX)
}

/// Also returns where the prologue ends.
pub fn read_prologue(
    files: &mut RecordFiles<impl Disk>,
    segment: u32,
) -> Result<(Prologue, Place), Fault> {
    files.check_preamble(FileId(&name(segment), segment), MAGIC)?;
    let mut at = Place::first(segment);
    let (head, index) = (read_kind(files, &mut at, HEAD)?, read_kind(files, &mut at, INDEX)?);
    let (ledger, checkpoint) = read_kind(files, &mut at, CHECKPOINT)?;
    Ok((Prologue { head, index, ledger, checkpoint }, at))
}

/// Makes a segment durably, and returns where its prologue ends.
pub fn create(
    files: &mut RecordFiles<impl Disk>,
    segment: u32,
    prologue: &Prologue,
) -> Result<Place, Fault> {
    let records = [
        (HEAD, encode(&prologue.head)),
        (INDEX, encode(&prologue.index)),
        (CHECKPOINT, encode(&(&prologue.ledger, &prologue.checkpoint))),
    ];
    let offset = files.publish(FileId(&name(segment), segment), MAGIC, &records)?;
    Ok(Place { segment, offset })
}

/// The first intact header after the start of the damaged record at `at`.
pub fn header_after(files: &mut RecordFiles<impl Disk>, at: Place) -> Result<Option<Place>, Fault> {
    const STRIDE: usize = 64 << 10;
    let name = name(at.segment);
    for from in (at.offset + 1..files.length(&name)?).step_by(STRIDE) {
        // An unreadable sector must not hide what follows it.
        let bytes = if_intact(files.bytes(&name, from, STRIDE + HEADER_BYTES - 1))?;
        let bytes = bytes.unwrap_or_default();
        let found = (from..).zip(bytes.windows(HEADER_BYTES)).find(|(offset, header)| {
            let seed = files.seed(FileId(&name, at.segment), *offset);
            (BODY..=COMPRESSED_BLOCK).contains(&header[0]) && Header::decode(header, seed).is_ok()
        });
        if let Some((offset, _)) = found {
            return Ok(Some(Place { offset, ..at }));
        }
    }
    Ok(None)
}
