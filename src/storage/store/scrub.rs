//! Reading a whole data directory or a copy back, changing nothing and trusting no index.

use std::collections::{BTreeSet, VecDeque};

use bytes::Bytes;

use super::active::{ActiveSegment, Replayed};
use super::copy::Contents;
use super::recovery::{check_no_repair, last_segment};
use crate::storage::disk::Disk;
use crate::storage::error::{Fault, if_intact};
use crate::storage::format::closings::{self, Closings};
use crate::storage::format::extent::Extent;
use crate::storage::format::hard_state::{SLOTS, load_slots};
use crate::storage::format::segment::{
    self, Body, FIRST_VOLUME, Head, Index, LedgerState, Place, StoredBlock,
};
use crate::storage::format::{
    DiskIdentity, FileId, Flaw, HardStateRecord, RecordFiles, Violation, Watermark, volume,
};
use crate::types::{Block, Epoch, Invalid, Point, SignedConfiguration};

/// What a scrub meets, in ledger order. Each block is followed by its bodies.
pub enum Item<'a> {
    /// Comes ahead of all blocks, since the one that led to it may not be held.
    Configuration(&'a SignedConfiguration),
    /// The directory does not hold the ledger up to this point, from the last block on.
    Gap(Point),
    /// It may overlap the one before.
    Block(&'a Block),
    Body(Epoch, Bytes),
}

/// Sees each item with the number of bytes read so far, and may reject it.
pub type Visitor<'a> = &'a mut dyn FnMut(Item, u64) -> Result<(), Invalid>;

/// One pass over a data directory, which checks every checksum and that each segment follows from
/// the one before. Signatures are left to the [`Visitor`].
///
/// It may run beside the replica, and then covers what was written when it reached each file.
pub struct Scrub<D> {
    pub(super) files: RecordFiles<D>,
    pub identity: DiskIdentity,
    pub watermark: Watermark,
    /// Whether the watermark's own file is intact. If not, more may be synced than it says.
    pub(super) has_watermark_file: bool,
    /// Only a copy has them.
    pub(super) contents: Option<Contents>,
    /// The segment being read, and so after a fault the first one that is not intact.
    pub(super) segment: u32,
    /// As it was when the pass began.
    pub(super) extent: Extent,
    segments: BTreeSet<u32>,
    /// The end of the last block that was shown.
    reached: Point,
    /// The size of the files that have been read.
    done: u64,
}

impl<D: Disk> Scrub<D> {
    pub fn open(disk: D) -> Result<Scrub<D>, Fault> {
        let mut files = RecordFiles::new(disk);
        let identity = DiskIdentity::load(&mut files)?;
        let saved = if_intact(Watermark::load(&mut files))?;
        let logged = load_slots(&mut files)?.into_iter().flatten().map(|it| it.watermark);
        Ok(Scrub {
            watermark: logged.chain(saved).max().unwrap_or_default(),
            has_watermark_file: saved.is_some(),
            contents: Contents::load(&mut files)?,
            files,
            identity,
            segment: 0,
            extent: Extent::default(),
            segments: BTreeSet::new(),
            reached: Point::default(),
            done: 0,
        })
    }

    /// The size of all segments and volumes.
    pub fn bytes(&mut self) -> Result<u64, Fault> {
        let names = self.files.list()?;
        let held = names.iter().filter(|name| segment::file_number(name).is_some());
        held.map(|name| Ok(if_intact(self.files.length(name))?.unwrap_or(0))).sum()
    }

    /// Whether `fault` is only that the running replica has pruned a file ahead of this pass.
    pub fn was_overtaken(&mut self, fault: &Fault) -> bool {
        let Fault::Missing(name) = fault else { return false };
        let (number, now) = (segment::file_number(name), Extent::load(&mut self.files));
        number.zip(now.ok()).is_some_and(|(it, now)| self.extent.lists(it) && !now.lists(it))
    }

    /// Checks the files that are overwritten in place, so beside a replica it can fail by chance.
    pub fn check_hard_state(&mut self) -> Result<(), Fault> {
        if self.contents.is_some() {
            return Ok(());
        }
        check_no_repair(&mut self.files)?;
        Watermark::load(&mut self.files)?;
        SLOTS.iter().try_for_each(|slot| HardStateRecord::load(&mut self.files, slot).map(drop))
    }

    /// Checks every record of the ledger. Returns the size of a tail that was never synced and is
    /// torn, as a power cut or a killed or running replica leaves it.
    pub fn check_segments(&mut self, visit: Visitor) -> Result<u64, Fault> {
        let mut volumes = self.take_stock(visit)?;
        let (mut before, mut torn) = (None::<ActiveSegment>, 0);
        for number in self.segments.clone() {
            self.segment = number;
            let active = self.begin(before.filter(|it| it.end.segment + 1 == number))?;
            let start = active.ledger.frontier.point();
            for volume in volumes.drain(..volumes.partition_point(|volume| volume.start < start)) {
                self.check_volume(volume, visit)?;
            }
            let (active, unread) = self.check_segment(active, visit)?;
            (before, torn) = (Some(active), unread);
        }
        volumes.into_iter().try_for_each(|volume| self.check_volume(volume, visit))?;
        if self.contents.is_none() {
            let first = Extent::load(&mut self.files)?.first_segment;
            last_segment(&mut self.files, first, self.watermark)?;
        }
        Ok(torn)
    }

    /// Finds what there is to read, and shows the configurations. Returns the volumes in order.
    fn take_stock(&mut self, visit: Visitor) -> Result<VecDeque<IndexedVolume>, Fault> {
        let (closings_bytes, volumes): (_, Vec<_>) = match &self.contents {
            Some(Contents { files, closings_bytes }) => {
                self.segments = files.range(..FIRST_VOLUME).map(|(number, _)| *number).collect();
                (*closings_bytes, files.range(FIRST_VOLUME..).map(|it| (*it.0, *it.1)).collect())
            }
            None => {
                // Listed first, so that the extent knows of every jump between the segments.
                let listed = segment::list(&mut self.files)?.last().copied().unwrap_or(0);
                self.extent = Extent::load(&mut self.files)?;
                let Extent { first_segment, closings_bytes, ref volumes, .. } = self.extent;
                let last = listed.max(self.watermark.segment).max(first_segment);
                self.segments =
                    (first_segment..=last.min(FIRST_VOLUME - 1)).take(1 << 22).collect();
                (closings_bytes, volumes.iter().map(|it| (it.number, it.bytes)).collect())
            }
        };
        for signed in Closings::open(&mut self.files, closings_bytes)?.1.values() {
            let flawed = FileId(closings::FILE, 0).flawed(0);
            visit(Item::Configuration(signed), 0).map_err(|invalid| flawed(invalid.into()))?;
        }
        let mut indexed = Vec::new();
        for (number, bytes) in volumes {
            self.segment = self.extent.segment_after(number);
            let (start, _) = volume::index(&mut self.files, number, bytes)?;
            indexed.push(IndexedVolume { number, bytes, start });
        }
        indexed.sort_by_key(|volume| volume.start);
        Ok(indexed.into())
    }

    fn check_volume(&mut self, volume: IndexedVolume, visit: Visitor) -> Result<(), Fault> {
        for (_, offset) in volume::index(&mut self.files, volume.number, volume.bytes)?.1 {
            let at = Place { segment: volume.number, offset };
            let stored = segment::read_block(&mut self.files, at)?;
            self.show(at, stored, self.done, visit)?;
        }
        self.done += volume.bytes;
        Ok(())
    }

    /// Also returns how many bytes at the segment's end were torn.
    fn check_segment(
        &mut self,
        mut active: ActiveSegment,
        visit: Visitor,
    ) -> Result<(ActiveSegment, u64), Fault> {
        let is_last = self.segments.last() == Some(&self.segment);
        let (length, due) = match self.contents.as_ref().map(|it| it.files[&self.segment]) {
            Some(length) => (length, length),
            None => {
                let length = self.files.length(&segment::name(self.segment))?;
                (length, if is_last { 0 } else { self.length_due(length)? })
            }
        };
        // Only the last segment can have unsynced records.
        let tail = (self.has_watermark_file && is_last).then_some(self.watermark);
        while let Some(record) = active.replay(&mut self.files, length, tail)? {
            let Replayed::Block(at, stored) = record else { continue };
            // The first blocks after a pruned segment may have had their bodies in it.
            if stored.bodies.iter().all(|body| self.segments.contains(&body.segment)) {
                self.show(at, stored, self.done + active.end.offset, visit)?;
            }
        }
        let end = active.end;
        let lacks_synced = self.watermark.segment == end.segment && end.is_below(self.watermark);
        if lacks_synced || end.offset < due {
            return Err(end.flawed(Flaw::CutShort));
        }
        self.done += length;
        Ok((active, length.saturating_sub(end.offset)))
    }

    fn show(
        &mut self,
        at: Place,
        stored: StoredBlock,
        progress: u64,
        visit: Visitor,
    ) -> Result<(), Fault> {
        let span = stored.block.span();
        if span.to <= self.reached.max(self.extent.floor) {
            return Ok(());
        }
        if span.from > std::mem::replace(&mut self.reached, span.to) {
            visit(Item::Gap(span.from), progress).map_err(|it| at.flawed(it))?;
        }
        visit(Item::Block(&stored.block), progress).map_err(|it| at.flawed(it))?;
        for at in stored.bodies {
            let Body { epoch, bytes, .. } = segment::read_body(&mut self.files, at)?;
            visit(Item::Body(epoch, bytes), progress).map_err(|it| at.flawed(it))?;
        }
        Ok(())
    }

    /// How long a full segment must be. If the next head is damaged, that is reported in its turn.
    fn length_due(&mut self, length: u64) -> Result<u64, Fault> {
        let next = if_intact(segment::read_head(&mut self.files, self.segment + 1))?;
        Ok(next.map_or(0, |head| head.previous_bytes).max(length))
    }

    /// Checks that a segment's prologue sums up the segment before it, if that is held.
    fn begin(&mut self, before: Option<ActiveSegment>) -> Result<ActiveSegment, Fault> {
        let (prologue, end) = segment::read_prologue(&mut self.files, self.segment)?;
        let found = (prologue.head, &prologue.index, &prologue.ledger);
        let agrees = match before {
            Some(mut before) => {
                let may_jump = self.contents.is_some()
                    || self.extent.jumps.iter().any(|jump| jump.segment == self.segment);
                let is_ahead = prologue.head.start() > before.ledger.frontier.point();
                if let Some(landing) = prologue.head.previous.filter(|_| may_jump && is_ahead) {
                    before.ledger.jump(landing);
                }
                found == (before.head_of_next(), &before.index, &before.ledger)
            }
            None if self.segment > 0 => true,
            None => found == (Head::default(), &Index::new(), &LedgerState::default()),
        };
        if !agrees {
            let violation = Violation("the segment does not carry on from the one before it");
            return Err(Place::first(self.segment).flawed(violation));
        }
        Ok(ActiveSegment::new(prologue.ledger, end))
    }
}

struct IndexedVolume {
    number: u32,
    bytes: u64,
    start: Point,
}
