//! The replica's requests to storage, and what waits for them to be synced.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use crate::protocol::sequencing::HardState;
use crate::protocol::sync_gate::SyncGate;
use crate::service::Tuning;
use crate::types::store::Request;
use crate::types::wire::DiskHealth;
use crate::types::{Batch, Epoch, Header, Time, encode};

/// One sync at the disk and one behind it. Changes past that share a header.
const MAX_SYNCS: usize = 2;
/// Catching up pauses while the disk is this far behind.
const MAX_UNSYNCED_BYTES: usize = 32 << 20;
/// Writes that no signature waits for are synced after this long.
const SETTLE: Duration = Duration::from_millis(100);

/// What may leave once a sync is done.
pub enum Held {
    Header(Arc<Header>),
    Status,
}

struct Sync {
    asked_at: Time,
    configuration: u64,
    bytes: usize,
    held: Option<Held>,
}

/// Storage carries requests out in the order queued here, so a sync covers every body and block
/// that was queued before it.
pub struct Writes {
    requests: VecDeque<Request>,
    gate: SyncGate<Sync>,
    /// The number of the last configuration that the disk holds for certain.
    pub synced_configuration: u64,
    /// What has been written since the last sync was asked for.
    loose_bytes: usize,
    settle_at: Option<Time>,
    tuning: Tuning,
    /// Whether the last sync was prompt. After a start, one must first show that.
    was_prompt: bool,
    /// Since when the sync under way has been seen to be slow.
    slow_since: Option<Time>,
}

impl Writes {
    pub fn new(synced_configuration: u64, tuning: Tuning) -> Writes {
        let (requests, gate) = Default::default();
        Writes {
            requests,
            gate,
            synced_configuration,
            loose_bytes: 0,
            settle_at: None,
            tuning,
            was_prompt: false,
            slow_since: None,
        }
    }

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

    /// Stores `hard_state`, and keeps `held` until that is done.
    pub fn sync(
        &mut self,
        now: Time,
        configuration: u64,
        hard_state: &HardState,
        held: Option<Held>,
    ) {
        self.settle_at = None;
        let sync = Sync {
            asked_at: now,
            configuration,
            bytes: std::mem::take(&mut self.loose_bytes),
            held,
        };
        let request = self.gate.hold(sync, encode(hard_state));
        self.push(request);
    }

    /// What may leave now, less what was signed for a configuration before `current`.
    pub fn release(
        &mut self,
        now: Time,
        ticket: u64,
        current: u64,
    ) -> impl Iterator<Item = Held> + use<> {
        (self.was_prompt, self.slow_since) = (!self.is_slow(now), None);
        let done = self.gate.release(ticket);
        self.synced_configuration =
            done.last().map_or(self.synced_configuration, |it| it.configuration);
        done.into_iter()
            .filter(move |sync| sync.configuration == current)
            .filter_map(|sync| sync.held)
    }

    /// Has a sync follow soon, if none does anyway.
    pub fn settle_soon(&mut self, now: Time) {
        self.settle_at.get_or_insert(now + SETTLE);
    }

    pub fn can_sync(&self) -> bool {
        self.gate.waiting().len() < MAX_SYNCS
    }

    /// Whether it is time for a sync although nothing signed waits for one.
    pub fn needs_settling(&self, now: Time) -> bool {
        self.loose_bytes > MAX_UNSYNCED_BYTES / 2 || self.settle_at.is_some_and(|at| at <= now)
    }

    pub fn is_backlogged(&self) -> bool {
        let syncing: usize = self.gate.waiting().map(|sync| sync.bytes).sum();
        syncing + self.loose_bytes > MAX_UNSYNCED_BYTES
    }

    /// How long the oldest unfinished sync has taken so far.
    pub fn sync_time(&self, now: Time) -> Duration {
        self.gate.waiting().next().map_or(Duration::ZERO, |sync| now.since(sync.asked_at))
    }

    /// For every turn. A sync hangs only once it has been *seen* to be slow for a while, since after a
    /// pause of the whole process any sync looks old.
    pub fn check_disk(&mut self, now: Time) -> DiskHealth {
        self.slow_since = self.is_slow(now).then(|| self.slow_since.unwrap_or(now));
        let delta = self.tuning.delta;
        match self.slow_since {
            Some(since) if now.since(since) >= delta / 2 && self.sync_time(now) >= delta => {
                DiskHealth::Hung
            }
            None if self.was_prompt => DiskHealth::Prompt,
            _ => DiskHealth::Slow,
        }
    }

    /// Whether the oldest sync has taken longer than patience, beside the time for its bytes.
    fn is_slow(&self, now: Time) -> bool {
        self.gate.waiting().next().is_some_and(|sync| {
            let allowed = self.tuning.prompt_time() + self.tuning.wire_time(sync.bytes);
            now.since(sync.asked_at) >= allowed.min(self.tuning.delta)
        })
    }

    pub fn is_syncing(&self) -> bool {
        self.gate.waiting().len() > 0
    }

    pub fn deadline(&self) -> Option<Time> {
        self.settle_at.filter(|_| self.can_sync())
    }
}
