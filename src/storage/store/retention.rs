//! Changing which parts of the ledger a store holds: pruning, jumping, and filling in history.

use super::on_disk::Store;
use crate::storage::disk::Disk;
use crate::storage::error::Fault;
use crate::storage::format::extent::{Jump, Volume};
use crate::storage::format::segment::{self, FIRST_VOLUME};
use crate::storage::format::{BlockEnd, Violation, volume};
use crate::types::store::Response;
use crate::types::{Block, Checkpoint, Point, Span, WholeBlock};

/// A volume that has this much is not added to.
const VOLUME_BYTES: u64 = 24 << 20;
const VOLUME_BLOCKS: u32 = 4096;

impl<D: Disk> Store<D> {
    /// Where the unbroken ledger begins that leads to the tip.
    pub fn horizon(&self) -> Point {
        self.extent.horizon()
    }

    pub fn first_segment(&self) -> u32 {
        self.extent.first_segment
    }

    /// What the replica must be told of its holes: after a start, and after they may have changed.
    pub fn poll_holes(&mut self) -> Option<Response> {
        let is_news = !std::mem::replace(&mut self.transient.has_told_holes, true);
        is_news.then(|| Response::Holes {
            spans: self.extent.holes(),
            closings: self.missing_closings(),
        })
    }

    /// Only a jump leaves any out, and those are before the ones that the segments list.
    fn missing_closings(&self) -> Vec<u64> {
        let listed = self.active.ledger.numbered_closings().first().map(|(closed, _)| *closed);
        let end = listed.unwrap_or(self.active.ledger.frontier.configuration());
        (0..end).filter(|closed| !self.closings.has_block(*closed)).collect()
    }

    /// The segments and volumes that are no longer part of the ledger. The caller removes them. Any
    /// that it does not are named again after the next start.
    pub fn take_pruned(&mut self) -> Vec<u32> {
        std::mem::take(&mut self.transient.pruned)
    }

    /// The size of the segments and volumes that are kept.
    pub fn bytes(&mut self) -> Result<u64, Fault> {
        let full = match self.transient.full_bytes {
            Some(bytes) => bytes,
            None => (self.extent.first_segment..self.active.end.segment)
                .map(|number| self.files.length(&segment::name(number)))
                .sum::<Result<_, _>>()?,
        };
        self.transient.full_bytes = Some(full);
        let volumes: u64 = self.extent.volumes.iter().map(|volume| volume.bytes).sum();
        Ok(full + volumes + self.extent.closings_bytes + self.active.end.offset)
    }

    /// Drops the oldest file for as long as the store is over `limit`, or that file `is_old`.
    pub fn prune(
        &mut self,
        limit: Option<u64>,
        is_old: impl Fn(&str) -> bool,
    ) -> Result<(), Fault> {
        self.unless_failed(|store| {
            let mut pruned = Vec::new();
            loop {
                let number = store.oldest_file()?;
                let is_over = limit.map(|limit| Ok::<_, Fault>(store.bytes()? > limit));
                let is_due = is_over.transpose()? == Some(true) || is_old(&segment::name(number));
                if !is_due || !store.let_go(number)? {
                    break;
                }
                pruned.push(number);
            }
            if !pruned.is_empty() {
                store.save_extent()?;
                pruned.iter().for_each(|number| store.files.close(&segment::name(*number)));
                store.transient.pruned.extend(pruned);
            }
            Ok(())
        })
    }

    fn oldest_file(&mut self) -> Result<u32, Fault> {
        let first = self.extent.first_segment;
        let Some(volume) = self.extent.volumes.first() else { return Ok(first) };
        let start = segment::read_head(&mut self.files, first)?.start();
        Ok(if volume.span.from < start { volume.number } else { first })
    }

    /// Takes the oldest file out of the extent, unless something in it is still needed.
    fn let_go(&mut self, number: u32) -> Result<bool, Fault> {
        let name = segment::name(number);
        let floor = if number >= FIRST_VOLUME {
            let Volume { span, bytes, .. } = self.extent.volumes.remove(0);
            // Once the extent has forgotten it, only its length says where it ends.
            if self.files.length(&name)? > bytes {
                self.files.truncate(&name, bytes)?;
                self.files.sync(&name)?;
            }
            span.to
        } else {
            let Some(floor) = self.floor_without(number)? else { return Ok(false) };
            self.file_closings()?;
            let length = self.files.length(&name)?;
            self.transient.full_bytes = self.transient.full_bytes.map(|it| it - length.min(it));
            self.extent.first_segment += 1;
            floor
        };
        let (first, floor) = (self.extent.first_segment, floor.max(self.extent.floor));
        self.extent.floor = floor;
        self.extent.jumps.retain(|jump| jump.segment > first || jump.over.to > floor);
        Ok(true)
    }

    /// Where the blocks begin that need nothing of the first segment. Those of the next segment may
    /// have bodies in it.
    ///
    /// None if that would take a pending body, a block of the active segment, or the last proof of
    /// the ledger's length. A start reads the first two, and the master may ask for them.
    fn floor_without(&mut self, first: u32) -> Result<Option<Point>, Fault> {
        if first >= self.active.end.segment {
            return Ok(None);
        }
        let (next, _) = segment::read_prologue(&mut self.files, first + 1)?;
        let jump = self.extent.jumps.iter().find(|jump| jump.segment == first + 1);
        let mut floor = jump.map_or(next.head.start(), |jump| jump.over.from);
        if let Some(epoch) = next.ledger.frontier.last_pending_epoch() {
            if self.active.previous.is_none_or(|previous| previous.end.next <= epoch) {
                return Ok(None);
            }
            floor = floor.max(self.reader().point_after(epoch)?);
        }
        let end = self.active.ledger.frontier.point();
        let keeps_proof = floor < end || self.extent.proof_at(end).is_some();
        Ok(keeps_proof.then_some(floor))
    }

    /// Copies the segments' closing blocks to where they outlive pruning.
    fn file_closings(&mut self) -> Result<(), Fault> {
        for (closed, at) in self.active.ledger.numbered_closings() {
            if !self.closings.has_block(closed) {
                let block = segment::read_block(&mut self.files, at)?.block;
                self.closings.add_block(&mut self.files, &block)?;
            }
        }
        Ok(())
    }

    fn save_extent(&mut self) -> Result<(), Fault> {
        self.transient.has_told_holes = false;
        self.extent.closings_bytes = self.closings.sync(&mut self.files)?;
        self.extent.save(&mut self.files)
    }

    /// Starts the next segment at `checkpoint`. The jump counts once that segment exists.
    pub(super) fn jump(&mut self, checkpoint: Checkpoint, state: Vec<u8>) -> Result<(), Fault> {
        let Checkpoint { configurations, proof } = checkpoint;
        let landing = BlockEnd::of(&proof);
        let over = Span { from: self.active.ledger.frontier.point(), to: landing.point() };
        let reached = over.from.configuration + configurations.len() as u64;
        if over.to <= over.from || reached != over.to.configuration {
            return Err(Violation("a checkpoint does not lead on from the ledger").into());
        }
        // The extent must not name blocks that a crash could still take.
        self.flush()?;
        self.file_closings()?;
        for signed in &configurations {
            self.closings.add_configuration(&mut self.files, signed)?;
        }
        self.extent.jumps.push(Jump { segment: self.next_segment()?, over });
        self.extent.proof = Some(proof);
        self.save_extent()?;
        self.active.ledger.jump(landing);
        self.configurations.extend(configurations);
        self.transient.tail = None;
        self.roll(state)
    }

    /// Stores the top of a hole. What has been pruned past since it was asked for is ignored.
    pub(super) fn fill(&mut self, span: Span, blocks: &[WholeBlock]) -> Result<(), Fault> {
        self.transient.has_told_holes = false;
        let holes = self.extent.holes();
        let Some(hole) = holes.iter().find(|hole| hole.to == span.to) else { return Ok(()) };
        let span = Span { from: span.from.max(hole.from), to: span.to };
        let volumes = &mut self.extent.volumes;
        let at = volumes.partition_point(|volume| volume.span.from < span.to);
        let has_room = volumes.get(at).is_some_and(|it| {
            it.span.from == span.to && it.bytes < VOLUME_BYTES && it.blocks < VOLUME_BLOCKS
        });
        if !has_room {
            let number = FIRST_VOLUME.checked_add(self.extent.volumes_begun);
            let number = number.ok_or(Violation("too many volumes"))?;
            self.extent.volumes_begun += 1;
            volumes.insert(at, Volume { number, span, bytes: 0, blocks: 0 });
        }
        volumes[at].span.from = span.from;
        volume::append(&mut self.files, &mut volumes[at], blocks)?;
        self.keep_closings(blocks.iter().map(|(block, _)| block))
    }

    /// Keeps for good those of `blocks` that close a configuration.
    pub(super) fn keep_closings<'a>(
        &mut self,
        mut blocks: impl Iterator<Item = &'a Block>,
    ) -> Result<(), Fault> {
        blocks.try_for_each(|block| self.closings.add_block(&mut self.files, block))?;
        self.save_extent()
    }

    /// Brings the extent in line with the segments after a crash or a repair, and finds what was
    /// pruned but is still there.
    pub(super) fn tidy(&mut self) -> Result<(), Fault> {
        let (last, end) = (self.active.end.segment, self.active.ledger.frontier.point());
        if self.extent.jumps.last().is_some_and(|jump| jump.segment > last) {
            self.extent.jumps.retain(|jump| jump.segment <= last);
            let kept = self.extent.volumes.partition_point(|volume| volume.span.to <= end);
            let names = self.extent.volumes.drain(kept..).map(|it| segment::name(it.number));
            super::repair::set_aside(&mut self.files, names.collect())?;
            self.save_extent()?;
        }
        let extent = &self.extent;
        let listed: std::collections::BTreeSet<_> =
            extent.volumes.iter().map(|volume| volume.number).collect();
        let is_pruned = |number: &u32| match number.checked_sub(FIRST_VOLUME) {
            Some(index) => index < extent.volumes_begun && !listed.contains(number),
            None => *number < extent.first_segment,
        };
        let names = self.files.list()?;
        let numbers = names.iter().filter_map(|name| segment::file_number(name));
        self.transient.pruned = numbers.filter(is_pruned).collect();
        self.transient.pruned.sort_unstable();
        self.transient.has_told_holes =
            self.extent.holes().is_empty() && self.missing_closings().is_empty();
        Ok(())
    }
}
