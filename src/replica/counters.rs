//! What a replica has done since it started, for metrics and for tests of rare branches.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::types::{Committee, FilledEpoch, PlayerId};

#[derive(Clone, Debug, Default)]
pub struct Counters {
    pub epochs_committed: u64,
    pub transactions_committed: BTreeMap<PlayerId, u64>,
    /// Batches proposed with at least one transaction, and how many of them filled the quota.
    pub batches_proposed: u64,
    pub batches_full: u64,
    /// From proposal to commit, summed over the replica's own batches with transactions.
    pub commit_latency: Duration,
    pub batches_committed: u64,
    pub headers_signed: u64,
    pub headers_verified: u64,
    pub repairs_asked: u64,
    pub repairs_served: u64,
    pub blocks_fetched: u64,
    /// Times that the replica went on from a checkpoint.
    pub jumps: u64,
    /// Own transactions that a closing dropped, and that were queued again.
    pub transactions_requeued: u64,
    pub appends_pushed_back: u64,
    /// Malformed, forged or unjustified messages.
    pub messages_refused: u64,
}

impl Counters {
    pub fn note_commit(&mut self, committee: &Committee, filled: &[FilledEpoch], epochs: u64) {
        self.epochs_committed += epochs;
        for (player, digest) in
            filled.iter().flat_map(|it| committee.members().iter().zip(&it.digests))
        {
            *self.transactions_committed.entry(*player).or_default() += u64::from(digest.count);
        }
    }
}
