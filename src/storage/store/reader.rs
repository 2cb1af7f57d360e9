//! Finding blocks and bodies in the segments and volumes.

use std::collections::BTreeSet;

use bytes::Bytes;

use super::active::ActiveSegment;
use super::query::{Reaches, Source};
use crate::storage::disk::Disk;
use crate::storage::error::Fault;
use crate::storage::format::closings::Closings;
use crate::storage::format::extent::{Extent, Volume};
use crate::storage::format::segment::{self, Head, Index, Place, StoredBlock};
use crate::storage::format::{BlockEnd, RecordFiles, Violation, volume};
use crate::types::wire::{Gap, Locator};
use crate::types::{Block, Epoch, Hash, Point, Position, SignedConfiguration, Span};

/// Syncs wait while a query is answered, so one that jumps about the ledger is cut off here.
const MAX_BYTES_READ_PER_QUERY: u64 = 32 << 20;
const MAX_REPORTED_FAULTS: usize = 64;

/// Readers go through the ledger in order, so the last of each thing is worth keeping.
#[derive(Default)]
pub struct Cache {
    /// A full segment's number, head and index.
    segment: Option<(u32, Head, Index)>,
    volume: Option<(Volume, Index)>,
    block: Option<(Place, StoredBlock)>,
    reported: BTreeSet<String>,
}

/// Borrows a store for one query, and bounds how much that query reads. Damage that it meets is
/// logged and reported to the reader, and does not stop the store.
pub struct SegmentReader<'a, D> {
    pub files: &'a mut RecordFiles<D>,
    pub active: &'a ActiveSegment,
    pub extent: &'a Extent,
    pub closings: &'a Closings,
    pub configurations: &'a [SignedConfiguration],
    pub cache: &'a mut Cache,
}

impl<D: Disk> SegmentReader<'_, D> {
    /// The first point past `epoch` that a block or a jump ends at. The ledger must have one.
    pub fn point_after(&mut self, epoch: Epoch) -> Result<Point, Fault> {
        let reaches = |block_end: &BlockEnd| block_end.end.next > epoch;
        if let Some(span) = self.outside_segments(&reaches) {
            return Ok(span.to);
        }
        let at = self.locate_in_segments(&reaches)?;
        Ok(segment::read_block(self.files, at)?.block.span().to)
    }

    /// What was pruned or jumped over, if the first block that `reaches` is in that.
    fn outside_segments(&self, reaches: Reaches) -> Option<Span> {
        let pruned = Span { from: Point::default(), to: self.extent.floor };
        let jumps = self.extent.jumps.iter().map(|jump| jump.over);
        [pruned].into_iter().chain(jumps).find(|span| contains(*span, reaches))
    }

    /// None if the block is not held.
    fn locate(&mut self, reaches: Reaches) -> Result<Option<Place>, Fault> {
        let Some(outside) = self.outside_segments(reaches) else {
            return self.locate_in_segments(reaches).map(Some);
        };
        let volumes = &self.extent.volumes;
        let found = volumes.get(volumes.partition_point(|it| !reaches(&BlockEnd::at(it.span.to))));
        let is_held = |it: &&Volume| outside.to > self.extent.floor && contains(it.span, reaches);
        let Some(&volume) = found.filter(is_held) else { return Ok(None) };
        let index = match self.cache.volume.take() {
            Some((cached, index)) if cached == volume => index,
            _ => volume::index(self.files, volume.number, volume.bytes)?.1,
        };
        let offset = search(&index, reaches, None);
        self.cache.volume = Some((volume, index));
        Ok(offset.map(|offset| Place { segment: volume.number, offset }))
    }

    fn locate_in_segments(&mut self, reaches: Reaches) -> Result<Place, Fault> {
        let last = self.active.end.segment;
        if let Some(offset) = search(&self.active.index, reaches, self.active.previous) {
            return Ok(Place { segment: last, offset });
        }
        if let Some((segment, head, index)) = &self.cache.segment
            && let Some(offset) = search(index, reaches, head.previous)
        {
            return Ok(Place { segment: *segment, offset });
        }
        let segment = self.full_segment_that(reaches)?;
        let head = segment::read_head(self.files, segment)?;
        let index = segment::read_index(self.files, segment)?;
        let offset = search(&index, reaches, head.previous);
        self.cache.segment = Some((segment, head, index));
        let unlisted = || Place::first(segment).flawed(Violation("an index lacks a block"));
        Ok(Place { segment, offset: offset.ok_or_else(unlisted)? })
    }

    /// The full segment that holds the first block which `reaches`, by a binary search over heads.
    fn full_segment_that(&mut self, reaches: Reaches) -> Result<u32, Fault> {
        let (mut low, mut high) = (self.extent.first_segment, self.active.end.segment);
        // Most readers want recent blocks.
        let mut probe = high.saturating_sub(1);
        while high - low > 1 {
            let is_past =
                segment::read_head(self.files, probe)?.previous.as_ref().is_some_and(reaches);
            *(if is_past { &mut high } else { &mut low }) = probe;
            probe = low.midpoint(high);
        }
        Ok(low)
    }

    fn stored(&mut self, reaches: Reaches) -> Result<Option<&StoredBlock>, Fault> {
        let Some(at) = self.locate(reaches)? else { return Ok(None) };
        let entry = match self.cache.block.take() {
            Some(entry) if entry.0 == at => entry,
            _ => (at, segment::read_block(self.files, at)?),
        };
        Ok(Some(&self.cache.block.insert(entry).1))
    }

    fn find_body(&mut self, epoch: Epoch, hash: Hash) -> Result<Result<Bytes, Gap>, Fault> {
        let mut at = self.active.ledger.frontier.get(epoch, hash).copied();
        let reaches = |block_end: &BlockEnd| block_end.end.next > epoch;
        if at.is_none() && self.last().as_ref().is_some_and(reaches) {
            let Some(stored) = self.stored(&reaches)? else { return Ok(Err(self.forgotten())) };
            let mut bodies = stored.block.bodies().zip(&stored.bodies);
            let found = bodies.find(|((its, _, digest), _)| *its == epoch && digest.body == hash);
            at = found.map(|(_, at)| *at);
        }
        let Some(at) = at else { return Ok(Err(Gap::Unknown)) };
        Ok(Ok(segment::read_body(self.files, at)?.bytes))
    }

    fn forgotten(&self) -> Gap {
        Gap::Forgotten { kept_from: self.horizon() }
    }

    /// Runs one look-up within the query's budget. Each fault is logged once.
    fn serve<T>(&mut self, find: impl FnOnce(&mut Self) -> Result<T, Fault>) -> Result<T, Gap> {
        if self.files.bytes_read > MAX_BYTES_READ_PER_QUERY {
            return Err(Gap::Unknown);
        }
        find(self).map_err(|fault| {
            let reported = &mut self.cache.reported;
            if reported.len() < MAX_REPORTED_FAULTS && reported.insert(fault.to_string()) {
                tracing::error!("cannot serve a reader: {fault}");
            }
            Gap::Damaged
        })
    }
}

/// Whether the first block that `reaches` is in `span`.
fn contains(span: Span, reaches: Reaches) -> bool {
    let is_past = |point: Point| point != Point::default() && reaches(&BlockEnd::at(point));
    is_past(span.to) && !is_past(span.from)
}

/// The offset of the first block that `reaches`, if that is in `index` and not before it.
fn search(index: &Index, reaches: Reaches, previous: Option<BlockEnd>) -> Option<u64> {
    let first = index.get(index.partition_point(|(block_end, _)| !reaches(block_end)));
    first.filter(|_| !previous.as_ref().is_some_and(reaches)).map(|(_, offset)| *offset)
}

impl<D: Disk> Source for SegmentReader<'_, D> {
    fn last(&self) -> Option<BlockEnd> {
        self.active.ledger.frontier.last
    }

    fn block(&mut self, reaches: Reaches) -> Result<Block, Gap> {
        let found = self.serve(|reader| Ok(reader.stored(reaches)?.map(|it| it.block.clone())))?;
        found.ok_or_else(|| self.forgotten())
    }

    fn spared(&mut self, from: Locator) -> Option<Block> {
        match from {
            Locator::Last => self.extent.proof_at(self.active.ledger.frontier.point()).cloned(),
            Locator::Epoch { configuration, epoch: Epoch(u64::MAX) } => {
                self.serve(|reader| reader.closings.block(reader.files, configuration)).ok()?
            }
            _ => None,
        }
    }

    fn horizon(&self) -> Position {
        self.extent.horizon().position
    }

    fn body(&mut self, epoch: Epoch, hash: Hash) -> Result<Bytes, Gap> {
        self.serve(|reader| reader.find_body(epoch, hash))?
    }

    fn configurations(&self, from: u64) -> Result<impl Iterator<Item = &SignedConfiguration>, Gap> {
        Ok(self.configurations.iter().skip(usize::try_from(from - 1).unwrap_or(usize::MAX)))
    }
}
