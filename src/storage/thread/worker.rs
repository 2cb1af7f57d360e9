//! The storage thread: group commit first, reads in between.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};

use super::pruner::Retention;
use super::stall::Stalls;
use crate::storage::directory::real_disk::CUT_SHORT;
use crate::storage::directory::watch::{self, DirectoryWatch};
use crate::storage::disk::Disk;
use crate::storage::error::Fault;
use crate::storage::format::Watermark;
use crate::storage::store::on_disk::Store;
use crate::sync::unpoisoned;
use crate::types::Position;
use crate::types::store::{Request, Response};

/// What the storage thread has done, up to its last sync.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Statistics {
    pub written_bytes: u64,
    /// The first position from which the whole ledger is held.
    pub horizon: Position,
    pub syncs: u64,
    pub sync_time: Duration,
    /// How many syncs took at most each of `BOUNDS`.
    pub within: [u64; Statistics::BOUNDS.len()],
}

impl Statistics {
    pub const BOUNDS: [Duration; 8] = [
        Duration::from_micros(250),
        Duration::from_micros(500),
        Duration::from_millis(1),
        Duration::from_millis(2),
        Duration::from_millis(5),
        Duration::from_millis(20),
        Duration::from_millis(100),
        Duration::from_secs(1),
    ];

    fn record(&mut self, time: Duration, written_bytes: u64) {
        self.written_bytes = written_bytes;
        self.syncs += 1;
        self.sync_time += time;
        for (count, bound) in self.within.iter_mut().zip(Statistics::BOUNDS) {
            *count += u64::from(time <= bound);
        }
    }
}

/// Owns the store on the storage thread. Writes keep their order, but may overtake reads. A sync is
/// reported only once it is done and the files are still in place, and nothing follows a fault.
pub struct Worker<D, R> {
    store: Store<D>,
    statistics: Arc<Mutex<Statistics>>,
    respond: R,
    reads: VecDeque<Request>,
    watch: Option<DirectoryWatch>,
    stalls: Stalls,
    retention: Retention,
    /// Takes the numbers of the files that have been pruned.
    pruner: Option<Sender<u32>>,
    next_review: Instant,
    /// As of the last sync that was reported.
    synced: Watermark,
}

impl<D: Disk, R: FnMut(Result<Response, Fault>)> Worker<D, R> {
    pub fn new(store: Store<D>, statistics: Arc<Mutex<Statistics>>, respond: R) -> Worker<D, R> {
        Worker {
            synced: store.watermark(),
            store,
            statistics,
            respond,
            reads: VecDeque::new(),
            watch: None,
            stalls: Stalls::default(),
            retention: Retention::default(),
            pruner: None,
            next_review: Instant::now() + watch::PERIOD,
        }
    }

    /// For real files, which can be taken away and can be slow.
    pub fn watched(self, watch: DirectoryWatch, stalls: Stalls) -> Worker<D, R> {
        Worker { watch: Some(watch), stalls, ..self }
    }

    pub fn pruning(self, retention: Retention, pruner: Sender<u32>) -> Worker<D, R> {
        Worker { retention, pruner: Some(pruner), ..self }
    }

    /// Works until the requests' sender is gone, or up to the first fault.
    pub fn run(mut self, requests: &Receiver<Request>) {
        if let Err(fault) = self.serve(requests) {
            let fault = self.explain(fault);
            (self.respond)(Err(fault));
        } else if let Err(fault) = self.timed("sync", |worker| worker.store.flush()) {
            tracing::error!("the last writes may not be durable: {fault}");
        }
    }

    fn serve(&mut self, requests: &Receiver<Request>) -> Result<(), Fault> {
        self.prune()?;
        loop {
            if Instant::now() >= self.next_review {
                self.timed("read", Worker::review)?;
                self.prune()?;
                self.next_review = Instant::now() + watch::PERIOD;
            }
            let mut group = Vec::new();
            if self.reads.is_empty() {
                match requests.recv_deadline(self.next_review) {
                    Ok(first) => group.push(first),
                    Err(RecvTimeoutError::Timeout) => continue,
                    Err(RecvTimeoutError::Disconnected) => return Ok(()),
                }
            }
            group.extend(requests.try_iter());
            self.write(group)?;
            // One read a turn: a sync waits for no more than that, and no reader starves.
            if let Some(read) = self.reads.pop_front() {
                self.apply(read)?;
            }
        }
    }

    /// Only a group's last sync is carried out, since it stands for the earlier ones.
    fn write(&mut self, group: Vec<Request>) -> Result<(), Fault> {
        let last_sync = group.iter().rposition(|request| matches!(request, Request::Sync { .. }));
        for (index, request) in group.into_iter().enumerate() {
            match request {
                Request::Read { .. } => self.reads.push_back(request),
                Request::Sync { .. } if Some(index) != last_sync => {}
                request => self.apply(request)?,
            }
        }
        Ok(())
    }

    fn apply(&mut self, request: Request) -> Result<(), Fault> {
        let operation = match request {
            Request::Sync { .. } => "sync",
            Request::Read { .. } => "read",
            Request::Checkpoint(_)
            | Request::Jump { .. }
            | Request::History { .. }
            | Request::Closings(_)
            | Request::Level(_) => {
                // They open files by name, which must not be those of a directory that is not ours.
                self.check()?;
                "sync"
            }
            Request::Body { .. }
            | Request::Block(_)
            | Request::Tail(_)
            | Request::Owners(_)
            | Request::Accounts(_) => "write",
        };
        let adds_file = operation == "sync" && !matches!(request, Request::Sync { .. });
        let started = Instant::now();
        let Some(response) = self.timed(operation, |worker| worker.store.apply(request))? else {
            return if adds_file { self.prune() } else { Ok(()) };
        };
        if matches!(response, Response::Synced { .. }) {
            // After the sync, so that what is reported as durable can also be found again.
            self.check()?;
            self.synced = self.store.watermark();
            let mut statistics = unpoisoned(self.statistics.lock());
            statistics.record(started.elapsed(), self.store.bytes_written());
        }
        (self.respond)(Ok(response));
        Ok(())
    }

    /// Applies the retention, and passes on all that follows from a change of the extent.
    fn prune(&mut self) -> Result<(), Fault> {
        let (Some(pruner), Some(watch)) = (self.pruner.clone(), &self.watch) else { return Ok(()) };
        let (directory, retention) = (watch.path().to_owned(), self.retention);
        if retention.is_bounded() {
            let is_old = |name: &str| retention.has_expired(&directory.join(name));
            self.timed("sync", |worker| worker.store.prune(retention.bytes, is_old))?;
        }
        self.watch.iter_mut().for_each(|watch| watch.forget_before(self.store.first_segment()));
        self.store.take_pruned().into_iter().for_each(|number| _ = pruner.send(number));
        unpoisoned(self.statistics.lock()).horizon = self.store.horizon().position;
        if let Some(holes) = self.store.poll_holes() {
            (self.respond)(Ok(holes));
        }
        Ok(())
    }

    fn timed<T>(&mut self, operation: &'static str, work: impl FnOnce(&mut Self) -> T) -> T {
        self.stalls.begin(operation, Instant::now());
        let outcome = work(self);
        self.stalls.end(Instant::now());
        outcome
    }

    fn check(&mut self) -> Result<(), Fault> {
        let end = self.store.end();
        self.watch.as_mut().map_or(Ok(()), |watch| watch.check(Some(end)))
    }

    fn review(&mut self) -> Result<(), Fault> {
        let Some(watch) = &mut self.watch else { return Ok(()) };
        watch.review(Some(self.store.end()))?;
        // A copy over a small file leaves its name and length as they were.
        let overwritten = self.store.overwritten_file(&watch.identity)?;
        overwritten.map_or(Ok(()), |file| Err(watch::overwritten(file)))
    }

    /// A file that was taken away also makes writes fail, with errors that do not name the cause.
    fn explain(&mut self, fault: Fault) -> Fault {
        let Some(watch) = &mut self.watch else { return fault };
        let fault = match fault {
            Fault::Io { file, error, .. } if error.kind() == CUT_SHORT => watch::overwritten(&file),
            // The length is left out, since a failed write may have changed it.
            Fault::Io { .. } | Fault::Missing(_) => match watch.check(None) {
                Err(cause @ Fault::Displaced { .. }) => cause,
                _ => fault,
            },
            _ => fault,
        };
        if matches!(fault, Fault::Displaced { .. })
            && let Err(fault) = watch.halt_older_copy(self.synced)
        {
            tracing::error!("an older copy is in the data directory's place: {fault}");
        }
        fault
    }
}
