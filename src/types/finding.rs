//! The grounds for a reconfiguration, and the changes that they lead to.

use borsh::{BorshDeserialize, BorshSerialize};

use super::change::{Cause, Owed};
use super::committee::Committee;
use super::configuration::{Configuration, FULL_PACE};
use super::crypto::Domain;
use super::evidence::Evidence;
use super::ids::{AuditorId, Epoch, Incarnation, PlayerId};
use super::invalid::Invalid;
use super::order::Order;
use super::signed::{Signable, Signed};

/// One member's word that another's batches keep it waiting.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct SlowReport {
    pub reporter: PlayerId,
    pub slow: PlayerId,
}

impl Signable for SlowReport {
    const DOMAIN: Domain = Domain::SlowReport;
}

impl Signed<SlowReport> {
    pub fn check(&self, committee: &Committee) -> Result<&SlowReport, Invalid> {
        self.verify(committee, &committee.member(self.value.reporter)?.key)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Verdict {
    /// Given every prerequisite and 2Δ, the player did not answer this demand. At level 1 it stands
    /// for `Unseat` too.
    Silent {
        epoch: Epoch,
        owed: Owed,
    },
    /// The pace that the player's link was timed to carry. At level 1, lowering it takes f+1 reports.
    Pace {
        pace: u8,
        reports: Vec<Signed<SlowReport>>,
    },
    CaughtUp,
    /// From level 2. `epoch` was the first unfinished one, which dates the record.
    Unseat {
        epoch: Epoch,
        lapse: Lapse,
    },
}

impl Verdict {
    /// The first unfinished epoch at the time, if this is a verdict that suspends.
    pub fn epoch(&self) -> Option<Epoch> {
        match self {
            Verdict::Silent { epoch, .. } | Verdict::Unseat { epoch, .. } => Some(*epoch),
            Verdict::Pace { .. } | Verdict::CaughtUp => None,
        }
    }
}

/// What costs a member its seat, although it may have followed the protocol.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Lapse {
    Left(Signed<Leave>),
    /// It has not answered a probe within its patience, and f+1 members wait for it.
    Absent,
    /// Its account is empty.
    Late,
}

impl Lapse {
    pub fn cause(&self) -> Cause {
        match self {
            Lapse::Left(_) => Cause::Left,
            Lapse::Absent => Cause::Absent,
            Lapse::Late => Cause::Late,
        }
    }
}

/// A member's request to give up its seat in one configuration. It contradicts nothing, so a replica
/// signs it whatever the state of its disk.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Leave;

impl Signable for Leave {
    const DOMAIN: Domain = Domain::Leave;
}

/// What one auditor saw for itself.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Record {
    pub auditor: AuditorId,
    pub player: PlayerId,
    pub verdict: Verdict,
}

impl Signable for Record {
    const DOMAIN: Domain = Domain::Record;
}

/// What records must agree on to be counted together, in the order that findings are applied.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Topic {
    CaughtUp(PlayerId),
    Rejoin(PlayerId),
    Evidence(PlayerId),
    Order(u64),
    Suspend(PlayerId),
    Slower(PlayerId),
    Faster(PlayerId),
}

impl Topic {
    /// All but the order name a player.
    pub const PER_PLAYER: usize = 6;
}

impl Record {
    pub fn topic(&self, configuration: &Configuration) -> Topic {
        let pace_now = configuration.player(self.player).map_or(FULL_PACE, |player| player.pace);
        match self.verdict {
            Verdict::Silent { .. } | Verdict::Unseat { .. } => Topic::Suspend(self.player),
            Verdict::Pace { pace, .. } if pace < pace_now => Topic::Slower(self.player),
            Verdict::Pace { .. } => Topic::Faster(self.player),
            Verdict::CaughtUp => Topic::CaughtUp(self.player),
        }
    }
}

/// Asks that the configuration list the replica's present disk in place of another.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Rejoin {
    pub player: PlayerId,
    pub incarnation: Incarnation,
}

impl Signable for Rejoin {
    const DOMAIN: Domain = Domain::Rejoin;
}

/// One reason to close a configuration. Anyone can check it against that configuration.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Finding {
    Evidence(Evidence),
    /// Records of t+1 auditors on one topic, so that at least one is true.
    Records(Vec<Signed<Record>>),
    Order(Signed<Order>),
    Rejoin(Signed<Rejoin>),
}
