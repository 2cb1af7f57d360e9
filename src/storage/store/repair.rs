//! Getting a damaged directory to start again, without forgetting anything that was signed.
//!
//! The first damaged segment and all later ones are set aside. The latest hard state and the
//! pending bodies are kept, and the replica fetches the blocks in between from its peers. What is
//! kept goes into a journal before anything is changed, so a repair that is interrupted can be run
//! again.

use borsh::{BorshDeserialize, BorshSerialize};

use super::on_disk::Store;
use super::recovery::JOURNAL;
use super::scrub::{Scrub, Visitor};
use super::torn::is_torn;
use crate::storage::disk::Disk;
use crate::storage::error::{Fault, if_intact};
use crate::storage::format::closings;
use crate::storage::format::extent::{self, Extent};
use crate::storage::format::hard_state::{LOST, load_slots};
use crate::storage::format::segment::{self, Body, Place, Prologue, Record};
use crate::storage::format::{BlockEnd, Frontier, HardStateRecord, Magic, RecordFiles, Watermark};
use crate::types::{Hash, Position};

const MAGIC: &Magic = b"FLRESCUE";

#[derive(Debug, PartialEq, Eq)]
pub struct Repaired {
    /// What the segments that were set aside are called now.
    pub set_aside: Vec<String>,
    /// How many transactions the directory still holds.
    pub length: Position,
    pub pending_bodies: usize,
}

/// All that is needed to finish a repair.
#[derive(BorshSerialize, BorshDeserialize)]
struct Journal {
    intact_segments: u32,
    hard_state: HardStateRecord,
    bodies: Vec<Body>,
}

/// Returns the damage that was found and what was done about it, if there was any.
pub fn repair(disk: impl Disk, visit: Visitor) -> Result<Option<(Fault, Repaired)>, Fault> {
    let mut scrub = Scrub::open(disk)?;
    let small_files = scrub.check_hard_state();
    if let Err(Fault::RepairInterrupted) = small_files {
        let journal = if_intact(scrub.files.load(JOURNAL, MAGIC))?;
        let journal = journal.ok_or(Fault::Irreplaceable(JOURNAL))?;
        return Ok(Some((Fault::RepairInterrupted, rebuild(scrub.files, journal)?)));
    }
    let (damage, intact_segments) = match (scrub.check_segments(visit), small_files) {
        (Err(fault), _) | (_, Err(fault)) if !fault.is_damage() => return Err(fault),
        (Err(fault), _) => (fault, scrub.segment),
        (Ok(_), Err(fault)) => (fault, scrub.segment + 1),
        (Ok(_), Ok(())) => return Ok(None),
    };
    let intact_segments = if can_start(&mut scrub, intact_segments)? { intact_segments } else { 0 };
    let journal = rescue(&mut scrub, intact_segments)?;
    scrub.files.save(JOURNAL, MAGIC, &journal)?;
    Ok(Some((damage, rebuild(scrub.files, journal)?)))
}

/// Whether a start would find all that it reads, with only the segments before `end`. In a pruned
/// directory the first of them have blocks whose bodies are gone.
fn can_start(scrub: &mut Scrub<impl Disk>, end: u32) -> Result<bool, Fault> {
    let Extent { first_segment, floor, .. } = scrub.extent;
    Ok(end > first_segment && segment::read_head(&mut scrub.files, end - 1)?.start() >= floor)
}

fn rescue(scrub: &mut Scrub<impl Disk>, intact_segments: u32) -> Result<Journal, Fault> {
    let (files, watermark) = (&mut scrub.files, scrub.watermark);
    let logged: Vec<_> = load_slots(files)?.into_iter().flatten().collect();
    // Only the watermark can show that an unreadable slot did not hold the newest hard state.
    if logged.len() < 2 && !scrub.has_watermark_file {
        return Err(LOST);
    }
    let mut hard_state = logged.into_iter().max_by_key(|it| it.watermark).ok_or(LOST)?;
    let (mut frontier, starts) = latest_prologue(files)?;
    let newest = starts.last().map_or(0, |start| start.segment).max(watermark.segment);
    let mut newest_is_whole = false;
    for start in starts {
        let is_newest = start.segment == newest;
        let tail = (scrub.has_watermark_file && is_newest).then_some(watermark);
        let end = salvage(files, start, tail, &mut frontier, &mut hard_state)?;
        newest_is_whole = is_newest && end.is_some_and(|end| !end.is_below(watermark));
    }
    // Likewise, only the watermark can show that it was not inline in a part that is now lost.
    let is_known = scrub.has_watermark_file || newest_is_whole;
    if hard_state.watermark.sequence < watermark.sequence || !is_known {
        return Err(LOST);
    }
    let mut bodies = Vec::new();
    for at in frontier.pending() {
        bodies
            .extend(if_intact(segment::read_body(files, *at))?.filter(|body| body.batch().is_ok()));
    }
    Ok(Journal { intact_segments, hard_state, bodies })
}

/// The frontier at the latest intact prologue, and where to read on in each segment from there.
fn latest_prologue(
    files: &mut RecordFiles<impl Disk>,
) -> Result<(Frontier<Place>, Vec<Place>), Fault> {
    let mut starts = Vec::new();
    for segment in segment::list(files)?.into_iter().rev() {
        if let Some((prologue, end)) = if_intact(segment::read_prologue(files, segment))? {
            starts.insert(0, end);
            return Ok((prologue.ledger.frontier, starts));
        }
        starts.insert(0, Place::first(segment));
    }
    Ok((Frontier::default(), starts))
}

/// Takes in every intact record from `at` to its segment's end or torn tail, and returns where that
/// is, unless there was damage on the way. `watermark` is as for [`is_torn`].
fn salvage(
    files: &mut RecordFiles<impl Disk>,
    mut at: Place,
    watermark: Option<Watermark>,
    frontier: &mut Frontier<Place>,
    hard_state: &mut HardStateRecord,
) -> Result<Option<Place>, Fault> {
    let mut is_whole = true;
    loop {
        let start = at;
        match segment::read_record(files, &mut at) {
            Ok(Record::Body(body)) => {
                frontier.add(body.configuration, body.epoch, Hash::of_bytes(&body.bytes), start);
            }
            Ok(Record::Block(stored)) => frontier.pass(BlockEnd::of(&stored.block)),
            Ok(Record::HardState(inline)) => hard_state.keep_newer(inline),
            Err(fault) if !fault.is_damage() => return Err(fault),
            Err(fault) if is_torn(files, watermark, start, &fault)? => {
                return Ok(is_whole.then_some(start));
            }
            Err(_) => match segment::header_after(files, start)? {
                Some(next) => (at, is_whole) = (next, false),
                None => return Ok(None),
            },
        }
    }
}

fn rebuild<D: Disk>(mut files: RecordFiles<D>, journal: Journal) -> Result<Repaired, Fault> {
    let Journal { intact_segments, mut hard_state, bodies } = journal;
    let is_spoiled = |name: &String| match segment::number(name) {
        Some(number) => number >= intact_segments,
        None => {
            let is_of_extent = [extent::FILE, closings::FILE].contains(&name.as_str());
            intact_segments == 0 && (is_of_extent || segment::file_number(name).is_some())
        }
    };
    let mut spoiled: Vec<_> = files.list()?.into_iter().filter(is_spoiled).collect();
    spoiled.sort_unstable();
    let set_aside = set_aside(&mut files, spoiled)?;
    if intact_segments == 0 {
        segment::create(&mut files, 0, &Prologue::default())?;
    }
    let sequence = hard_state.watermark.sequence.saturating_add(1);
    hard_state.watermark = Watermark { sequence, ..Watermark::default() };
    hard_state.install(&mut files)?;
    let recovered = Store::restore(files, &bodies)?;
    let length = recovered.tip.map_or(Position(0), |tip| tip.length);
    Ok(Repaired { set_aside, length, pending_bodies: bodies.len() })
}

/// Returns the new names of those that exist.
pub fn set_aside(
    files: &mut RecordFiles<impl Disk>,
    spoiled: Vec<String>,
) -> Result<Vec<String>, Fault> {
    let (taken, mut renamed) = (files.list()?, Vec::new());
    for name in spoiled.into_iter().filter(|name| taken.contains(name)) {
        let mut names = (1..=taken.len()).map(|attempt| format!("{name}.set-aside-{attempt}"));
        let free = names.find(|name| !taken.contains(name)).unwrap_or_default();
        files.rename(&name, &free)?;
        renamed.push(free);
    }
    files.sync_names()?;
    Ok(renamed)
}
