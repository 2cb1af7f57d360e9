//! A session that outlives its client.

use std::fmt;

use super::appender::Resumption;
use super::archive::Archive;
use super::pipeline::Pipeline;
use super::{Client, Error, ErrorKind, Pending, Receipt};
use crate::types::wire::Claim;
use crate::types::{Level, NameHash, RunningDigest};

const MAX_NAME_BYTES: usize = 256;

/// A named stream of transactions, which a later process can resume. Threads may share it.
///
/// Its transactions are numbered from 0, across all its holders. This commits each payment exactly
/// once, however often it is killed and started again:
///
/// ```no_run
/// # let client = fairledger::client::Client::open("ledger/cluster.toml", "p0")?;
/// let payments = ["alice pays bob 5", "bob pays carol 2"];
/// let session = client.resume_or_create("payroll-march")?;
/// for payment in payments.iter().skip(session.count() as usize) {
///     session.append(payment)?;
/// }
/// # Ok::<(), fairledger::client::Error>(())
/// ```
///
/// After a failure it refuses all later transactions. Resume it to learn what was committed. Dropping
/// it waits for what has been submitted.
pub struct Session {
    name: String,
    resumption: Resumption,
    pipeline: Pipeline,
}

impl Session {
    pub(super) fn open(client: &Client, name: &str, create: bool) -> Result<Session, Error> {
        if name.is_empty() || name.len() > MAX_NAME_BYTES {
            let message = format_args!("a session's name has 1 to {MAX_NAME_BYTES} bytes");
            return Err(Error::new(ErrorKind::Configuration, message));
        }
        check_level(client)?;
        let claim = Claim { name: NameHash::of(name), create };
        let (pipeline, resumption) = Pipeline::claim(client.server.clone(), claim)?;
        Ok(Session { name: name.to_owned(), resumption, pipeline })
    }

    /// How many transactions the earlier holders committed. The first one submitted here has this
    /// number.
    pub fn count(&self) -> u64 {
        self.resumption.mark.count
    }

    /// The digest of those transactions.
    pub fn digest(&self) -> Digest {
        Digest(self.resumption.mark.digest)
    }

    /// The numbers and receipts of the last of those transactions, in order: all that the earlier
    /// holders may have missed, and perhaps some that they had.
    ///
    /// Some are lacking only if the replica has lost its disk, and every peer has pruned them.
    pub fn missed(&self) -> impl Iterator<Item = (u64, Receipt)> {
        self.resumption.missed.iter().flat_map(|commit| {
            commit.numbers.clone().filter_map(|it| Some((it, Receipt::within(commit, it)?)))
        })
    }

    /// As [`Client::append`].
    pub fn append(&self, transaction: impl AsRef<[u8]>) -> Result<Receipt, Error> {
        self.submit(transaction)?.wait()
    }

    /// As [`Client::submit`]. Each call that succeeds takes the next number.
    pub fn submit(&self, transaction: impl AsRef<[u8]>) -> Result<Pending, Error> {
        self.pipeline.submit(transaction.as_ref())
    }

    /// Has the replica keep the receipts from `number` on, for the next holder's
    /// [`missed`](Session::missed).
    ///
    /// Without this, a receipt is let go as soon as it has reached this process. A caller that stores
    /// its receipts calls this before its first `submit`, and again each time that it has stored some.
    /// While the receipts of 256 epochs are kept, further transactions wait.
    pub fn keep_receipts_from(&self, number: u64) {
        self.pipeline.keep_from(number);
    }
}

impl fmt::Debug for Session {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Session").field("name", &self.name).finish_non_exhaustive()
    }
}

/// A replica of a ledger at level 1 may be of a release that would not understand a claim.
fn check_level(client: &Client) -> Result<(), Error> {
    let mut lineage = client.trusted();
    if lineage.latest().level < Level::TWO {
        Archive::open(client.server.clone())?.extend(&mut lineage)?;
    }
    if lineage.latest().level < Level::TWO {
        let message =
            "named sessions take format level 2: the authority must run `fl admin upgrade`";
        return Err(Error::new(ErrorKind::Unsupported, message));
    }
    Ok(())
}

/// A running hash of transactions, to compare with [`Session::digest`]. The default is that of none.
///
/// ```no_run
/// # use fairledger::client::{Client, Digest};
/// # let session = Client::open("ledger/cluster.toml", "p0")?.resume("payroll-march")?;
/// # let payments = ["alice pays bob 5"];
/// let mut digest = Digest::default();
/// payments.iter().take(session.count() as usize).for_each(|payment| digest.push(payment));
/// assert_eq!(digest, session.digest(), "these are not the payments that were committed");
/// # Ok::<(), fairledger::client::Error>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Digest(RunningDigest);

impl Digest {
    /// Adds the next transaction.
    pub fn push(&mut self, transaction: impl AsRef<[u8]>) {
        self.0.push(transaction.as_ref());
    }
}
