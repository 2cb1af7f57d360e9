//! Volumes: files of history that was fetched after a jump.
//!
//! A volume has the body and block records of a segment, and no prologue. Each block is right after
//! its bodies, so a volume needs no other file. Its blocks are in no order, and may overlap.

use super::extent::Volume;
use super::files::{FIRST_RECORD, FileId, RecordFiles};
use super::frontier::BlockEnd;
use super::record::Magic;
use super::segment::{self, BODY, Index, Place};
use crate::storage::disk::Disk;
use crate::storage::error::Fault;
use crate::types::{Level, Point, WholeBlock, encode};

pub const MAGIC: &Magic = b"FLVOLUME";

/// Adds `blocks` durably, and makes the file if `volume` has no bytes yet.
pub fn append(
    files: &mut RecordFiles<impl Disk>,
    volume: &mut Volume,
    blocks: &[WholeBlock],
) -> Result<(), Fault> {
    let name = segment::name(volume.number);
    let file = FileId(&name, volume.number);
    if volume.bytes == 0 {
        volume.bytes = files.publish(file, MAGIC, &[])?;
    }
    for (block, batches) in blocks {
        let mut places = Vec::new();
        for ((epoch, ..), batch) in block.bodies().zip(batches) {
            places.push(Place { segment: volume.number, offset: volume.bytes });
            let prefix = encode(&(block.configuration, epoch));
            volume.bytes = files.write(file, volume.bytes, BODY, [&prefix, batch.body()])?;
        }
        let (kind, payload) = segment::block_record(block, &places, Level::TWO);
        volume.bytes = files.write(file, volume.bytes, kind, [&payload, &[]])?;
        volume.blocks += 1;
    }
    files.sync(&name)
}

/// Where a volume's first block starts, and its blocks in ledger order, less any that the earlier
/// ones cover. It reads no body.
pub fn index(
    files: &mut RecordFiles<impl Disk>,
    number: u32,
    bytes: u64,
) -> Result<(Point, Index), Fault> {
    let name = segment::name(number);
    let (file, mut offset, mut found) = (FileId(&name, number), FIRST_RECORD, Vec::new());
    files.check_preamble(file, MAGIC)?;
    while offset < bytes {
        let header = files.read_header(file, offset)?;
        if header.kind != BODY {
            let block = segment::read_block(files, Place { segment: number, offset })?.block;
            found.push((block.span().from, BlockEnd::of(&block), offset));
        }
        offset += header.record_bytes();
    }
    found.sort_by_key(|(from, ..)| *from);
    let start = found.first().map_or(Point::default(), |(from, ..)| *from);
    let mut index: Index = found.into_iter().map(|(_, end, offset)| (end, offset)).collect();
    index.dedup_by(|later, earlier| later.0.point() <= earlier.0.point());
    Ok((start, index))
}
