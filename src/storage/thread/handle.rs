//! The event loop's handle on a replica's storage, which never makes it wait for the disk.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, TryRecvError, bounded, unbounded};
use tracing::Span;

use super::pruner::{Pruner, Retention};
use super::stall::{self, Stalls};
use super::worker::{Statistics, Worker};
use crate::storage::directory::data_directory::DataDirectory;
use crate::storage::directory::halt;
use crate::storage::directory::watch::{self, DirectoryWatch};
use crate::storage::error::{Error, Fault};
use crate::storage::format::Violation;
use crate::storage::store::memory::MemoryStore;
use crate::sync::{Joined, unpoisoned};
use crate::types::store::{Recovered, Request, Response};

/// Owns a node's data directory, with its lock, and the threads that write and watch it. Dropping
/// it finishes and syncs every write that was submitted.
pub struct Storage {
    backend: Backend,
    /// After the backend, so that a last sync that hangs is still logged.
    _monitor: Periodic,
    results: Receiver<Result<Response, Fault>>,
    statistics: Arc<Mutex<Statistics>>,
    directory: DataDirectory,
}

/// The queues need no bound of their own: the protocol bounds what it has in flight.
enum Backend {
    Memory { store: Box<MemoryStore>, outbox: Sender<Result<Response, Fault>> },
    Thread { requests: Sender<Request>, _thread: Joined, _pruner: Joined },
}

/// What the thread logs keeps the node's name.
fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<Joined, Fault> {
    let span = Span::current();
    Joined::spawn(name, move || span.in_scope(work)).map_err(Fault::io("start", "a storage thread"))
}

/// A thread that repeats some work until this is dropped.
struct Periodic {
    _stop: Sender<()>,
    _thread: Joined,
}

impl Periodic {
    fn spawn(period: Duration, mut work: impl FnMut() + Send + 'static) -> Result<Periodic, Fault> {
        let (_stop, stopped) = bounded(0);
        let _thread = spawn("disk monitor", move || {
            while stopped.recv_timeout(period) == Err(RecvTimeoutError::Timeout) {
                work();
            }
        })?;
        Ok(Periodic { _stop, _thread })
    }
}

impl Storage {
    /// Recovers the ledger and starts the storage thread, which calls `wake` after each result.
    pub fn durable(
        directory: DataDirectory,
        wake: impl Fn() + Send + 'static,
    ) -> Result<(Storage, Recovered), Error> {
        Storage::retaining(directory, Retention::default(), None, wake)
    }

    /// Like `durable`, and prunes the ledger. What it prunes goes to `archive`, if there is one.
    pub fn retaining(
        directory: DataDirectory,
        retention: Retention,
        archive: Option<&Path>,
        wake: impl Fn() + Send + 'static,
    ) -> Result<(Storage, Recovered), Error> {
        let (store, recovered) = directory.store()?;
        let pruner = Pruner::new(directory.path(), archive, store.first_segment())?;
        let ((requests, inbox), (outbox, results)) = (unbounded(), unbounded());
        let statistics = Arc::default();
        let worker = Worker::new(store, Arc::clone(&statistics), move |result| {
            drop(outbox.send(result));
            wake();
        });
        let (within, stalls) = (|fault: Fault| fault.within(directory.path()), Stalls::default());
        let worker =
            worker.watched(DirectoryWatch::new(&directory).map_err(within)?, stalls.clone());
        let log = move || {
            if let Some(warning) = stalls.warning(Instant::now()) {
                tracing::warn!("{warning}");
            }
        };
        let _monitor = Periodic::spawn(stall::PERIOD, log).map_err(within)?;
        let (sender, pruned) = unbounded();
        let _pruner = spawn("pruner", move || pruner.run(&pruned)).map_err(within)?;
        let worker = worker.pruning(retention, sender);
        let _thread = spawn("storage", move || worker.run(&inbox)).map_err(within)?;
        let backend = Backend::Thread { requests, _thread, _pruner };
        Ok((Storage { backend, _monitor, results, statistics, directory }, recovered))
    }

    /// Keeps only a tail, in memory, and has its results ready as soon as `submit` returns.
    ///
    /// This run has `directory.incarnation()`. The next start finds another, as after a lost disk.
    pub fn in_memory(directory: DataDirectory) -> Result<Storage, Error> {
        let (_, found) = directory.store()?;
        let is_used = found.hard_state.is_some() || found.tip.is_some();
        let spent = if is_used { Err(Fault::Durable) } else { directory.spend_incarnation() };
        let within = |fault: Fault| fault.within(directory.path());
        let mut watch = spent.and_then(|()| DirectoryWatch::new(&directory)).map_err(within)?;
        let (outbox, results) = unbounded();
        let faults = outbox.clone();
        let review = move || _ = watch.review(None).map_err(|fault| faults.send(Err(fault)).ok());
        let _monitor = Periodic::spawn(watch::PERIOD, review).map_err(within)?;
        let backend = Backend::Memory { store: Box::default(), outbox };
        Ok(Storage { backend, _monitor, results, statistics: Arc::default(), directory })
    }

    pub fn submit(&mut self, request: Request) {
        match &mut self.backend {
            Backend::Memory { store, outbox } => {
                if let Some(result) = store.apply(request).transpose() {
                    drop(outbox.send(result));
                }
            }
            // If the thread has stopped, `poll` says why.
            Backend::Thread { requests, .. } => drop(requests.send(request)),
        }
    }

    /// The next response. After an error nothing more is synced, and the replica must exit.
    pub fn poll(&mut self) -> Result<Option<Response>, Error> {
        let result = match self.results.try_recv() {
            Ok(result) => result.map(Some),
            Err(TryRecvError::Empty) => Ok(None),
            Err(TryRecvError::Disconnected) => {
                Err(Violation("the storage thread has stopped").into())
            }
        };
        result.map_err(|fault| fault.within(self.directory.path()))
    }

    /// Durably marks the directory, so that every later start is refused with `reason`, and saves
    /// `evidence` in a new file, whose path it returns. It waits for the disk: exit afterwards.
    pub fn halt(
        &mut self,
        reason: &str,
        evidence: Option<&[u8]>,
    ) -> Result<Option<PathBuf>, Error> {
        let path = self.directory.path();
        if self.directory.is_superseded() {
            return Err(watch::replaced(watch::DIRECTORY).within(path));
        }
        halt::mark(path, reason, evidence).map_err(|fault| fault.within(path))
    }

    pub fn statistics(&self) -> Statistics {
        let statistics = *unpoisoned(self.statistics.lock());
        match &self.backend {
            Backend::Memory { store, .. } => Statistics { horizon: store.horizon(), ..statistics },
            Backend::Thread { .. } => statistics,
        }
    }
}
