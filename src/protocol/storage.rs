//! The replica's side of storage, and the rule that nothing signed leaves before it is synced.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use crate::format::batch::Batch;
use crate::format::header::Header;
use crate::format::ids::Epoch;
use crate::format::time::Time;
use crate::ledger::Request;

/// One sync at the disk and one behind it. Changes past that share a header.
const MAX_SYNCS: usize = 2;
/// Catching up pauses while the disk is this far behind.
const MAX_UNSYNCED_BYTES: usize = 32 << 20;
/// Writes that no promise waits for are synced after this long.
const SETTLE: Duration = Duration::from_millis(100);

/// What may leave once a sync is done.
pub enum Held {
    Header(Arc<Header>),
    Status,
}

struct Sync {
    ticket: u64,
    bytes: usize,
    held: Option<Held>,
}

#[derive(Default)]
pub struct Storage {
    requests: VecDeque<Request>,
    syncs: VecDeque<Sync>,
    last_ticket: u64,
    /// What has been written since the last sync was asked for.
    loose_bytes: usize,
    settle_at: Option<Time>,
}

impl Storage {
    pub fn push(&mut self, request: Request) {
        self.requests.push_back(request);
    }

    pub fn poll(&mut self) -> Option<Request> {
        self.requests.pop_front()
    }

    pub fn write_body(&mut self, epoch: Epoch, batch: Batch) {
        self.loose_bytes += batch.body().len();
        self.push(Request::Body { epoch, batch });
    }

    pub fn note_commit(&mut self, now: Time) {
        self.settle_at.get_or_insert(now + SETTLE);
    }

    pub fn can_sync(&self) -> bool {
        self.syncs.len() < MAX_SYNCS
    }

    pub fn is_backlogged(&self) -> bool {
        let syncing: usize = self.syncs.iter().map(|sync| sync.bytes).sum();
        syncing + self.loose_bytes > MAX_UNSYNCED_BYTES
    }

    pub fn needs_settling(&self, now: Time) -> bool {
        self.loose_bytes > MAX_UNSYNCED_BYTES / 2 || self.settle_at.is_some_and(|at| at <= now)
    }

    pub fn deadline(&self) -> Option<Time> {
        self.settle_at.filter(|_| self.can_sync())
    }

    pub fn sync(&mut self, promises: Vec<u8>, held: Option<Held>) {
        self.last_ticket += 1;
        self.settle_at = None;
        let (ticket, bytes) = (self.last_ticket, std::mem::take(&mut self.loose_bytes));
        self.syncs.push_back(Sync { ticket, bytes, held });
        self.push(Request::Sync { ticket, promises });
    }

    pub fn release(&mut self, synced: u64) -> Vec<Held> {
        let done = self.syncs.iter().take_while(|sync| sync.ticket <= synced).count();
        self.syncs.drain(..done).filter_map(|sync| sync.held).collect()
    }

    /// Drops what was signed for a configuration that has closed.
    pub fn discard_held(&mut self) {
        self.syncs.iter_mut().for_each(|sync| sync.held = None);
    }
}
