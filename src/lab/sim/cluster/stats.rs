//! The counts and the fingerprint of a run.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use crate::client::appender::Ending;
use crate::lab::sim::world::Host;
use crate::replica::Counters;
use crate::types::wire::Message;
use crate::types::{PlayerId, Position, Time};

/// What has been seen of a run.
#[derive(Default)]
pub struct Stats {
    /// Depends on who sent what, and when.
    pub fingerprint: u64,
    pub messages: u64,
    pub bytes: u64,
    /// Requests to write to a ledger.
    pub writes: u64,
    pub restarts: u64,
    /// The replica of each jump to a checkpoint.
    pub jumped: Vec<Host>,
    /// Restarts of copies of the nodes, which the run itself does not see.
    pub trial_restarts: u64,
    /// This and the next are added from a replica's own counters when it stops.
    pub requeued: u64,
    pub blocks_fetched: u64,
    pub first_freeze: Option<Time>,
    /// How far each replica's ledger has got.
    pub lengths: BTreeMap<Host, Position>,
    /// Of each acknowledged transaction.
    pub latencies: BTreeMap<PlayerId, Vec<Duration>>,
    /// The replicas that have granted a claim, and the grants with their receipts.
    pub granted: BTreeSet<Host>,
    pub resumptions: u64,
    pub missed_receipts: u64,
    /// Why each client has ended that was not killed.
    pub endings: BTreeMap<Host, Ending>,
    /// Every message sent, for a test that asks for them.
    pub recording: Option<Vec<Message>>,
}

impl Stats {
    pub fn count(&mut self, counters: &Counters) {
        self.requeued += counters.transactions_requeued;
        self.blocks_fetched += counters.blocks_fetched;
    }

    pub fn mix(&mut self, value: u64) {
        const FNV_PRIME: u64 = 0x100_0000_01b3;
        self.fingerprint = (self.fingerprint ^ value).wrapping_mul(FNV_PRIME).rotate_left(23);
    }
}
