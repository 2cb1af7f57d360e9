//! The durable store. It has no thread and no clock, so the simulator runs it as it is.

use super::active::ActiveSegment;
use super::query::answer;
use super::reader::{Cache, SegmentReader};
use super::recovery::{self, ACCOUNTS, ACCOUNTS_MAGIC, OWNERS, OWNERS_MAGIC};
use crate::storage::disk::Disk;
use crate::storage::error::{Fault, if_intact};
use crate::storage::format::closings::Closings;
use crate::storage::format::extent::Extent;
use crate::storage::format::hard_state::WATERMARK;
use crate::storage::format::segment::{
    self, BODY, Body, FIRST_VOLUME, HARD_STATE, Place, Prologue,
};
use crate::storage::format::{
    DiskIdentity, FileId, HardStateLog, HardStateRecord, RecordFiles, Violation, Watermark,
    identity,
};
use crate::types::store::{Recovered, Request, Response};
use crate::types::{Block, Hash, Level, Seal, SignedConfiguration, encode};

/// An inline hard state stays in the ledger for ever, so each of its bytes must be earned by this
/// many bytes of bodies.
const BODY_BYTES_PER_INLINE_BYTE: usize = 32;

/// Owns the files of one data directory, and is their only writer.
///
/// Whenever a crash comes, the next `open` finds the hard state of the last answered `Sync` or of a
/// later one, together with everything that was written before that `Sync`.
pub struct Store<D> {
    pub(super) files: RecordFiles<D>,
    log: HardStateLog,
    pub(super) active: ActiveSegment,
    pub(super) extent: Extent,
    pub(super) closings: Closings,
    /// Every one after the first, for readers.
    pub(super) configurations: Vec<SignedConfiguration>,
    /// The latest hard state, which is durable, and how much of the active segment is.
    hard_state: HardStateRecord,
    pub(super) transient: Transient,
}

/// What a restart need not recover.
#[derive(Default)]
pub(super) struct Transient {
    pub tail: Option<Block>,
    pub cache: Cache,
    /// The size of the segments before the active one, once it has been asked for.
    pub full_bytes: Option<u64>,
    pub pruned: Vec<u32>,
    pub has_told_holes: bool,
    /// The highest that the directory has been marked with since the start.
    level: Option<Level>,
    /// How many bytes of inline hard state the bodies so far have earned.
    inline_budget: usize,
    /// The latest hard state is only in the active segment, and not in the log.
    is_inline: bool,
    failed: bool,
}

impl<D: Disk> Store<D> {
    /// Lays out an empty ledger, durably.
    pub fn create(disk: D, identity: &DiskIdentity) -> Result<(), Fault> {
        let mut files = RecordFiles::new(disk);
        files.salt = identity.salt;
        segment::create(&mut files, 0, &Prologue::default())?;
        HardStateRecord::default().install(&mut files)?;
        identity.save(&mut files)
    }

    /// Drops a torn tail, and makes the rest durable. Refuses damage to what was synced.
    pub fn open(disk: D) -> Result<(Store<D>, Recovered), Fault> {
        let mut files = RecordFiles::new(disk);
        DiskIdentity::load(&mut files)?;
        recovery::check_no_repair(&mut files)?;
        Store::recover(files)
    }

    fn recover(mut files: RecordFiles<D>) -> Result<(Store<D>, Recovered), Fault> {
        let extent = Extent::load(&mut files)?;
        let (closings, filed) = Closings::open(&mut files, extent.closings_bytes)?;
        let (log, hard_state, active, recovered) = recovery::recover(&mut files, &extent, filed)?;
        let (configurations, transient) = (recovered.configurations.clone(), Transient::default());
        let mut store =
            Store { files, log, active, extent, closings, configurations, hard_state, transient };
        store.tidy()?;
        store.log_hard_state()?;
        Ok((store, recovered))
    }

    /// The last step of a repair: recovers, durably adds the pending `bodies`, and ends the repair.
    pub fn restore(files: RecordFiles<D>, bodies: &[Body]) -> Result<Recovered, Fault> {
        let (mut store, recovered) = Store::recover(files)?;
        bodies.iter().try_for_each(|body| store.add_body(body, Hash::of_bytes(&body.bytes)))?;
        store.log_hard_state()?;
        store.files.remove(recovery::JOURNAL)?;
        store.files.sync_names().map(|()| recovered)
    }

    /// Where the next record will go.
    pub fn end(&self) -> Place {
        self.active.end
    }

    pub fn watermark(&self) -> Watermark {
        self.hard_state.watermark
    }

    pub fn bytes_written(&self) -> u64 {
        self.files.bytes_written
    }

    /// Reads the small files back, and names one that no longer holds what this store put there.
    pub fn overwritten_file(&mut self, own: &DiskIdentity) -> Result<Option<&'static str>, Fault> {
        let found = DiskIdentity::load(&mut self.files);
        self.files.salt = own.salt;
        match found {
            Ok(found) if found == *own => {}
            Err(fault @ Fault::Io { .. }) => return Err(fault),
            _ => return Ok(Some(identity::FILE)),
        }
        if if_intact(Watermark::load(&mut self.files))? != Some(self.watermark()) {
            return Ok(Some(WATERMARK));
        }
        self.log.spoiled_slot(&mut self.files)
    }

    /// Carries out one request. After a fault the store takes no more: open it again.
    pub fn apply(&mut self, request: Request) -> Result<Option<Response>, Fault> {
        self.unless_failed(|store| store.carry_out(request))
    }

    pub(super) fn unless_failed<T>(
        &mut self,
        work: impl FnOnce(&mut Self) -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        // A sync that is tried again can succeed although the data is gone.
        if self.transient.failed {
            return Err(Violation("the store is used after a fault").into());
        }
        work(self).inspect_err(|_| self.transient.failed = true)
    }

    fn carry_out(&mut self, request: Request) -> Result<Option<Response>, Fault> {
        match request {
            Request::Body { epoch, batch } => {
                let configuration = self.active.ledger.frontier.configuration();
                let body = Body { configuration, epoch, bytes: batch.body().clone() };
                self.add_body(&body, batch.digest().body)?;
            }
            Request::Block(block) => self.add_block(&block)?,
            Request::Tail(block) => {
                self.active.ledger.frontier.check_next(&block)?;
                self.transient.tail = Some(block);
            }
            Request::Checkpoint(state) => self.roll(state)?,
            Request::Jump { checkpoint, state } => self.jump(*checkpoint, state)?,
            Request::History { span, blocks } => self.fill(span, &blocks)?,
            Request::Closings(blocks) => self.keep_closings(blocks.iter())?,
            Request::Owners(owners) => self.files.save(OWNERS, OWNERS_MAGIC, &owners)?,
            Request::Accounts(accounts) => self.files.save(ACCOUNTS, ACCOUNTS_MAGIC, &accounts)?,
            Request::Level(level) => {
                identity::mark(&mut self.files, level)?;
                self.transient.level = self.transient.level.max(Some(level));
            }
            Request::Sync { ticket, hard_state } => {
                self.sync(hard_state)?;
                return Ok(Some(Response::Synced { ticket }));
            }
            Request::Read { reader, query } => {
                let tail = self.transient.tail.clone();
                let answers = answer(&mut self.reader(), tail.as_ref(), query);
                return Ok(Some(Response::Read { reader, answers }));
            }
        }
        Ok(None)
    }

    pub(super) fn reader(&mut self) -> SegmentReader<'_, D> {
        let Store { files, active, extent, closings, configurations, transient, .. } = self;
        files.bytes_read = 0;
        let cache = &mut transient.cache;
        SegmentReader { files, active, extent, closings, configurations, cache }
    }

    pub(super) fn next_segment(&self) -> Result<u32, Violation> {
        let next = self.active.end.segment + 1;
        (next < FIRST_VOLUME).then_some(next).ok_or(Violation("too many segments"))
    }

    fn add_body(&mut self, body: &Body, hash: Hash) -> Result<(), Fault> {
        let (at, Body { configuration, epoch, bytes }) = (self.active.end, body);
        if self.active.ledger.frontier.wants(*configuration, *epoch, hash) {
            self.append(BODY, [&encode(&(configuration, epoch)), bytes])?;
            self.active.ledger.frontier.add(*configuration, *epoch, hash, at);
            self.transient.inline_budget += bytes.len() / BODY_BYTES_PER_INLINE_BYTE;
        }
        Ok(())
    }

    fn add_block(&mut self, block: &Block) -> Result<(), Fault> {
        let bodies = self.active.commit(block, self.active.end)?;
        let level = self.transient.level.unwrap_or(Level::ONE);
        let (kind, payload) = segment::block_record(block, &bodies, level);
        self.append(kind, [&payload, &[]])?;
        if let Seal::Closed(successor) = &block.seal {
            self.configurations.push(successor.signed.clone());
        }
        self.transient.tail = None;
        Ok(())
    }

    fn append(&mut self, kind: u8, payload: [&[u8]; 2]) -> Result<(), Fault> {
        let at = self.active.end;
        let file = FileId(&segment::name(at.segment), at.segment);
        let end = self.files.write(file, at.offset, kind, payload)?;
        self.active.advance(end, ![BODY, HARD_STATE].contains(&kind));
        Ok(())
    }

    fn is_dirty(&self) -> bool {
        self.hard_state.watermark.end != self.active.end.offset
    }

    /// If the segment must be synced anyway, the hard state goes inline at its end, which saves a
    /// second fsync. Recovery stops at the first torn record, so it never finds an inline hard
    /// state without all that precedes it.
    fn sync(&mut self, state: Vec<u8>) -> Result<(), Fault> {
        let cost = size_of::<HardStateRecord>() + state.len();
        self.hard_state.state = Some(state);
        if !self.is_dirty() || cost > self.transient.inline_budget {
            return self.log_hard_state();
        }
        self.transient.inline_budget -= cost;
        self.transient.is_inline = true;
        self.hard_state.watermark.sequence += 1;
        self.append(HARD_STATE, [&encode(&self.hard_state), &[]])?;
        self.flush()
    }

    /// Makes every write durable, and leaves the hard state as it is.
    pub fn flush(&mut self) -> Result<(), Fault> {
        self.sync_segment()?;
        self.hard_state.watermark.overwrite(&mut self.files)
    }

    fn sync_segment(&mut self) -> Result<(), Fault> {
        if self.is_dirty() {
            self.files.sync(&segment::name(self.active.end.segment))?;
        }
        self.advance_watermark();
        Ok(())
    }

    fn advance_watermark(&mut self) {
        let ActiveSegment { end: Place { segment, offset: end }, required_end, .. } = self.active;
        self.hard_state.watermark = Watermark { segment, end, required_end, ..self.watermark() };
    }

    /// The segment is synced first, so that the hard state never outlives what it rests on.
    fn log_hard_state(&mut self) -> Result<(), Fault> {
        self.sync_segment()?;
        self.hard_state.watermark.sequence = self.watermark().sequence.saturating_add(1);
        self.log.write(&mut self.files, &self.hard_state)?;
        self.transient.is_inline = false;
        self.hard_state.watermark.overwrite(&mut self.files)
    }

    /// Starts the next segment. Recovery will read only that one, so an inline hard state must
    /// first be copied to the log.
    pub(super) fn roll(&mut self, checkpoint: Vec<u8>) -> Result<(), Fault> {
        if self.transient.is_inline { self.log_hard_state() } else { self.sync_segment() }?;
        let next = self.next_segment()?;
        self.transient.full_bytes = self.transient.full_bytes.map(|it| it + self.active.end.offset);
        let prologue = Prologue {
            head: self.active.head_of_next(),
            index: std::mem::take(&mut self.active.index),
            ledger: std::mem::take(&mut self.active.ledger),
            checkpoint: Some(checkpoint),
        };
        let end = segment::create(&mut self.files, next, &prologue)?;
        self.active = ActiveSegment::new(prologue.ledger, end);
        self.advance_watermark();
        // Hard states will go inline in the new segment. The log must know that it exists, so that
        // its loss is noticed even without the watermark's file.
        self.log_hard_state()
    }
}
