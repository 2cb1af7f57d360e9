//! Verified reads, each on a blocking thread and a link of its own.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use fairledger::client::{Client, Entry, Selection, Status};
use serde::Serialize;
use tempfile::NamedTempFile;
use tokio::sync::{Mutex, Semaphore};
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use crate::problem::{Kind, Problem};

/// Each holds a few megabytes, and one of the replica's 512 client connections.
const MAX_READS: usize = 16;
const LONGEST_QUEUEING: Duration = Duration::from_secs(5);
/// What a transaction takes in an answer beyond its data.
const OVERHEAD_BYTES: usize = 100;
/// However many ask, the replica is asked for its status no more often than this.
const STATUS_LIFE: Duration = Duration::from_millis(250);
/// Shares are counted over so many of the last transactions.
const RECENT: u64 = 1000;

type StatusResult = Result<Arc<Status>, Problem>;

/// The fields of `fl-client read --json`.
#[derive(Serialize)]
pub struct Transaction {
    pub position: u64,
    epoch: u64,
    player: String,
    data_base64: String,
}

impl From<Entry> for Transaction {
    fn from(entry: Entry) -> Transaction {
        let (position, epoch, player) =
            (entry.position(), entry.epoch(), entry.player().to_owned());
        Transaction { position, epoch, player, data_base64: BASE64_STANDARD.encode(entry.data()) }
    }
}

/// Who proposed each of the last transactions, up to `end`.
#[derive(Clone, Default)]
struct Proposers {
    names: VecDeque<String>,
    end: u64,
}

pub struct Reads {
    pub client: Arc<Client>,
    turns: Arc<Semaphore>,
    status: Mutex<Option<(Instant, StatusResult)>>,
    proposers: Mutex<Proposers>,
}

impl Reads {
    pub fn new(client: Client) -> Reads {
        let (client, turns) = (Arc::new(client), Arc::new(Semaphore::new(MAX_READS)));
        Reads { client, turns, status: Mutex::default(), proposers: Mutex::default() }
    }

    /// Up to `limit` transactions from `from` on. They end early, after the one that passes `bytes`.
    pub async fn page(
        &self,
        from: u64,
        limit: u64,
        bytes: usize,
    ) -> Result<Vec<Transaction>, Problem> {
        self.run(move |client| {
            let (mut page, mut size) = (Vec::new(), 0);
            let mut reader = client.read(Selection::starting_at(from).limit(limit))?;
            while size < bytes
                && let Some(entry) = reader.next()
            {
                let transaction = Transaction::from(entry?);
                size += transaction.data_base64.len() + OVERHEAD_BYTES;
                page.push(transaction);
            }
            Ok(page)
        })
        .await
    }

    /// None if the ledger has not got to `position`.
    pub async fn proof(&self, position: u64) -> Result<Option<NamedTempFile>, Problem> {
        self.run(move |client| {
            let file = NamedTempFile::new().map_err(|error| Problem::new(Kind::Internal, error))?;
            let selection = Selection::starting_at(position).limit(1).save_proof(file.path());
            let entries = client.read(selection)?.collect::<Result<Vec<_>, _>>()?;
            Ok((!entries.is_empty()).then_some(file))
        })
        .await
    }

    pub async fn length(&self) -> Result<u64, Problem> {
        self.run(|client| Ok(client.read(Selection::last(0))?.ledger_length())).await
    }

    pub async fn status(&self) -> StatusResult {
        let mut known = self.status.lock().await;
        if let Some((_, status)) = known.as_ref().filter(|(at, _)| at.elapsed() < STATUS_LIFE) {
            return status.clone();
        }
        let status = self.run(|client| Ok(Arc::new(client.status()?))).await;
        known.insert((Instant::now(), status)).1.clone()
    }

    /// How many of the last transactions of a ledger of this `length` are each player's. It counts none
    /// that the replica has pruned.
    pub async fn recent(&self, length: u64) -> Result<BTreeMap<String, u64>, Problem> {
        let mut known = self.proposers.lock().await;
        let mut from = known.end.max(length.saturating_sub(RECENT));
        while from < length {
            let read = self.run(move |client| {
                let entries = client.read(Selection::starting_at(from).limit(length - from))?;
                let names = entries.map(|entry| Ok(entry?.player().to_owned()));
                match names.collect::<Result<Vec<_>, fairledger::client::Error>>() {
                    Err(error) if error.horizon() > Some(from) => Ok((Vec::new(), error.horizon())),
                    names => Ok((names?, None)),
                }
            });
            let (names, horizon) = read.await?;
            known.names.extend(names);
            from = horizon.unwrap_or(length);
            known.end = from;
        }
        let excess = known.names.len().saturating_sub(RECENT as usize);
        known.names.drain(..excess);
        let mut counts = BTreeMap::new();
        known.names.iter().for_each(|name| *counts.entry(name.clone()).or_default() += 1);
        Ok(counts)
    }

    async fn run<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Client) -> Result<T, Problem> + Send + 'static,
    ) -> Result<T, Problem> {
        let turn = timeout(LONGEST_QUEUEING, Arc::clone(&self.turns).acquire_owned()).await;
        let busy =
            |_| Problem::new(Kind::Unavailable, "too many reads are waiting for the replica");
        let (turn, client) = (turn.map_err(busy)?, Arc::clone(&self.client));
        spawn_blocking(move || {
            let _turn = turn;
            read(&client)
        })
        .await?
    }
}
