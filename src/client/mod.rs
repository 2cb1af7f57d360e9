//! Appending to a ledger and reading it, through one player's replica.
//!
//! ```no_run
//! use fairledger::client::{Client, Selection};
//!
//! let client = Client::open("ledger/cluster.toml", "p0")?;
//! let receipt = client.append(b"alice pays bob 5")?;
//! println!("committed at position {}", receipt.position());
//!
//! for entry in client.read(Selection::last(10).fresh())? {
//!     let entry = entry?;
//!     println!("{} from {}: {:?}", entry.position(), entry.player(), entry.data());
//! }
//! # Ok::<(), fairledger::client::Error>(())
//! ```
//!
//! A client's transactions are committed once each and in the order submitted, through lost
//! datagrams, restarts and reconfigurations. Reads trust nothing but the first configuration,
//! which is in `cluster.toml`.
//!
//! For that to hold through a crash of the client too, append through a named [`Session`].
#![warn(missing_docs)]

// What is where, for those who work on this folder:
//
// - Appending: `appender` is one session's side of the protocol, with no I/O. Read it first.
//   `pipeline` runs it on a thread, and `pending` hands each outcome back to its caller. A named `session` has a
//   pipeline of its own.
// - Reading: `archive` asks a server and checks its answers, `reader` turns them into the entries
//   of a `selection`, and `proof_file` saves what proved them. `status` reads the committee.
// - Both reach their server through `connection`, whose `lookup` follows its host name.
pub(crate) mod appender;
pub(crate) mod archive;
pub(crate) mod connection;
mod error;
mod lookup;
mod pending;
mod pipeline;
mod proof_file;
mod reader;
mod selection;
mod session;
mod status;

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, OnceLock};
use std::time::Duration;

use archive::Archive;
use connection::Server;
pub use error::{Error, ErrorKind};
pub use pending::{Pending, Receipt};
use pipeline::Pipeline;
pub use reader::Reader;
pub use selection::{Entry, Selection};
pub use session::{Digest, Session};
pub use status::{PastChange, PlayerStatus, Status};

use crate::config::Cluster;
use crate::proof::Lineage;
use crate::sync::unpoisoned;

/// The longest transaction: 64 KiB.
pub const MAX_TRANSACTION_BYTES: usize = crate::types::MAX_TRANSACTION_BYTES;

/// Settings for [`Client::open_with`].
///
/// ```
/// use std::time::Duration;
/// use fairledger::client::Options;
///
/// let options = Options::default().timeout(Duration::from_secs(5)).key_file("teller.key");
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Options {
    timeout: Duration,
    key_file: Option<PathBuf>,
}

impl Default for Options {
    fn default() -> Options {
        Options { timeout: Duration::from_secs(30), key_file: None }
    }
}

impl Options {
    /// How long to go on with no progress before giving up. The default is 30 seconds.
    pub fn timeout(self, timeout: Duration) -> Options {
        Options { timeout, ..self }
    }

    /// The client's private key. By default it is looked for in `keys/` beside `cluster.toml`.
    pub fn key_file(self, path: impl Into<PathBuf>) -> Options {
        Options { key_file: Some(path.into()), ..self }
    }
}

/// A client of one player or observer. Threads may share it.
///
/// Once it has given up on a transaction it refuses all later ones, so that none is committed
/// after a gap: open a new client to go on. Dropping it waits for what has been submitted.
pub struct Client {
    pub(crate) server: Server,
    /// Grows by what any call has verified, so that no later one has to again.
    trusted: Mutex<Lineage>,
    pipeline: OnceLock<Result<Pipeline, Error>>,
}

impl Client {
    /// Reads `cluster.toml` and the key of a client of `player`. It sends nothing yet.
    pub fn open(config: impl AsRef<Path>, player: &str) -> Result<Client, Error> {
        Client::open_with(config, player, Options::default())
    }

    /// Like [`open`](Client::open), with other settings than the defaults.
    pub fn open_with(
        config: impl AsRef<Path>,
        player: &str,
        options: Options,
    ) -> Result<Client, Error> {
        let cluster = Cluster::load(config.as_ref()).map_err(Error::config)?;
        let host = cluster.replica(player).map_err(Error::config)?;
        let key = cluster.client_key(host, options.key_file.as_deref()).map_err(Error::config)?;
        host.address.resolve_within(options.timeout).map_err(Error::config)?;
        let server = Server::new(&cluster, host, key, options.timeout);
        Ok(Client { server, trusted: Mutex::new(cluster.trusted), pipeline: OnceLock::new() })
    }

    /// Blocks until the transaction is committed, and says where.
    ///
    /// After an error, [`Error::is_outcome_unknown`] tells whether it may be committed anyway.
    pub fn append(&self, transaction: impl AsRef<[u8]>) -> Result<Receipt, Error> {
        self.submit(transaction)?.wait()
    }

    /// Sends a transaction without waiting for its commit. It blocks only while 16 MiB are waiting.
    ///
    /// ```no_run
    /// # let client = fairledger::client::Client::open("ledger/cluster.toml", "p0")?;
    /// let submit = |number| client.submit(format!("payment {number}"));
    /// for pending in (0..1000).map(submit).collect::<Result<Vec<_>, _>>()? {
    ///     println!("{}", pending.wait()?.position());
    /// }
    /// # Ok::<(), fairledger::client::Error>(())
    /// ```
    pub fn submit(&self, transaction: impl AsRef<[u8]>) -> Result<Pending, Error> {
        let transaction = transaction.as_ref();
        pipeline::check_size(transaction)?;
        let pipeline = self.pipeline.get_or_init(|| Pipeline::start(self.server.clone()));
        pipeline.as_ref().map_err(Error::clone)?.submit(transaction)
    }

    /// Takes over the session that this client's key has created under `name`.
    ///
    /// It blocks for one commit. From then on the session's earlier holders are refused, and all that
    /// they sent is either in [`Session::count`] or never committed. A name that the replica does not
    /// know fails with [`ErrorKind::UnknownSession`].
    pub fn resume(&self, name: &str) -> Result<Session, Error> {
        Session::open(self, name, false)
    }

    /// Like [`resume`](Client::resume), but a name that is unknown starts an empty session.
    ///
    /// A name that has been forgotten is unknown too, so use this only for work that is new.
    pub fn resume_or_create(&self, name: &str) -> Result<Session, Error> {
        Session::open(self, name, true)
    }

    /// Starts a verified read, over a link of its own.
    pub fn read(&self, selection: Selection) -> Result<Reader, Error> {
        let archive = Archive::open(self.server.clone())?;
        let reader = Reader::open(archive, self.trusted(), selection)?;
        self.remember(reader.lineage());
        Ok(reader)
    }

    /// The ledger's id, in hexadecimal, which tells it from every other.
    pub fn ledger(&self) -> String {
        unpoisoned(self.trusted.lock()).latest().ledger.to_string()
    }

    /// Asks the replica for the committee, its history and the ledger's length.
    pub fn status(&self) -> Result<Status, Error> {
        let mut lineage = self.trusted();
        let status = Status::ask(&mut Archive::open(self.server.clone())?, &mut lineage)?;
        self.remember(&lineage);
        Ok(status)
    }

    fn trusted(&self) -> Lineage {
        unpoisoned(self.trusted.lock()).clone()
    }

    fn remember(&self, lineage: &Lineage) {
        let mut trusted = unpoisoned(self.trusted.lock());
        let last = trusted.latest();
        let extends = lineage.committee(last.number).is_ok_and(|it| it.hash() == last.hash());
        if extends && lineage.latest().number > last.number {
            *trusted = lineage.clone();
        }
    }

    /// Every transaction from `position` on, as it is committed, without end.
    ///
    /// ```no_run
    /// # let client = fairledger::client::Client::open("ledger/cluster.toml", "p0")?;
    /// for entry in client.subscribe(0)? {
    ///     println!("{:?}", entry?.data());
    /// }
    /// # Ok::<(), fairledger::client::Error>(())
    /// ```
    pub fn subscribe(&self, position: u64) -> Result<Reader, Error> {
        self.read(Selection::starting_at(position).follow())
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Client").field("player", &self.server.host.name).finish_non_exhaustive()
    }
}
