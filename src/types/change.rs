//! What sets a configuration apart from its parent, and why.

use std::fmt;

use borsh::{BorshDeserialize, BorshSerialize};

use super::ids::{Epoch, PlayerId};
use super::level::Level;

/// One difference between a configuration and its parent, with the reason.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Change {
    Convicted(PlayerId, Offence),
    Expelled(PlayerId),
    Suspended {
        player: PlayerId,
        epoch: Epoch,
        owed: Owed,
    },
    Seated(PlayerId),
    Paced {
        player: PlayerId,
        pace: u8,
    },
    Rejoined(PlayerId),
    Admitted(PlayerId),
    Removed(PlayerId),
    SharesSet,
    KeyChanged(PlayerId),
    // From level 2.
    Unseated {
        player: PlayerId,
        cause: Cause,
    },
    LevelRaised(Level),
    TermsSet,
    MasterSet,
    AuthorityChanged,
    /// The authority closed the parent, and signed this configuration in the master's place.
    Recovered(Assurance),
    /// A recovery took this member's status on trust.
    Trusted(PlayerId),
}

/// What a recovery can say of the commits before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Assurance {
    /// If a trusted member is correct, every commit is kept.
    Complete,
    /// Too few auditors confirmed that the closed configuration was the latest.
    Unconfirmed,
    /// No member's disk survived, so it closed at the last commit of a copy.
    FromCopy,
}

impl fmt::Display for Assurance {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Assurance::Complete => "from surviving disks",
            Assurance::Unconfirmed => {
                "from surviving disks without the master's confirmation, so later commits may be lost"
            }
            Assurance::FromCopy => "from a copy, so later commits may be lost",
        })
    }
}

impl Change {
    /// The player that this suspends, with or without blame.
    pub fn suspends(&self) -> Option<PlayerId> {
        match self {
            Change::Suspended { player, .. } | Change::Unseated { player, .. } => Some(*player),
            _ => None,
        }
    }
}

/// Why a member is suspended without blame, from the mildest cause on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub enum Cause {
    Left,
    Absent,
    Late,
}

impl fmt::Display for Cause {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Cause::Left => "it asked to leave",
            Cause::Absent => "it was absent while the others waited for it",
            Cause::Late => "its messages were late for too long",
        })
    }
}

/// A message that a member owes for an epoch, in causal order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub enum Owed {
    Batch,
    Vote,
    Opening,
    Round3,
}

impl fmt::Display for Owed {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Owed::Batch => "batch",
            Owed::Vote => "vote",
            Owed::Opening => "account of its vote",
            Owed::Round3 => "round-3 message",
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Offence {
    TwoBatches,
    TwoVotes,
    OverQuota,
    Malformed,
    FalseVote,
}

impl fmt::Display for Offence {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Offence::TwoBatches => "signed two different batches for one epoch",
            Offence::TwoVotes => "signed two different votes for one epoch",
            Offence::OverQuota => "signed a batch over its quota",
            Offence::Malformed => "signed a malformed batch",
            Offence::FalseVote => "signed a vote that its own account does not support",
        })
    }
}
