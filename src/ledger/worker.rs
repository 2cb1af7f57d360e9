//! The storage thread: group commit first, reads in between.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use crossbeam_channel::Receiver;

use super::{Disk, Fault, Request, Response, Store};

/// What the storage thread has done, up to its last sync.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Statistics {
    pub written_bytes: u64,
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

pub struct Worker<D, R> {
    store: Store<D>,
    statistics: Arc<Mutex<Statistics>>,
    respond: R,
    reads: VecDeque<Request>,
}

impl<D: Disk, R: FnMut(Result<Response, Fault>)> Worker<D, R> {
    pub fn new(store: Store<D>, statistics: Arc<Mutex<Statistics>>, respond: R) -> Worker<D, R> {
        Worker { store, statistics, respond, reads: VecDeque::new() }
    }

    /// Works until the requests' sender is gone, or up to the first fault.
    pub fn run(mut self, requests: &Receiver<Request>) {
        if let Err(fault) = self.serve(requests) {
            (self.respond)(Err(fault));
        } else if let Err(fault) = self.store.flush() {
            tracing::error!("the last writes may not be durable: {fault}");
        }
    }

    fn serve(&mut self, requests: &Receiver<Request>) -> Result<(), Fault> {
        loop {
            let mut group = Vec::new();
            if self.reads.is_empty() {
                let Ok(first) = requests.recv() else { return Ok(()) };
                group.push(first);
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
        let started = Instant::now();
        if let Some(response) = self.store.apply(request)? {
            if matches!(response, Response::Synced { .. }) {
                let mut statistics = self.statistics.lock().unwrap_or_else(PoisonError::into_inner);
                statistics.record(started.elapsed(), self.store.volume.bytes_written);
            }
            (self.respond)(Ok(response));
        }
        Ok(())
    }
}
