//! Numbers and names that must not be mixed up.

use std::fmt;

use borsh::{BorshDeserialize, BorshSerialize};

use super::crypto::LinkKey;

macro_rules! number {
    ($(#[$doc:meta])* $name:ident($inner:ty)) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(BorshSerialize, BorshDeserialize)]
        pub struct $name(pub $inner);

        impl fmt::Display for $name {
            fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(out)
            }
        }
    };
}

number! {
    /// One round of batches, counted from 0 across all configurations.
    Epoch(u64)
}
number! {
    /// A transaction's place in the ledger, counted from 0.
    Position(u64)
}
number! {
    /// A player's index in the roster. It never changes and is never reused.
    PlayerId(u16)
}
number! {
    /// An auditor's index in one configuration. It may differ in the next.
    AuditorId(u16)
}
number! {
    /// Tells one data directory of a player from its earlier and later ones.
    Incarnation(u64)
}

impl AuditorId {
    /// The index of no auditor in any master.
    pub const NONE: AuditorId = AuditorId(u16::MAX);
}

impl Epoch {
    pub fn plus(self, epochs: u64) -> Epoch {
        Epoch(self.0.saturating_add(epochs))
    }

    pub fn next(self) -> Epoch {
        self.plus(1)
    }

    /// How many epochs `self` is past `earlier`, or zero.
    pub fn since(self, earlier: Epoch) -> u64 {
        self.0.saturating_sub(earlier.0)
    }

    /// The epochs from `self` up to, but without, `end`.
    pub fn until(self, end: Epoch) -> impl DoubleEndedIterator<Item = Epoch> {
        (self.0..end.0).map(Epoch)
    }
}

/// A random number that tells one ledger from every other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct LedgerId(pub [u8; 16]);

impl fmt::Display for LedgerId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&hex::encode(self.0))
    }
}

/// One client's numbered stream of transactions.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, BorshSerialize, BorshDeserialize,
)]
pub struct SessionId {
    /// Lets a replica tell a session that it has forgotten from one that is new.
    pub opened: Epoch,
    pub random: u64,
}

impl SessionId {
    /// Set in `opened` where `random` is derived from the client's key. No ledger gets that far.
    const BOUND: u64 = 1 << 63;
    /// Set in `opened` where `random` is derived from the client's key and a name.
    const NAMED: u64 = SessionId::BOUND | 1 << 62;

    pub fn named(opened: Epoch, random: u64) -> SessionId {
        SessionId { opened: Epoch(opened.0 | SessionId::NAMED), random }
    }

    pub fn is_named(&self) -> bool {
        self.opened.0 >= SessionId::NAMED
    }

    /// The id that only the holder of `key` can claim, by showing `secret`. It needs no stored
    /// owner, so it stays that client's even if the replica loses its disk.
    pub fn bound(opened: Epoch, key: &LinkKey, secret: u64) -> SessionId {
        let opened = Epoch(opened.0 | SessionId::BOUND);
        let material = [&key.0[..], &secret.to_le_bytes(), &opened.0.to_le_bytes()].concat();
        let [a, b, c, d, e, f, g, h, ..] = blake3::derive_key("FairLedger 1 session", &material);
        let random = u64::from_le_bytes([a, b, c, d, e, f, g, h]);
        SessionId { opened, random }
    }

    pub fn is_bound(&self) -> bool {
        self.opened.0 & SessionId::BOUND != 0
    }

    pub fn is_bound_to(&self, key: &LinkKey, secret: u64) -> bool {
        *self == SessionId::bound(self.opened, key, secret)
    }

    /// The epoch in which the session was opened.
    pub fn epoch(&self) -> Epoch {
        Epoch(self.opened.0 & !if self.is_named() { SessionId::NAMED } else { SessionId::BOUND })
    }
}

/// What a fresh read puts into the ledger to prove that the answer came after the question.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Nonce(pub [u8; 16]);
