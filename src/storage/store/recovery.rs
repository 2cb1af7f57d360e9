//! Opening a store after a stop or a crash, in a time that does not grow with the ledger.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use super::active::{ActiveSegment, Replayed};
use crate::storage::disk::Disk;
use crate::storage::error::{Fault, if_intact};
use crate::storage::format::extent::{self, Extent};
use crate::storage::format::hard_state::{LOST, WATERMARK, load_slots};
use crate::storage::format::segment::{self, Place};
use crate::storage::format::{
    Flaw, HardStateLog, HardStateRecord, Magic, RecordFiles, Violation, Watermark,
};
use crate::types::store::Recovered;
use crate::types::{Batch, Epoch, Seal, SignedConfiguration};

pub const OWNERS: &str = "owners";
pub const OWNERS_MAGIC: &Magic = b"FLOWNERS";
pub const ACCOUNTS: &str = "accounts";
pub const ACCOUNTS_MAGIC: &Magic = b"FLACCNTS";
/// Exists only while a repair is under way, which it lets start over at any point.
pub const JOURNAL: &str = "rescued";

pub fn check_no_repair(files: &mut RecordFiles<impl Disk>) -> Result<(), Fault> {
    let is_under_way = files.list()?.iter().any(|file| file == JOURNAL);
    if is_under_way { Err(Fault::RepairInterrupted) } else { Ok(()) }
}

/// Finds the ledger's end and the newest hard state, drops a torn tail, and syncs the rest.
///
/// `filed` are the configurations in the `closings` file.
pub fn recover(
    files: &mut RecordFiles<impl Disk>,
    extent: &Extent,
    mut filed: BTreeMap<u64, SignedConfiguration>,
) -> Result<(HardStateLog, HardStateRecord, ActiveSegment, Recovered), Fault> {
    // A crash can tear the watermark's file, but it cannot remove it.
    files.length(WATERMARK)?;
    let (log, mut hard_state) = HardStateLog::open(files)?;
    let saved = if_intact(Watermark::load(files))?;
    // Only the watermark can show that an unreadable slot did not hold the newest hard state.
    if saved.is_none() && load_slots(files)?.iter().any(Option::is_none) {
        return Err(LOST);
    }
    let watermark = saved.unwrap_or_default().max(hard_state.watermark);
    let last = last_segment(files, extent.first_segment, watermark)?;
    let (prologue, end) = segment::read_prologue(files, last)?;
    let mut active = ActiveSegment::new(prologue.ledger, end);
    let mut recovered = Recovered { checkpoint: prologue.checkpoint, ..Recovered::default() };

    let (file, mut unclaimed) = (segment::name(last), BTreeMap::new());
    let length = files.length(&file)?;
    while let Some(record) = active.replay(files, length, saved.and(Some(watermark)))? {
        match record {
            Replayed::Body(at, batch) => drop(unclaimed.insert(at, batch.ids().clone())),
            Replayed::Block(_, stored) => {
                let ids = stored.bodies.iter().map(|at| match unclaimed.remove(at) {
                    Some(ids) => Ok(ids),
                    None => batch_at(files, *at).map(|(_, batch)| batch.ids().clone()),
                });
                recovered.replay.push((stored.block, ids.collect::<Result<_, _>>()?));
            }
            Replayed::HardState(inline) => hard_state.keep_newer(inline),
        }
    }
    check_end(active.end, watermark)?;
    if hard_state.watermark.sequence < watermark.sequence {
        return Err(LOST);
    }

    let pending = active.ledger.frontier.pending().map(|at| batch_at(files, *at));
    recovered.pending = pending.collect::<Result<_, _>>()?;
    for (closed, at) in active.ledger.numbered_closings() {
        if let Entry::Vacant(entry) = filed.entry(closed + 1) {
            entry.insert(configuration_at(files, at)?);
        }
    }
    let chain = (1..=active.ledger.frontier.configuration()).map(|number| filed.remove(&number));
    let missing = || Fault::Missing(extent::FILE.to_owned());
    recovered.configurations = chain.collect::<Option<_>>().ok_or_else(missing)?;
    recovered.tip = active.ledger.frontier.last.map(|last| last.end);
    recovered.hard_state.clone_from(&hard_state.state);
    // Without it, as after a lost disk, a session goes to the first key that resumes it.
    recovered.owners = if_intact(files.load(OWNERS, OWNERS_MAGIC))?;
    // Without it, every account starts full.
    recovered.accounts = if_intact(files.load(ACCOUNTS, ACCOUNTS_MAGIC))?;

    if active.end.offset < length {
        tracing::info!("dropping {} bytes of a torn write from {file}", length - active.end.offset);
        files.truncate(&file, active.end.offset)?;
    }
    // What a killed process wrote may still be only in the page cache.
    files.sync(&file)?;
    files.sync_names()?;
    // Before any slot is written, since a torn slot is harmless only beside a readable watermark.
    if saved.is_none() {
        tracing::warn!("{WATERMARK} is damaged; making it anew");
        hard_state.watermark.save(files)?;
    }
    Ok((log, hard_state, active, recovered))
}

/// Checks that no segment is missing from `first` on.
pub fn last_segment(
    files: &mut RecordFiles<impl Disk>,
    first: u32,
    watermark: Watermark,
) -> Result<u32, Fault> {
    let mut numbers = segment::list(files)?;
    numbers.retain(|number| *number >= first);
    let unbroken = (first..).zip(&numbers).take_while(|(due, found)| due == *found).count();
    let next = first + unbroken as u32;
    if unbroken < numbers.len() || next <= watermark.segment.max(first) {
        return Err(Fault::Missing(segment::name(next)));
    }
    Ok(next - 1)
}

/// Synced bytes may be missing only from a final block, which peers can supply again.
fn check_end(end: Place, watermark: Watermark) -> Result<(), Fault> {
    if end.is_below(watermark) {
        if end.offset < watermark.required_end {
            return Err(end.flawed(Flaw::CutShort));
        }
        let file = segment::name(end.segment);
        tracing::warn!(
            "{file} has lost a synced block at offset {}; fetching it again",
            end.offset
        );
    }
    Ok(())
}

fn batch_at(files: &mut RecordFiles<impl Disk>, at: Place) -> Result<(Epoch, Batch), Fault> {
    let body = segment::read_body(files, at)?;
    Ok((body.epoch, body.batch().map_err(|invalid| at.flawed(invalid))?))
}

fn configuration_at(
    files: &mut RecordFiles<impl Disk>,
    at: Place,
) -> Result<SignedConfiguration, Fault> {
    match segment::read_block(files, at)?.block.seal {
        Seal::Closed(successor) => Ok(successor.signed.clone()),
        Seal::Commit(_) => Err(at.flawed(Violation("a block does not close its configuration"))),
    }
}
