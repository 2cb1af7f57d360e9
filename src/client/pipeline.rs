//! The thread that drives the appender, and the queue between it and the callers.

use std::collections::VecDeque;
use std::sync::{Arc, Condvar, Mutex};
use std::time::Duration;

use super::appender::{Appender, Resumption};
use super::connection::Server;
use super::error::{Error, ErrorKind};
use super::pending::{Group, Pending};
use crate::runtime::{EventLoop, Waker};
use crate::sync::{Joined, unpoisoned};
use crate::types::wire::Claim;
use crate::types::{MAX_TRANSACTION_BYTES, Network, Packed, Time, random};

/// Below a replica's limit for one session, so that a lone client is never pushed back.
const MAX_WAITING_BYTES: usize = 16 << 20;
/// Counted for each transaction besides its length, so that tiny ones are bounded too.
const OVERHEAD_BYTES: usize = 32;
const GROUP_BYTES: usize = 96 << 10;
/// A session that rests so long is replaced, as the replica may have forgotten it.
const SESSION_REST: Duration = Duration::from_secs(10);
/// How long a named session that closes waits for the replica to take its last confirmation.
const LAST_REPORT: Duration = Duration::from_millis(250);

/// Transactions that were submitted between two turns of the loop.
#[derive(Default)]
struct Staged {
    packed: Vec<u8>,
    count: u64,
    /// What these count for against `MAX_WAITING_BYTES`.
    weight: usize,
    group: Arc<Group>,
}

#[derive(Default)]
struct Queue {
    staged: Vec<Staged>,
    waiting_bytes: usize,
    failure: Option<Error>,
    keep_from: Option<u64>,
    closing: bool,
}

#[derive(Default)]
struct Shared {
    queue: Mutex<Queue>,
    room: Condvar,
}

/// The callers' side of the appending thread. Transactions reach the appender in the order that
/// they were submitted, what waits is bounded, and the first failure refuses all later ones.
pub struct Pipeline {
    shared: Arc<Shared>,
    waker: Waker,
    _thread: Joined,
}

impl Pipeline {
    pub fn start(server: Server) -> Result<Pipeline, Error> {
        Pipeline::spawn(Driver::new(new_session(&server)?, server)?)
    }

    /// Blocks until the claim is granted.
    pub fn claim(server: Server, claim: Claim) -> Result<(Pipeline, Resumption), Error> {
        let mut driver = Driver::new(Appender::named(server.peer(), claim), server)?;
        let since = driver.event_loop.now();
        loop {
            if let Some(resumption) = driver.appender.take_resumption() {
                return Ok((Pipeline::spawn(driver)?, resumption));
            }
            driver.wait(since, Duration::MAX)?;
        }
    }

    fn spawn(driver: Driver) -> Result<Pipeline, Error> {
        let (shared, waker) = (Arc::clone(&driver.shared), driver.event_loop.waker());
        let thread = Joined::spawn("fairledger", || driver.run());
        let _thread = thread.map_err(|cause| Error::io("cannot start a thread", cause))?;
        Ok(Pipeline { shared, waker, _thread })
    }

    pub fn keep_from(&self, number: u64) {
        unpoisoned(self.shared.queue.lock()).keep_from = Some(number);
        self.waker.wake();
    }

    pub fn submit(&self, transaction: &[u8]) -> Result<Pending, Error> {
        check_size(transaction)?;
        let is_full =
            |it: &mut Queue| it.waiting_bytes >= MAX_WAITING_BYTES && it.failure.is_none();
        let queue = unpoisoned(self.shared.queue.lock());
        let mut queue = unpoisoned(self.shared.room.wait_while(queue, is_full));
        if let Some(failure) = &queue.failure {
            return Err(failure.clone());
        }
        let weight = transaction.len() + OVERHEAD_BYTES;
        queue.waiting_bytes += weight;
        let mut staged = queue.staged.pop_if(|it| it.weight < GROUP_BYTES).unwrap_or_default();
        let pending = Pending { group: Arc::clone(&staged.group), offset: staged.count };
        Packed::push(&mut staged.packed, transaction);
        (staged.count, staged.weight) = (staged.count + 1, staged.weight + weight);
        queue.staged.push(staged);
        drop(queue);
        self.waker.wake();
        Ok(pending)
    }
}

/// The thread finishes what was submitted, and is then joined.
impl Drop for Pipeline {
    fn drop(&mut self) {
        unpoisoned(self.shared.queue.lock()).closing = true;
        self.waker.wake();
    }
}

pub fn check_size(transaction: &[u8]) -> Result<(), Error> {
    if transaction.len() <= MAX_TRANSACTION_BYTES {
        return Ok(());
    }
    let message = format_args!(
        "a transaction of {} bytes is over the limit of {MAX_TRANSACTION_BYTES} (64 KiB)",
        transaction.len()
    );
    Err(Error::new(ErrorKind::TooLarge, message))
}

fn new_session(server: &Server) -> Result<Appender, Error> {
    let bytes = random().map_err(|cause| Error::io("cannot open a session", cause))?;
    Ok(Appender::new(server.peer(), server.key.public().link, u64::from_le_bytes(bytes)))
}

/// A group that the appender has, up to the number `end`.
struct InFlight {
    end: u64,
    weight: usize,
    group: Arc<Group>,
}

/// The thread's side. Every group that it takes gets an outcome for each of its transactions.
struct Driver {
    server: Server,
    event_loop: EventLoop,
    appender: Appender,
    in_flight: VecDeque<InFlight>,
    shared: Arc<Shared>,
}

impl Driver {
    fn new(appender: Appender, server: Server) -> Result<Driver, Error> {
        let (event_loop, in_flight) = (server.dial()?, VecDeque::new());
        Ok(Driver { server, event_loop, appender, in_flight, shared: Arc::default() })
    }

    fn run(mut self) {
        if let Err(failure) = self.drive() {
            self.fail(&failure);
        }
    }

    fn drive(&mut self) -> Result<(), Error> {
        let mut busy_at = self.event_loop.now();
        loop {
            let (staged, keep_from, closing) = {
                let mut queue = unpoisoned(self.shared.queue.lock());
                (std::mem::take(&mut queue.staged), queue.keep_from.take(), queue.closing)
            };
            let now = self.event_loop.now();
            let has_rested = self.in_flight.is_empty() && now.since(busy_at) > SESSION_REST;
            if !staged.is_empty() && has_rested && !self.appender.is_named() {
                self.appender = new_session(&self.server)?;
            }
            let has_news = !staged.is_empty() || keep_from.is_some();
            keep_from.into_iter().for_each(|number| self.appender.keep_from(number));
            staged.into_iter().for_each(|staged| self.hand_to_appender(staged));
            match self.appender.waiting_since() {
                Some(since) => {
                    busy_at = now;
                    self.wait(since, if has_news { Duration::ZERO } else { Duration::MAX })?;
                }
                None if closing => return self.report(),
                None => self.turn(None)?,
            }
        }
    }

    /// One turn of at most `longest`. It fails once the timeout has passed `since`.
    fn wait(&mut self, since: Time, longest: Duration) -> Result<(), Error> {
        let connected = self.event_loop.endpoint().path(self.server.peer()).connected;
        let left = self.server.timeout.checked_sub(self.event_loop.now().since(since));
        let left = left.ok_or_else(|| self.server.timed_out(connected))?;
        let longest = self.server.keep_dialling(&mut self.event_loop)?.min(longest);
        self.turn(Some(left.min(longest)))
    }

    /// Spares a name's next holder the receipts that this one has had.
    fn report(&mut self) -> Result<(), Error> {
        let start = self.event_loop.now();
        self.appender.report(start);
        while self.appender.is_named()
            && !self.appender.is_in_step()
            && let Some(left) = LAST_REPORT.checked_sub(self.event_loop.now().since(start))
        {
            self.turn(Some(left))?;
        }
        Ok(())
    }

    fn hand_to_appender(&mut self, staged: Staged) {
        let Staged { packed, weight, group, .. } = staged;
        let transactions = Packed::parse(packed.into()).expect("`submit` checks sizes");
        let numbers = self.appender.submit(self.event_loop.now(), transactions);
        group.number_from(numbers.start);
        self.in_flight.push_back(InFlight { end: numbers.end, weight, group });
    }

    fn turn(&mut self, max_wait: Option<Duration>) -> Result<(), Error> {
        let turn = self.event_loop.turn(&mut self.appender, max_wait);
        let mut freed = 0;
        while let Some(commit) = self.appender.poll_commit() {
            while let Some(InFlight { end, weight, group }) = self.in_flight.front() {
                let end = *end;
                group.commit(commit.clone());
                if end <= commit.numbers.end {
                    freed += weight;
                    self.in_flight.pop_front();
                }
                if end >= commit.numbers.end {
                    break;
                }
            }
        }
        if freed > 0 {
            unpoisoned(self.shared.queue.lock()).waiting_bytes -= freed;
            self.shared.room.notify_all();
        }
        turn.map_err(|cause| Error::io("the socket failed", cause))?;
        match self.appender.ending() {
            Some(ending) => Err(Error::ended(&self.server.host.name, ending)),
            None => Ok(()),
        }
    }

    fn fail(&mut self, failure: &Error) {
        let mut queue = unpoisoned(self.shared.queue.lock());
        let failure = queue.failure.get_or_insert_with(|| failure.clone()).clone();
        for in_flight in self.in_flight.drain(..) {
            in_flight.group.fail(&failure, self.appender.ever_sent());
        }
        queue.staged.drain(..).for_each(|staged| staged.group.fail(&failure, 0));
        self.shared.room.notify_all();
    }
}

/// Leaves no caller waiting, even after a panic.
impl Drop for Driver {
    fn drop(&mut self) {
        self.fail(&Error::new(ErrorKind::Io, "the client's thread has stopped"));
        self.event_loop.close();
    }
}
