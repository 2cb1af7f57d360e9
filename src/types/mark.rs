//! What the ledger holds of a named session, so that it can be resumed from the ledger alone.

use borsh::{BorshDeserialize, BorshSerialize};

use super::crypto::LinkKey;
use super::ids::{Epoch, SessionId};

/// Stands for a session's name, which never leaves its client.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct NameHash([u8; 32]);

impl NameHash {
    pub fn of(name: &str) -> NameHash {
        NameHash(blake3::derive_key("FairLedger 2 name", name.as_bytes()))
    }

    /// The id of the session that `key` creates under this name in the epoch `opened`. Its random part
    /// does not depend on the epoch, so the name can be found by it.
    pub fn session(&self, key: &LinkKey, opened: Epoch) -> SessionId {
        let material = [key.0, self.0].concat();
        let [a, b, c, d, e, f, g, h, ..] = blake3::derive_key("FairLedger 2 session", &material);
        SessionId::named(opened, u64::from_le_bytes([a, b, c, d, e, f, g, h]))
    }
}

/// A hash of a sequence of transactions, which does not depend on how batches cut it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, BorshSerialize, BorshDeserialize)]
pub struct RunningDigest([u8; 16]);

impl RunningDigest {
    pub fn push(&mut self, transaction: &[u8]) {
        let hash = blake3::Hasher::new().update(&self.0).update(transaction).finalize();
        self.0.copy_from_slice(&hash.as_bytes()[..16]);
    }
}

/// The start of a client's key, by which a player shares its room for names.
pub type Owner = [u8; 4];

/// All of a named session's state after one batch. A batch has one for each named session in it.
///
/// A mark whose `holder` is higher than the last one's is a *fence*: nothing of an earlier holder
/// follows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Mark {
    pub session: SessionId,
    pub owner: Owner,
    /// Counts the clients that have claimed the name, from 1.
    pub holder: u32,
    /// How many transactions the session has, and their digest.
    pub count: u64,
    pub digest: RunningDigest,
    /// For how many of the last of them a client may still want the receipts.
    pub kept: u32,
}

impl Mark {
    pub const BYTES: usize = 52;

    /// The state before the first fence.
    pub fn first(session: SessionId, key: &LinkKey) -> Mark {
        let [a, b, c, d, ..] = key.0;
        let digest = RunningDigest::default();
        Mark { session, owner: [a, b, c, d], holder: 0, count: 0, digest, kept: 0 }
    }

    pub fn kept_from(&self) -> u64 {
        self.count.saturating_sub(self.kept.into())
    }

    pub fn keeping_from(self, number: u64) -> Mark {
        Mark { kept: u32::try_from(self.count.saturating_sub(number)).unwrap_or(u32::MAX), ..self }
    }
}
