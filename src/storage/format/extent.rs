//! The `extent` file: which parts of the ledger a directory holds, once that is not all of it.

use borsh::{BorshDeserialize, BorshSerialize};

use super::files::RecordFiles;
use super::identity;
use super::record::Magic;
use super::segment::FIRST_VOLUME;
use crate::storage::disk::Disk;
use crate::storage::error::Fault;
use crate::types::{Block, Level, Point, Span};

pub const FILE: &str = "extent";
const MAGIC: &Magic = b"FLEXTENT";

/// A part of the ledger that lies between two consecutive segments, and is in neither.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Jump {
    /// The segment that starts at `over.to`.
    pub segment: u32,
    pub over: Span,
}

/// A file of history that was fetched after a jump.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Volume {
    pub number: u32,
    pub span: Span,
    /// Anything beyond this length is left from a crash.
    pub bytes: u64,
    pub blocks: u32,
}

/// Replacing this file is the one step that makes a pruning or a piece of history count: what it
/// names is durable before, and what it no longer names goes afterwards.
///
/// The default, which is that of a directory without the file, holds the whole ledger.
#[derive(Clone, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Extent {
    pub first_segment: u32,
    /// What lies before this has been pruned, and is not fetched again.
    pub floor: Point,
    /// In ledger order.
    pub jumps: Vec<Jump>,
    /// In ledger order.
    pub volumes: Vec<Volume>,
    /// How many volumes have been begun, so that no number is used twice.
    pub volumes_begun: u32,
    /// The length of the `closings` file.
    pub closings_bytes: u64,
    /// Of the last jump's checkpoint. It proves the ledger's length until a block follows.
    pub proof: Option<Block>,
}

impl Extent {
    pub fn load(files: &mut RecordFiles<impl Disk>) -> Result<Extent, Fault> {
        match files.load(FILE, MAGIC) {
            Err(Fault::Missing(_)) => Ok(Extent::default()),
            loaded => loaded,
        }
    }

    /// Release 0.1 would take what is left out for damage, so it is barred first.
    pub fn save(&self, files: &mut RecordFiles<impl Disk>) -> Result<(), Fault> {
        identity::mark(files, Level::TWO)?;
        files.save(FILE, MAGIC, self)
    }

    /// What was jumped over and has been neither fetched nor pruned since, in ledger order.
    pub fn holes(&self) -> Vec<Span> {
        let hole = |jump: &Jump| {
            let Span { from, mut to } = jump.over;
            let from = from.max(self.floor);
            // History is fetched backwards, so the volumes reach down from the jump's end.
            let above = self.volumes.partition_point(|volume| volume.span.from < to);
            for volume in self.volumes[..above].iter().rev() {
                if volume.span.to < to || to <= from {
                    break;
                }
                to = volume.span.from;
            }
            (from < to).then_some(Span { from, to })
        };
        self.jumps.iter().filter_map(hole).collect()
    }

    /// Where the unbroken ledger begins that leads to the tip.
    pub fn horizon(&self) -> Point {
        self.holes().last().map_or(self.floor, |hole| hole.to)
    }

    /// Whether the segment or volume with this number is part of the ledger, or will be.
    pub fn lists(&self, number: u32) -> bool {
        (self.first_segment..FIRST_VOLUME).contains(&number)
            || self.volumes.iter().any(|volume| volume.number == number)
    }

    /// The segment whose jump the volume with this number begins in.
    pub fn segment_after(&self, number: u32) -> u32 {
        let volume = self.volumes.iter().find(|volume| volume.number == number);
        let jump = volume.and_then(|it| self.jumps.iter().find(|jump| jump.over.to > it.span.from));
        jump.map_or(0, |jump| jump.segment)
    }

    pub fn proof_at(&self, point: Point) -> Option<&Block> {
        self.proof.as_ref().filter(|proof| proof.span().to == point)
    }
}
