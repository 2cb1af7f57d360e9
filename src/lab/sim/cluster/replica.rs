//! A replica with the real store behind it, and the time that a storage thread would take.

use std::collections::VecDeque;
use std::time::Duration;

use fastrand::Rng;

use crate::lab::misbehave::WrappedReplica;
use crate::lab::ram_disk::RamDisk;
use crate::lab::sim::checker::durability::ReplicaDisk;
use crate::lab::sim::setup::Setup;
use crate::runtime::ServerNode;
use crate::storage::{Disk, Fault, Store, segment_name};
use crate::types::store::{Request, Response};
use crate::types::{Event, Network, Node, PlayerId, Time};

/// How long after reporting a sync a lying disk may carry it out.
const LIE: Duration = Duration::from_millis(200);
/// A crash comes within this many calls on the disk.
const MAX_LAST_CALLS: u32 = 12;
/// Or within this many, which is what a new file and the pruning after it take.
const MAX_PRUNING_CALLS: u32 = 80;

fn adds_file(request: &Request) -> bool {
    matches!(
        request,
        Request::Checkpoint(_)
            | Request::Jump { .. }
            | Request::History { .. }
            | Request::Closings(_)
    )
}

/// Owns a replica and its store. It carries out the replica's storage requests in order, as the
/// storage thread does, and only a sync or a new file takes time. So a crash can fall between any two of them.
pub struct ReplicaProcess {
    pub id: PlayerId,
    pub replica: WrappedReplica,
    /// Requests that the checker has yet to see.
    pub requests: Vec<Request>,
    pub fault: Option<Fault>,
    /// What the checker knows to be synced.
    pub durable: ReplicaDisk,
    /// What a sync should have made durable, and did not.
    pub unsynced: Option<&'static str>,
    /// While set, no sync ends.
    pub disk_hangs: bool,
    pub store: Store<RamDisk>,
    disk: RamDisk,
    retention: Option<u64>,
    queue: VecDeque<Request>,
    /// When the sync under way ends, and how many requests of the queue it covers.
    sync: Option<(Time, usize)>,
    sync_time: Duration,
    disk_lies: bool,
    rng: Rng,
}

impl ReplicaProcess {
    pub fn new(
        id: PlayerId,
        replica: WrappedReplica,
        (store, disk): (Store<RamDisk>, RamDisk),
        durable: ReplicaDisk,
        setup: &Setup,
        rng: Rng,
    ) -> ReplicaProcess {
        ReplicaProcess {
            id,
            replica,
            requests: Vec::new(),
            fault: None,
            durable,
            unsynced: None,
            disk_hangs: false,
            store,
            disk,
            retention: setup.retention.get(&id).copied(),
            queue: VecDeque::new(),
            sync: None,
            sync_time: if setup.disks_lie { LIE } else { setup.sync_time },
            disk_lies: setup.disks_lie,
            rng,
        }
    }

    /// Stops the storage thread anywhere in its queue, and half the time cuts the power too.
    pub fn crash(mut self, disk: &RamDisk) {
        let most =
            if self.queue.iter().any(adds_file) { MAX_PRUNING_CALLS } else { MAX_LAST_CALLS };
        disk.crash_after(Some(self.rng.u32(..most) as usize));
        while self.queue.pop_front().is_some_and(|request| self.carry_out(request).is_ok()) {}
        disk.crash_after(None);
        if self.rng.bool() {
            disk.lose_power(&mut self.rng);
        }
    }

    /// As the storage thread does, it prunes whenever a file has been added.
    fn carry_out(&mut self, request: Request) -> Result<Option<Response>, Fault> {
        let prunes = adds_file(&request);
        let response = self.store.apply(request)?;
        if prunes {
            self.store.prune(self.retention, |_| false)?;
            for name in self.store.take_pruned().into_iter().map(segment_name) {
                self.disk.remove(&name).map_err(Fault::io("remove", &name))?;
            }
        }
        Ok(response)
    }

    fn take_requests(&mut self, now: Time, network: &mut dyn Network) -> bool {
        let mut answered = false;
        while let Some(request) = self.replica.poll_storage() {
            if let (Request::Sync { ticket, .. }, true) = (&request, self.disk_lies) {
                self.replica.handle_storage(now, Response::Synced { ticket: *ticket }, network);
                answered = true;
            }
            self.requests.push(request.clone());
            self.queue.push_back(request);
        }
        answered
    }

    /// Carries out requests up to a sync that is not due yet. Says whether any had a response.
    fn serve(&mut self, now: Time, network: &mut dyn Network) -> bool {
        let is_sync = |it: &Request| matches!(it, Request::Sync { .. }) || adds_file(it);
        let ready = match self.sync.take_if(|(ends, _)| *ends <= now && !self.disk_hangs) {
            Some((_, covered)) => covered,
            None if self.sync.is_some() => return false,
            None => self.queue.iter().position(is_sync).unwrap_or(self.queue.len()),
        };
        let mut answered = false;
        for request in self.queue.drain(..ready).collect::<Vec<_>>() {
            self.unsynced = self.unsynced.or(self.durable.apply(&request).err());
            match self.carry_out(request) {
                Ok(Some(Response::Synced { .. })) if self.disk_lies => {}
                Ok(Some(response)) => {
                    self.replica.handle_storage(now, response, network);
                    answered = true;
                }
                Ok(None) => {}
                Err(fault) => drop(self.fault.get_or_insert(fault)),
            }
        }
        if let Some(holes) = self.store.poll_holes() {
            self.replica.handle_storage(now, holes, network);
            answered = true;
        }
        if !self.queue.is_empty() {
            let nanos = self.sync_time.as_nanos() as u64;
            let takes = Duration::from_nanos(self.rng.u64(nanos / 4..=nanos));
            self.sync = Some((now + takes, self.queue.len()));
        }
        answered
    }
}

impl Node for ReplicaProcess {
    fn handle_event(&mut self, now: Time, event: Event, network: &mut dyn Network) {
        self.replica.handle_event(now, event, network);
        self.take_requests(now, network);
    }

    fn advance(&mut self, now: Time, network: &mut dyn Network) {
        self.serve(now, network);
        loop {
            self.replica.advance(now, network);
            let lied = self.take_requests(now, network);
            if !self.serve(now, network) && !lied {
                return;
            }
        }
    }

    fn deadline(&self) -> Option<Time> {
        let synced_at = self.sync.filter(|_| !self.disk_hangs).map(|(ends, _)| ends);
        self.replica.deadline().into_iter().chain(synced_at).min()
    }
}
