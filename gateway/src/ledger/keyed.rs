//! Writes with an idempotency key, which go through one named session, on a thread of their own.
//!
//! Three rules make a key commit once, wherever the gateway is killed:
//! - A request's numbers in the session are synced before any of its transactions is sent.
//! - The replica keeps each receipt until it is synced here.
//! - After a failure nothing is sent until the session has been resumed, and its final count has
//!   settled every request that was in flight.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::future::pending;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use fairledger::client::{self, ErrorKind, Pending, Session};
use futures_util::FutureExt;
use tokio::sync::{mpsc, oneshot};
use tokio::task::{JoinHandle, spawn_blocking};
use tokio::time::{Instant, sleep_until};

use super::key_store::{Hash, Intent, KeyStore, Record};
use super::{Replica, Write, Written};
use crate::problem::{Kind, Outcome, Problem};

/// Receipts are synced with the next intent, or else after this long, or once they are of so many
/// epochs. The replica keeps those of 256.
const SAVE_DELAY: Duration = Duration::from_millis(250);
const SAVE_EPOCHS: usize = 64;
/// Between two tries to resume the session.
const RETRY_PAUSE: Duration = Duration::from_millis(250);

struct Job {
    key: Hash,
    request: Hash,
    write: Write,
    reply: oneshot::Sender<Written>,
}

impl Job {
    /// Its client may have hung up.
    fn answer(self, outcome: Result<Record, Problem>) {
        let _ = self.reply.send(match outcome {
            Ok(record) => Ok((record.receipts, self.write.room)),
            Err(problem) => Err(problem.holding(self.write.room)),
        });
    }
}

/// The requests' side of the thread. The writes' room bounds its queue.
pub struct Keyed(mpsc::UnboundedSender<Job>);

/// The owner's side of it.
pub struct KeyedThread {
    stop: oneshot::Sender<()>,
    ended: oneshot::Receiver<Result<()>>,
}

impl Keyed {
    pub fn start(replica: Replica, store: KeyStore) -> Result<(Keyed, KeyedThread)> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build()?;
        let (sender, jobs) = mpsc::unbounded_channel();
        let ((stop, stopping), (end, ended)) = (oneshot::channel(), oneshot::channel());
        std::thread::Builder::new().name("keyed".into()).spawn(move || {
            let mut writer = Writer::new(replica, store);
            let outcome = runtime.block_on(writer.run(jobs, stopping));
            // Only the store must be closed. Dropping the session would wait for what is in flight.
            drop(writer.store);
            let _ = end.send(outcome.context("cannot keep the idempotency keys"));
        })?;
        Ok((Keyed(sender), KeyedThread { stop, ended }))
    }

    /// `request` is a hash of all that must be the same when `key` comes again.
    pub async fn write(&self, key: &[u8], request: Hash, write: Write) -> Written {
        let (key, (reply, answer)) = (blake3::hash(key).into(), oneshot::channel());
        let _ = self.0.send(Job { key, request, write, reply });
        answer
            .await
            .unwrap_or_else(|_| Err(unknown("the gateway is stopping", Record::new(request))))
    }
}

impl KeyedThread {
    /// Without its store the gateway could commit a key twice, so it must exit.
    pub async fn failure(&mut self) -> anyhow::Error {
        let error = (&mut self.ended).await.ok().and_then(Result::err);
        error.unwrap_or_else(|| anyhow!("the thread for idempotency keys has stopped"))
    }

    pub async fn stop(self) -> Result<()> {
        drop(self.stop);
        self.ended.await?
    }
}

/// A request whose transactions have been handed to the session.
struct Flight {
    job: Job,
    record: Record,
    submitted: VecDeque<Result<Pending, client::Error>>,
}

struct Writer {
    replica: Replica,
    store: KeyStore,
    session: Option<Session>,
    resuming: Option<JoinHandle<Result<Session, client::Error>>>,
    retry_at: Instant,
    /// The number that the next transaction gets, and the first that has no receipt yet.
    next: u64,
    confirmed: u64,
    save_at: Option<Instant>,
    unsaved_epochs: BTreeSet<u64>,
    arrived: Vec<Job>,
    awaiting_session: Vec<Job>,
    /// In the order of their numbers.
    flights: VecDeque<Flight>,
    /// For each key in flight, the repeats that wait for its outcome.
    repeats: HashMap<Hash, Vec<Job>>,
}

impl Writer {
    fn new(replica: Replica, store: KeyStore) -> Writer {
        Writer {
            replica,
            store,
            session: None,
            resuming: None,
            retry_at: Instant::now(),
            next: 0,
            confirmed: 0,
            save_at: None,
            unsaved_epochs: BTreeSet::new(),
            arrived: Vec::new(),
            awaiting_session: Vec::new(),
            flights: VecDeque::new(),
            repeats: HashMap::new(),
        }
    }

    async fn run(
        &mut self,
        mut jobs: mpsc::UnboundedReceiver<Job>,
        mut stopping: oneshot::Receiver<()>,
    ) -> Result<()> {
        // The replica keeps their receipts only as long as it remembers the name.
        if self.store.has_intents() {
            self.resume();
        }
        loop {
            tokio::select! {
                _ = &mut stopping => return self.store.save(),
                1.. = jobs.recv_many(&mut self.arrived, 4096) => {}
                outcome = next_outcome(&mut self.flights) => self.collect(outcome)?,
                resumed = when_some(self.resuming.as_mut()) => self.note_resumed(resumed?)?,
                () = when_some(self.save_at.map(sleep_until)) => self.save()?,
            }
            self.dispatch()?;
            let is_idle = self.resuming.is_none() && self.flights.is_empty();
            if is_idle && !self.awaiting_session.is_empty() {
                self.resume();
            }
        }
    }

    /// Answers what can be answered, and sends the rest after one sync.
    fn dispatch(&mut self) -> Result<()> {
        let mut new = Vec::new();
        for job in std::mem::take(&mut self.arrived) {
            let Some((job, record)) = self.screen(job)? else { continue };
            if self.session.is_none() {
                self.awaiting_session.push(job);
                continue;
            }
            let (skipped, first) = (record.receipts.len() as u64, self.next);
            self.next += job.write.transactions.len() as u64 - skipped;
            let intent = Intent { request: job.request, skipped, first, end: self.next };
            self.store.begin(job.key, intent);
            self.repeats.insert(job.key, Vec::new());
            new.push((job, record));
        }
        if new.is_empty() {
            return Ok(());
        }
        self.save()?;
        for (job, record) in new {
            let rest = &job.write.transactions[record.receipts.len()..];
            let submitted = self.session.iter().flat_map(|it| rest.iter().map(|tx| it.submit(tx)));
            self.flights.push_back(Flight { submitted: submitted.collect(), job, record });
        }
        Ok(())
    }

    /// Gives the job back, with what its key has come to, if some of it has yet to be sent.
    fn screen(&mut self, job: Job) -> Result<Option<(Job, Record)>> {
        let record = self.store.record_or_new(&job.key, job.request)?;
        let begun = self.store.intent(&job.key).map_or(record.request, |it| it.request);
        if (record.request, begun) != (job.request, job.request) {
            let detail = "this Idempotency-Key has been used with another body, or another route";
            job.answer(Err(Problem::new(Kind::KeyReused, detail)));
        } else if record.receipts.len() >= job.write.transactions.len() {
            job.answer(Ok(record));
        } else if record.is_lost {
            let detail = "it was sent, and the replica has since forgotten the session or its \
                          receipts. No more of it will be sent: look for it in the ledger";
            let problem = Problem::new(Kind::OutcomeLost, detail);
            job.answer(Err(problem.of_write(Outcome::Unknown, record.receipts)));
        } else if let Some(repeats) = self.repeats.get_mut(&job.key) {
            repeats.push(job);
        } else {
            return Ok(Some((job, record)));
        }
        Ok(None)
    }

    /// Takes the outcome of the oldest transaction in flight, and all that are ready after it.
    fn collect(&mut self, first: Result<client::Receipt, client::Error>) -> Result<()> {
        let mut ready = Some(first);
        while let Some((outcome, mut flight)) =
            ready.and_then(|it| Some((it, self.flights.pop_front()?)))
        {
            match outcome {
                Ok(receipt) => {
                    self.confirmed += 1;
                    self.unsaved_epochs.insert(receipt.epoch());
                    flight.record.receipts.push(receipt.into());
                    flight.submitted.pop_front();
                    match flight.submitted.is_empty() {
                        true => self.land(flight),
                        false => self.flights.push_front(flight),
                    }
                }
                Err(error) => self.fail(flight, &error)?,
            }
            ready = next_outcome(&mut self.flights).now_or_never();
        }
        self.save_at.get_or_insert_with(|| Instant::now() + SAVE_DELAY);
        if self.unsaved_epochs.len() >= SAVE_EPOCHS { self.save() } else { Ok(()) }
    }

    /// The answer need not wait for a sync, since the replica still has the receipts.
    fn land(&mut self, Flight { job, record, .. }: Flight) {
        self.arrived.extend(self.repeats.remove(&job.key).into_iter().flatten());
        self.store.finish(job.key, record.clone());
        job.answer(Ok(record));
    }

    fn fail(&mut self, Flight { job, record, .. }: Flight, error: &client::Error) -> Result<()> {
        if self.session.take().is_some() {
            tracing::warn!("writing with idempotency keys has failed: {error}");
        }
        let jobs = self.repeats.remove(&job.key).into_iter().flatten();
        match error.is_outcome_unknown() {
            true => self.store.note_progress(job.key, record),
            false => self.store.finish(job.key, record),
        }
        jobs.chain([job]).try_for_each(|job| self.refuse(job, error))?;
        // Whoever took the session has a copy of the store, and gives the same numbers to its own writes.
        if error.kind() == ErrorKind::Fenced && self.flights.is_empty() {
            self.store.abandon_session()?;
        }
        Ok(())
    }

    fn refuse(&self, job: Job, error: &client::Error) -> Result<()> {
        let record = self.store.record_or_new(&job.key, job.request)?;
        let problem = match self.store.intent(&job.key) {
            Some(_) => unknown(error, record),
            None => Problem::from(error.clone()).of_write(Outcome::NotCommitted, record.receipts),
        };
        job.answer(Err(problem));
        Ok(())
    }

    fn save(&mut self) -> Result<()> {
        // Only the oldest flight can have receipts that are not in the store.
        if let Some(Flight { job, record, .. }) = self.flights.front()
            && !record.receipts.is_empty()
        {
            self.store.note_progress(job.key, record.clone());
        }
        self.store.save()?;
        self.session.iter().for_each(|session| session.keep_receipts_from(self.confirmed));
        self.save_at = None;
        self.unsaved_epochs.clear();
        Ok(())
    }

    fn resume(&mut self) {
        let (replica, name) = (self.replica.clone(), self.store.session().to_owned());
        let (is_new, start) = (self.store.is_session_new, self.retry_at.into_std());
        self.resuming = Some(spawn_blocking(move || {
            std::thread::sleep(start.saturating_duration_since(std::time::Instant::now()));
            let client = replica.open_for_writing()?;
            // A name that was created twice, as under two client keys, would give its numbers twice.
            let session =
                if is_new { client.resume_or_create(&name) } else { client.resume(&name) }?;
            session.keep_receipts_from(0);
            Ok(session)
        }));
    }

    fn note_resumed(&mut self, resumed: Result<Session, client::Error>) -> Result<()> {
        (self.resuming, self.retry_at) = (None, Instant::now() + RETRY_PAUSE);
        let waiting = std::mem::take(&mut self.awaiting_session);
        match resumed {
            Ok(session) => {
                let missed = session.missed().map(|(number, it)| (number, it.into())).collect();
                self.store.resolve(session.count(), &missed)?;
                (self.next, self.confirmed) = (session.count(), session.count());
                (self.session, self.store.is_session_new) = (Some(session), false);
            }
            Err(error) if error.kind() == ErrorKind::UnknownSession => {
                tracing::warn!("going on in a new session: {error}");
                self.retry_at = Instant::now();
                self.store.abandon_session()?;
            }
            Err(error) => {
                tracing::warn!("cannot write with idempotency keys: {error}");
                return waiting.into_iter().try_for_each(|job| self.refuse(job, &error));
            }
        }
        self.arrived.splice(..0, waiting);
        Ok(())
    }
}

async fn next_outcome(flights: &mut VecDeque<Flight>) -> Result<client::Receipt, client::Error> {
    match flights.front_mut().and_then(|flight| flight.submitted.front_mut()) {
        Some(Ok(pending)) => pending.await,
        Some(Err(error)) => Err(error.clone()),
        None => pending().await,
    }
}

async fn when_some<F: Future>(future: Option<F>) -> F::Output {
    match future {
        Some(future) => future.await,
        None => pending().await,
    }
}

fn unknown(cause: impl std::fmt::Display, record: Record) -> Problem {
    let detail = format_args!("{cause}. Repeat the request with the same Idempotency-Key");
    Problem::new(Kind::OutcomeUnknown, detail).of_write(Outcome::Unknown, record.receipts)
}
