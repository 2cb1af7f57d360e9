//! One player's transactions for one epoch.

use std::collections::BTreeMap;

use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;

use super::crypto::Hash;
use super::encoding::encode;
use super::ids::{Epoch, Nonce, SessionId};
use super::invalid::{Invalid, require};
use super::level::Level;
use super::mark::Mark;

pub const MAX_TRANSACTION_BYTES: usize = 64 << 10;
/// How many fresh reads one batch can carry.
pub const MAX_NONCES: usize = 16;
/// How many named sessions one batch can carry. Their marks take their room from the nonces.
pub const MAX_MARKS: usize = 4;
const LENGTH_BYTES: usize = 4;
const NONCE_BYTES: usize = size_of::<Nonce>();
/// Starts a body that has marks. To release 0.1 it is a count of runs that no body holds.
const MARKED: [u8; LENGTH_BYTES] = [0xff; LENGTH_BYTES];

/// The most that one batch may hold. `bytes` counts the transactions alone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Quota {
    pub transactions: u32,
    pub bytes: u32,
}

impl Quota {
    /// Admits one transaction of the largest size.
    pub const MIN: Quota = Quota { transactions: 1, bytes: MAX_TRANSACTION_BYTES as u32 };
    pub const MAX: Quota = Quota { transactions: 1 << 15, bytes: 4 << 20 };

    pub fn is_legal(self) -> bool {
        self == self.scaled(1, 1)
    }

    /// This quota times `numerator / denominator`, held between `MIN` and `MAX`.
    pub fn scaled(self, numerator: u32, denominator: u32) -> Quota {
        let scale = |value: u32, min: u32, max: u32| {
            let exact = u64::from(value) * u64::from(numerator) / u64::from(denominator.max(1));
            exact.clamp(min.into(), max.into()) as u32
        };
        Quota {
            transactions: scale(self.transactions, Self::MIN.transactions, Self::MAX.transactions),
            bytes: scale(self.bytes, Self::MIN.bytes, Self::MAX.bytes),
        }
    }

    pub fn admits(self, digest: &BatchDigest) -> bool {
        digest.count <= self.transactions
            && digest.bytes <= self.bytes
            && (digest.body != Hash::default() || digest.is_empty())
    }

    /// An upper bound on the encoded size of a batch within this quota.
    pub fn max_body_bytes(self) -> usize {
        const RUN_BYTES: usize = 28;
        let per_transaction = LENGTH_BYTES + RUN_BYTES;
        let rest = 2 * LENGTH_BYTES + MAX_NONCES * NONCE_BYTES;
        self.bytes as usize + self.transactions as usize * per_transaction + rest
    }
}

/// What a player signs in place of a batch. The empty batch's is all zeros.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct BatchDigest {
    pub count: u32,
    pub bytes: u32,
    pub body: Hash,
}

/// How a body is stored and asked for: by its epoch and its hash.
pub type BodyKey = (Epoch, Hash);
/// Batches that are not empty, by their keys.
pub type Batches = BTreeMap<BodyKey, Batch>;

impl BatchDigest {
    /// An upper bound on the encoded size of the batch.
    pub fn max_body_bytes(&self) -> usize {
        Quota { transactions: self.count, bytes: self.bytes }.max_body_bytes()
    }

    pub fn is_empty(&self) -> bool {
        *self == BatchDigest::default()
    }
}

/// The ids of `count` consecutive transactions of a batch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Run {
    pub session: SessionId,
    pub first: u64,
    pub count: u32,
}

impl Run {
    /// The sequence number that follows this run.
    pub fn end(&self) -> u64 {
        self.first.saturating_add(self.count.into())
    }
}

/// What a batch says of its player's sessions.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Ids {
    pub runs: Vec<Run>,
    pub marks: Vec<Mark>,
}

impl Ids {
    /// Some may come twice.
    pub fn sessions(&self) -> impl Iterator<Item = SessionId> {
        self.runs.iter().map(|run| run.session).chain(self.marks.iter().map(|mark| mark.session))
    }

    /// How many nonces fit beside the marks.
    pub fn room_for_nonces(&self) -> usize {
        let taken = match self.marks.len() {
            0 => 0,
            marks => 2 * LENGTH_BYTES + marks * Mark::BYTES,
        };
        (MAX_NONCES * NONCE_BYTES).saturating_sub(taken) / NONCE_BYTES
    }
}

/// Transactions back to back, each after its length, in one shared buffer.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Packed {
    encoded: Bytes,
    count: u32,
}

impl Packed {
    /// Appends one transaction to a buffer that `parse` will read.
    pub fn push(buffer: &mut Vec<u8>, transaction: &[u8]) {
        buffer.extend_from_slice(&(transaction.len() as u32).to_le_bytes());
        buffer.extend_from_slice(transaction);
    }

    pub fn parse(encoded: Bytes) -> Result<Packed, Invalid> {
        require(u32::try_from(encoded.len()).is_ok(), "transactions take over 4 GiB")?;
        let (mut rest, mut count) = (&encoded[..], 0);
        while !rest.is_empty() {
            let (transaction, after) =
                split_first(rest).ok_or(Invalid("a transaction is cut short"))?;
            require(transaction.len() <= MAX_TRANSACTION_BYTES, "a transaction is over 64 KiB")?;
            (rest, count) = (after, count + 1);
        }
        Ok(Packed { encoded, count })
    }

    pub fn count(&self) -> u32 {
        self.count
    }

    /// The size of the transactions without their lengths.
    pub fn payload_bytes(&self) -> u32 {
        (self.encoded.len() - self.count as usize * LENGTH_BYTES) as u32
    }

    pub fn encoded(&self) -> &Bytes {
        &self.encoded
    }

    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        let mut rest = &self.encoded[..];
        std::iter::from_fn(move || {
            let (transaction, after) = split_first(rest)?;
            rest = after;
            Some(transaction)
        })
    }

    /// A copy that keeps no larger buffer alive.
    pub fn detached(&self) -> Packed {
        Packed { encoded: Bytes::copy_from_slice(&self.encoded), count: self.count }
    }

    /// Removes and returns as many leading transactions as fit both limits.
    pub fn take(&mut self, max_count: u32, max_bytes: u32) -> Packed {
        if self.count <= max_count && self.payload_bytes() <= max_bytes {
            return std::mem::take(self);
        }
        let (mut count, mut bytes) = (0, 0);
        for transaction in self.iter().take(max_count as usize) {
            if bytes + transaction.len() > max_bytes as usize {
                break;
            }
            (count, bytes) = (count + 1, bytes + transaction.len());
        }
        self.count -= count;
        Packed { encoded: self.encoded.split_to(bytes + count as usize * LENGTH_BYTES), count }
    }
}

fn split_first(encoded: &[u8]) -> Option<(&[u8], &[u8])> {
    let (length, rest) = encoded.split_first_chunk::<LENGTH_BYTES>()?;
    rest.split_at_checked(u32::from_le_bytes(*length) as usize)
}

/// A well-formed body and its digest. The default is the empty batch, whose body is no bytes.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Batch {
    digest: BatchDigest,
    body: Bytes,
    ids: Ids,
    nonces: Vec<Nonce>,
    transactions: Packed,
}

impl Batch {
    /// A batch with no marks.
    #[cfg(any(test, feature = "lab"))]
    pub fn build(runs: Vec<Run>, nonces: Vec<Nonce>, pieces: &[Packed]) -> Batch {
        Batch::new(Ids { runs, marks: Vec::new() }, nonces, pieces)
    }

    /// `pieces`, joined, are the transactions whose runs `ids` lists.
    pub fn new(ids: Ids, nonces: Vec<Nonce>, pieces: &[Packed]) -> Batch {
        if ids == Ids::default() && nonces.is_empty() {
            return Batch::default();
        }
        let mut body = match ids.marks.is_empty() {
            true => encode(&(&ids.runs, &nonces)),
            false => encode(&(MARKED, &ids.marks, &ids.runs, &nonces)),
        };
        let transactions_at = body.len();
        body.reserve_exact(pieces.iter().map(|piece| piece.encoded.len()).sum());
        for piece in pieces {
            body.extend_from_slice(&piece.encoded);
        }
        let body = Bytes::from(body);
        let count = pieces.iter().map(Packed::count).sum();
        let transactions = Packed { encoded: body.slice(transactions_at..), count };
        Batch::assemble(Hash::of_bytes(&body), body, ids, nonces, transactions)
    }

    /// For a body that no correct member has vouched for yet.
    pub fn parse_at(level: Level, body: Bytes) -> Result<Batch, Invalid> {
        require(level >= Level::TWO || !body.starts_with(&MARKED), "marks take level 2")?;
        Batch::parse(body)
    }

    pub fn parse(body: Bytes) -> Result<Batch, Invalid> {
        if body.is_empty() {
            return Ok(Batch::default());
        }
        // Hashing first brings the body into the cache, in order, for the hops between lengths.
        let hash = Hash::of_bytes(&body);
        let cut_short = |_| Invalid("a batch's ids are cut short");
        let (mut rest, mut marks) = (&body[..], Vec::new());
        if let Some(after) = rest.strip_prefix(&MARKED) {
            rest = after;
            marks = Vec::<Mark>::deserialize(&mut rest).map_err(cut_short)?;
            require(
                (1..=MAX_MARKS).contains(&marks.len()),
                "a batch has 1 to 4 marks, or no list",
            )?;
        }
        let (runs, nonces) = <(Vec<Run>, Vec<Nonce>)>::deserialize(&mut rest).map_err(cut_short)?;
        let transactions = Packed::parse(body.slice(body.len() - rest.len()..))?;
        let listed: u64 = runs.iter().map(|run| u64::from(run.count)).sum();
        require(listed == u64::from(transactions.count), "a batch's ids and transactions differ")?;
        require(runs.iter().all(|run| run.count > 0), "a batch has an empty run of ids")?;
        let ids = Ids { runs, marks };
        require(nonces.len() <= ids.room_for_nonces(), "a batch has too many nonces")?;
        require(ids != Ids::default() || !nonces.is_empty(), "an empty batch has a body")?;
        Ok(Batch::assemble(hash, body, ids, nonces, transactions))
    }

    fn assemble(
        hash: Hash,
        body: Bytes,
        ids: Ids,
        nonces: Vec<Nonce>,
        transactions: Packed,
    ) -> Batch {
        let digest = BatchDigest {
            count: transactions.count,
            bytes: transactions.payload_bytes(),
            body: hash,
        };
        Batch { digest, body, ids, nonces, transactions }
    }

    pub fn digest(&self) -> BatchDigest {
        self.digest
    }

    pub fn is_empty(&self) -> bool {
        self.body.is_empty()
    }

    pub fn body(&self) -> &Bytes {
        &self.body
    }

    pub fn ids(&self) -> &Ids {
        &self.ids
    }

    pub fn runs(&self) -> &[Run] {
        &self.ids.runs
    }

    pub fn marks(&self) -> &[Mark] {
        &self.ids.marks
    }

    pub fn nonces(&self) -> &[Nonce] {
        &self.nonces
    }

    pub fn transactions(&self) -> &Packed {
        &self.transactions
    }
}
