//! The idempotency keys on disk: what each has been answered, and which are in flight.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fs::{DirBuilder, File};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, anyhow, bail};
use borsh::{BorshDeserialize, BorshSerialize};
use redb::{Database, DatabaseError, ReadableDatabase, ReadableTable, TableDefinition};
use ring::rand::{SecureRandom, SystemRandom};

use super::Receipt;
use crate::args::Mistake;

/// The hash of an idempotency key, or of a request's transactions.
pub type Hash = [u8; 32];

const VERSION: &str = "1";
const SETTINGS: TableDefinition<&str, &str> = TableDefinition::new("settings");
const INTENTS: TableDefinition<&Hash, &[u8]> = TableDefinition::new("intents");
const RECORDS: TableDefinition<&Hash, &[u8]> = TableDefinition::new("records");
/// Each record by the second in which it was written.
const AGES: TableDefinition<(u64, &Hash), ()> = TableDefinition::new("ages");
const CACHE_BYTES: usize = 32 << 20;
/// A save forgets so many expired keys more than it writes, so that they never pile up.
const EXTRA_EXPIRIES: usize = 64;

/// What a key's request has come to so far.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Record {
    pub request: Hash,
    /// Of its first transactions.
    pub receipts: Vec<Receipt>,
    /// Nobody can tell any more what became of the others.
    pub is_lost: bool,
}

impl Record {
    pub fn new(request: Hash) -> Record {
        Record { request, receipts: Vec::new(), is_lost: false }
    }
}

/// Says that a request's transactions after the first `skipped` take the session's numbers from `first`
/// up to `end`.
#[derive(Clone, Copy, Debug, BorshSerialize, BorshDeserialize)]
pub struct Intent {
    pub request: Hash,
    pub skipped: u64,
    pub first: u64,
    pub end: u64,
}

/// Changes take effect at once, and reach the disk together in `save`.
pub struct KeyStore {
    database: Database,
    keep: Duration,
    session: String,
    /// Whether this process made the name up, and has yet to hold the session.
    pub is_session_new: bool,
    intents: HashMap<Hash, Intent>,
    unsaved_intents: HashSet<Hash>,
    unsaved_records: HashMap<Hash, Record>,
}

impl KeyStore {
    /// Makes the file if there is none. It belongs to one `ledger` and `player` from then on.
    pub fn open(path: &Path, ledger: &str, player: &str, keep: Duration) -> Result<KeyStore> {
        let opened = open_database(path).and_then(|it| KeyStore::load(it, ledger, player, keep));
        opened.with_context(|| format!("cannot keep idempotency keys in {}", path.display()))
    }

    fn load(database: Database, ledger: &str, player: &str, keep: Duration) -> Result<KeyStore> {
        let transaction = database.begin_write()?;
        let mut settings = transaction.open_table(SETTINGS)?;
        let mut setting = |name, new: &str| -> Result<String> {
            let stored = settings.get(name)?.map(|it| it.value().to_owned());
            let value = stored.unwrap_or_else(|| new.to_owned());
            settings.insert(name, value.as_str())?;
            Ok(value)
        };
        for (name, own) in [("format version", VERSION), ("ledger", ledger), ("player", player)] {
            let stored = setting(name, own)?;
            if stored != own {
                bail!(Mistake(format!(
                    "its {name} is {stored}, not {own}: name another with --state"
                )));
            }
        }
        let new = new_session_name()?;
        let session = setting("session", &new)?;
        let is_session_new = session == new;
        drop(settings);
        let mut intents = HashMap::new();
        for row in transaction.open_table(INTENTS)?.iter()? {
            let (key, intent) = row?;
            intents.insert(*key.value(), borsh::from_slice(intent.value())?);
        }
        transaction.open_table(RECORDS)?;
        transaction.commit()?;
        let (unsaved_intents, unsaved_records) = Default::default();
        Ok(KeyStore {
            database,
            keep,
            session,
            is_session_new,
            intents,
            unsaved_intents,
            unsaved_records,
        })
    }

    /// The name of the session that the intents' numbers are of.
    pub fn session(&self) -> &str {
        &self.session
    }

    pub fn has_intents(&self) -> bool {
        !self.intents.is_empty()
    }

    pub fn intent(&self, key: &Hash) -> Option<&Intent> {
        self.intents.get(key)
    }

    /// What the key has come to, which is nothing so far if it is unknown.
    pub fn record_or_new(&self, key: &Hash, request: Hash) -> Result<Record> {
        Ok(self.record(key)?.unwrap_or(Record::new(request)))
    }

    fn record(&self, key: &Hash) -> Result<Option<Record>> {
        if let Some(record) = self.unsaved_records.get(key) {
            return Ok(Some(record.clone()));
        }
        let stored = self.database.begin_read()?.open_table(RECORDS)?.get(key)?;
        let decoded =
            stored.map(|it| borsh::from_slice::<(u64, Record)>(it.value())).transpose()?;
        Ok(decoded.map(|(_, record)| record))
    }

    /// It must be saved before any of its transactions is sent.
    pub fn begin(&mut self, key: Hash, intent: Intent) {
        self.intents.insert(key, intent);
        self.unsaved_intents.insert(key);
    }

    /// Keeps the receipts so far, and the intent too.
    pub fn note_progress(&mut self, key: Hash, record: Record) {
        self.unsaved_records.insert(key, record);
    }

    pub fn finish(&mut self, key: Hash, record: Record) {
        self.intents.remove(&key);
        self.unsaved_intents.insert(key);
        self.unsaved_records.insert(key, record);
    }

    /// Finishes every intent, now that the session is known to end at `count`. `missed` has the
    /// receipts by their numbers.
    pub fn resolve(&mut self, count: u64, missed: &BTreeMap<u64, Receipt>) -> Result<()> {
        for (key, intent) in self.intents.clone() {
            let mut record = self.record_or_new(&key, intent.request)?;
            // Fewer than were skipped are left only if the record has expired meanwhile.
            let known = (record.receipts.len() as u64).checked_sub(intent.skipped);
            let committed = known.map(|known| intent.first + known..intent.end.min(count));
            let found = committed.clone().into_iter().flatten().map_while(|it| missed.get(&it));
            let found: Vec<_> = found.copied().collect();
            record.is_lost = committed.is_none_or(|committed| found.len() < committed.count());
            record.receipts.extend(found);
            self.finish(key, record);
        }
        self.save()
    }

    /// Gives up on every intent, when the session's numbers no longer tell what became of them. Later
    /// ones are of a new session.
    pub fn abandon_session(&mut self) -> Result<()> {
        for (key, intent) in self.intents.clone() {
            let record = self.record_or_new(&key, intent.request)?;
            self.finish(key, Record { is_lost: true, ..record });
        }
        self.save()?;
        (self.session, self.is_session_new) = (new_session_name()?, true);
        let transaction = self.database.begin_write()?;
        transaction.open_table(SETTINGS)?.insert("session", self.session.as_str())?;
        Ok(transaction.commit()?)
    }

    /// Returns once every change is synced.
    pub fn save(&mut self) -> Result<()> {
        self.save_at(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default())
    }

    fn save_at(&mut self, now: Duration) -> Result<()> {
        if self.unsaved_intents.is_empty() && self.unsaved_records.is_empty() {
            return Ok(());
        }
        let transaction = self.database.begin_write()?;
        let mut intents = transaction.open_table(INTENTS)?;
        for key in self.unsaved_intents.drain() {
            match self.intents.get(&key) {
                Some(intent) => intents.insert(&key, &borsh::to_vec(intent)?[..])?,
                None => intents.remove(&key)?,
            };
        }
        let mut records = transaction.open_table(RECORDS)?;
        let mut ages = transaction.open_table(AGES)?;
        let expired = ..(now.saturating_sub(self.keep).as_secs(), &Hash::default());
        let expired = ages.range(expired)?.take(self.unsaved_records.len() + EXTRA_EXPIRIES);
        let expired = expired.map(|row| row.map(|(age, _)| (age.value().0, *age.value().1)));
        for (written, key) in expired.collect::<Result<Vec<_>, _>>()? {
            ages.remove((written, &key))?;
            records.remove(&key)?;
        }
        for (key, record) in self.unsaved_records.drain() {
            let earlier = records.insert(&key, &borsh::to_vec(&(now.as_secs(), record))?[..])?;
            if let Some(earlier) = earlier {
                ages.remove((u64::deserialize(&mut earlier.value())?, &key))?;
            }
            ages.insert((now.as_secs(), &key), ())?;
        }
        drop((intents, records, ages));
        Ok(transaction.commit()?)
    }
}

fn open_database(path: &Path) -> Result<Database> {
    let folder = std::path::absolute(path)?.with_file_name("");
    DirBuilder::new().recursive(true).mode(0o700).create(&folder)?;
    let file = File::options()
        .read(true)
        .write(true)
        .create(true)
        .truncate(false)
        .mode(0o600)
        .open(path)?;
    // A file that a loss of power could take away again would take its keys with it.
    for folder in folder.ancestors().take(2) {
        File::open(folder)?.sync_all()?;
    }
    Database::builder().set_cache_size(CACHE_BYTES).create_file(file).map_err(|error| match error {
        DatabaseError::DatabaseAlreadyOpen => {
            anyhow!("another gateway has it open: give each its own with --state")
        }
        error => anyhow!("it is damaged, or no gateway's: {error}"),
    })
}

fn new_session_name() -> Result<String> {
    let mut random = [0; 16];
    SystemRandom::new().fill(&mut random).map_err(|_| anyhow!("the system has no randomness"))?;
    Ok(format!("gateway-{:032x}", u128::from_le_bytes(random)))
}

#[cfg(test)]
mod tests;
