//! What the authority and the nodes say to each other in order to recover a ledger.

use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};

use crate::types::certificate::Certificate;
use crate::types::closing::Status;
use crate::types::crypto::Hash;
use crate::types::finding::Rejoin;
use crate::types::reconfiguration::NewConfiguration;
use crate::types::signed::Signed;

/// Each gets a [`Testimony`], and may be repeated. Only the authority's link takes a node past `Inquire`.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum RecoveryStep {
    /// Changes nothing.
    Inquire,
    /// A member votes no more in the configuration with this hash, and an auditor signs no more.
    Freeze(Hash),
    Enter(Arc<NewConfiguration>),
}

/// What one node has to offer to a recovery.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Testimony {
    /// The hash of the configuration that it is in.
    pub configuration: Hash,
    /// A replica's last commit in that configuration.
    pub commit: Option<Arc<Certificate>>,
    pub witness: Witness,
}

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Witness {
    /// It has a seat, and its listed disk. It shows its status once its freeze is synced.
    Member(Option<Box<Signed<Status>>>),
    /// It is a player with a disk that is not listed.
    NewDisk(Signed<Rejoin>),
    /// Any other replica. Its ledger is only a copy.
    Copy,
    Auditor {
        is_frozen: bool,
        /// It has begun an ordinary closing.
        is_closing: bool,
        /// It has endorsed no successor, and would remember if it had.
        vouches: bool,
    },
}
