//! The rules, and what a check returns.

use std::fmt;

/// What must hold in every run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Rule {
    /// Every commit and every closing point lies on one chain.
    OneOrder,
    /// The master signs one successor of each configuration, and a valid one.
    OneSuccessor,
    /// A stored block has a valid proof, and a batch of each member within its quota.
    ValidBlocks,
    /// A correct player's transactions are committed once each, in their session's order.
    ExactlyOnce,
    /// A resumed session is told the count and digest at its fence, and no earlier holder adds to it.
    FinalCount,
    /// An acknowledged transaction is at the position that its client was told.
    TrueReceipts,
    /// A correct player never signs against what it has signed, even across restarts.
    NoContradiction,
    /// Nothing signed leaves a correct node before what it vouches for is synced.
    SyncBeforeSend,
    /// No correct player is expelled, nor, while Δ holds for it, recorded as silent.
    NoFalseBlame,
    /// A prompt follower keeps its seat and its share, whatever others do.
    KeepsSeat,
    /// A crash or a planned stop pauses the others for about (t+1)·P.
    BriefPause,
    /// Byzantine and slow members hold commits up beyond a few P for only a small part of the time.
    SmallHoldUp,
    /// A player that is prompt again gets back its seat and its whole share.
    Return,
    /// A correct node halts only when the ledger has removed it, or replaced its key or disk.
    NoFalseHalt,
    /// A node starts from whatever a crash leaves, and forgets nothing that was synced.
    Restart,
    /// Once the faults have healed, all work gets done.
    Progress,
    /// No node spins, or stays inside a call.
    NoLivelock,
    NoPanic,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Violation {
    pub rule: Rule,
    pub detail: String,
}

pub type CheckResult<T = ()> = Result<T, Violation>;

impl Rule {
    pub fn broken(self, detail: impl fmt::Display) -> Violation {
        Violation { rule: self, detail: detail.to_string() }
    }

    pub fn demands(self, holds: bool, detail: impl FnOnce() -> String) -> CheckResult {
        if holds { Ok(()) } else { Err(self.broken(detail())) }
    }
}

impl fmt::Display for Violation {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{:?}: {}", self.rule, self.detail)
    }
}
