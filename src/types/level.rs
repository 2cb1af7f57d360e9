//! The format level: which values a ledger may hold, and by which rules they are judged.

use std::{fmt, io};

use borsh::{BorshDeserialize, BorshSerialize};

/// A ledger keeps its level until the authority raises it, so that the releases which know only that
/// level can still take part and read. A release knows every level up to its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub struct Level(pub u8);

impl Level {
    /// Release 0.1.
    pub const ONE: Level = Level(1);
    /// Adds suspension without blame, the orders on the level and the terms, recovery, and named sessions.
    pub const TWO: Level = Level(2);
    /// The highest that this release knows.
    pub const LATEST: Level = Level::TWO;

    pub fn is_known(self) -> bool {
        (Level::ONE..=Level::LATEST).contains(&self)
    }
}

/// Why a configuration cannot be decoded although nothing may be wrong with it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("format level {0} needs a later release")]
pub struct LaterLevel(pub Level);

impl LaterLevel {
    /// The cause of a failure to decode, if it is this.
    pub fn behind(error: &io::Error) -> Option<LaterLevel> {
        error.get_ref()?.downcast_ref().copied()
    }
}

impl fmt::Display for Level {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(out)
    }
}
