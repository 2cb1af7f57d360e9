//! A transaction on its way, and its receipt.

use std::collections::BTreeMap;
use std::fmt;
use std::pin::Pin;
use std::sync::{Arc, Condvar, Mutex};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use super::appender::Commit;
use super::error::Error;
use crate::sync::unpoisoned;

/// Where a transaction was committed, by its player's word. A read proves it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Receipt {
    position: u64,
    epoch: u64,
}

impl Receipt {
    pub(super) fn within(commit: &Commit, number: u64) -> Option<Receipt> {
        Some(Receipt { position: commit.position(number)?.0, epoch: commit.epoch().0 })
    }

    /// The transaction's place in the ledger, counted from 0.
    pub fn position(&self) -> u64 {
        self.position
    }

    /// The epoch that committed it.
    pub fn epoch(&self) -> u64 {
        self.epoch
    }
}

/// A transaction that was [submitted](super::Client::submit). Dropping this does not cancel it.
///
/// It is also a future, which any async runtime can await in place of [`wait`](Pending::wait).
#[must_use = "only `wait` tells whether the transaction was committed"]
pub struct Pending {
    pub(super) group: Arc<Group>,
    pub(super) offset: u64,
}

impl Pending {
    /// Blocks until the transaction is committed, or the client gives up.
    pub fn wait(self) -> Result<Receipt, Error> {
        let mut outcomes = unpoisoned(self.group.outcomes.lock());
        loop {
            match outcomes.outcome(self.offset) {
                Some(outcome) => return outcome,
                None => outcomes = unpoisoned(self.group.changed.wait(outcomes)),
            }
        }
    }

    /// Like [`wait`](Pending::wait), but gives `None` if `limit` passes first.
    pub fn wait_for(&self, limit: Duration) -> Option<Result<Receipt, Error>> {
        let outcomes = unpoisoned(self.group.outcomes.lock());
        if let Some(outcome) = outcomes.outcome(self.offset) {
            return Some(outcome);
        }
        let is_open = |outcomes: &mut Outcomes| outcomes.outcome(self.offset).is_none();
        let (outcomes, _) =
            unpoisoned(self.group.changed.wait_timeout_while(outcomes, limit, is_open));
        outcomes.outcome(self.offset)
    }
}

impl Future for Pending {
    type Output = Result<Receipt, Error>;

    fn poll(self: Pin<&mut Pending>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let mut outcomes = unpoisoned(self.group.outcomes.lock());
        if let Some(outcome) = outcomes.outcome(self.offset) {
            return Poll::Ready(outcome);
        }
        outcomes.tasks.insert(self.offset, context.waker().clone());
        Poll::Pending
    }
}

impl fmt::Debug for Pending {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Pending").finish_non_exhaustive()
    }
}

/// Consecutive transactions share one record of their outcomes, which saves a lock for each. It is
/// freed with their last `Pending`.
#[derive(Default)]
pub(super) struct Group {
    outcomes: Mutex<Outcomes>,
    changed: Condvar,
}

#[derive(Default)]
struct Outcomes {
    first: u64,
    commits: Vec<Commit>,
    /// With the first number that was never sent.
    failure: Option<(Error, u64)>,
    /// The task that awaits each transaction, by its offset.
    tasks: BTreeMap<u64, Waker>,
}

impl Outcomes {
    fn outcome(&self, offset: u64) -> Option<Result<Receipt, Error>> {
        let number = self.first + offset;
        let holder = self.commits.partition_point(|commit| commit.numbers.end <= number);
        if let Some(commit) = self.commits.get(holder) {
            return Receipt::within(commit, number).map(Ok);
        }
        let (failure, unsent) = self.failure.as_ref()?;
        Some(Err(failure.with_outcome_unknown(number < *unsent)))
    }
}

impl Group {
    pub fn number_from(&self, first: u64) {
        unpoisoned(self.outcomes.lock()).first = first;
    }

    pub fn commit(&self, commit: Commit) {
        self.change(|outcomes| outcomes.commits.push(commit));
    }

    pub fn fail(&self, failure: &Error, unsent: u64) {
        self.change(|outcomes| outcomes.failure = Some((failure.clone(), unsent)));
    }

    fn change(&self, change: impl FnOnce(&mut Outcomes)) {
        let mut outcomes = unpoisoned(self.outcomes.lock());
        change(&mut outcomes);
        let tasks = std::mem::take(&mut outcomes.tasks);
        drop(outcomes);
        self.changed.notify_all();
        tasks.into_values().for_each(Waker::wake);
    }
}
