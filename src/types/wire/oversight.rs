//! Messages between players and auditors, and among auditors.

use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;

use crate::types::batch::BatchDigest;
use crate::types::certificate::Certificate;
use crate::types::chain::Tip;
use crate::types::change::Owed;
use crate::types::closing::Status;
use crate::types::committee::Committee;
use crate::types::crypto::Hash;
use crate::types::evidence::Opening;
use crate::types::finding::{Finding, Leave, Record, SlowReport};
use crate::types::header::Header;
use crate::types::ids::{Epoch, PlayerId};
use crate::types::reconfiguration::{NewConfiguration, Reconfig};
use crate::types::signed::Signed;
use crate::types::time::Time;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Mode {
    #[default]
    Normal,
    Alert,
}

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Oversight {
    /// The probe of release 0.1, which gets a `Report`. With `timing`, the auditor wants a copy of each batch for a while.
    Poll {
        mode: Mode,
        timing: bool,
    },
    Report(Box<Report>),
    Demand(Demand),
    Opening(Box<Signed<Opening>>),
    Finding(Box<Finding>),
    Record(Box<Signed<Record>>),
    /// Players need a quorum of endorsements; auditors pass fewer among themselves.
    Reconfig(Arc<Reconfig>),
    /// With the digests behind each voted step, by which the master fetches the bodies.
    Status {
        status: Box<Signed<Status>>,
        digests: Vec<Vec<BatchDigest>>,
    },
    NewConfiguration(Arc<NewConfiguration>),
    /// The auditors' agreement on a successor, in its own encoding.
    Agreement {
        #[borsh(skip)]
        body: Bytes,
    },
    // Only to a node that knows level 2.
    /// Gets an `Echo` from a player. To another auditor it only shows that its sender is there.
    Probe(Probe),
    Echo(Box<Echo>),
    /// A demand for every uncommitted epoch up to its own, and for these of the member's bodies.
    SpanDemand {
        demand: Demand,
        bodies: Vec<Epoch>,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Probe {
    /// By the auditor's own clock.
    pub sent: Time,
    /// The configuration's hash, so that a replica can ask to leave one that it has yet to fetch.
    pub configuration: Hash,
    pub mode: Mode,
    pub timing: bool,
}

/// The answer to the latest probe. It is sent again, unasked, when a complaint or a leave begins.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Echo {
    pub sent: Time,
    pub report: Report,
    /// The complaint: the members for whom an epoch has waited longer than patience.
    pub awaited: Vec<PlayerId>,
    pub disk: DiskHealth,
    pub leave: Option<Signed<Leave>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum DiskHealth {
    Prompt,
    /// The last sync, or the one under way, has taken longer than patience.
    Slow,
    /// A sync has taken Δ and is not done.
    Hung,
}

/// A player's progress. Only the link vouches for it.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Report {
    pub committed: Tip,
    pub proposed: Epoch,
    pub voted: Epoch,
    /// Whether the configuration lists this replica's key and disk.
    pub listed: bool,
    /// Nothing has been committed for Δ, although there is work.
    pub stalled: bool,
    /// Some member's messages arrive only by way of others.
    pub detoured: bool,
    pub slow: Vec<Signed<SlowReport>>,
}

/// Asks a member for what it owes, and for whatever it holds of others' messages.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Demand {
    pub epoch: Epoch,
    pub owed: Owed,
    /// The last commit that the auditor knows of, unless that is the base.
    pub commit: Option<Arc<Certificate>>,
    /// Every member's signed digests, once a vote is owed.
    pub headers: Vec<Arc<Header>>,
    /// The epoch's certificate, once a round-3 message is owed.
    pub certificate: Option<Arc<Certificate>>,
}

impl Demand {
    /// The first epoch that the auditor does not know to be committed.
    pub fn unfinished(&self, committee: &Committee) -> Epoch {
        self.commit.as_ref().map_or(committee.base, |commit| commit.tip).next
    }
}
