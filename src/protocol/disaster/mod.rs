//! Recovery: the authority closes a configuration that the master cannot.
//!
//! [`RecoveryOrder::judge`] is the rule, which every node checks. [`inquest`] is how the authority
//! comes to an order from what the nodes tell it.
//!
//! **It keeps every commit** of the configuration, if one trusted member is correct. A commit holds
//! that member's vote, given after it synced all n bodies, and it gives its status only once it has
//! synced a promise to vote no more. So every commit, past or future, is on its voted chain. The
//! closing point is the end of the longest such chain, and the inquest refuses chains that part.
//! The epochs above the last commit rest on their voter's word alone, so all must be trusted.
//!
//! **It is the only successor**, if enough auditors vouch. Each has synced a promise to sign no more in
//! the configuration, and had endorsed nothing. The rest are no quorum even with t liars, so the master
//! has signed no successor and never will. The authority itself stores its order before it sends it,
//! and sends only that one again. With too few auditors a successor may exist that no survivor has
//! seen, and the configuration tells every reader so ([`Assurance`]).

mod inquest;

use std::collections::BTreeSet;

pub use inquest::{Inquest, Obstacle, Plan};

use super::closing::longest;
use super::findings::{apply_findings, unchanged_successor};
use crate::types::{
    Assurance, AuditorId, Cause, Change, Closing, Committee, Configuration, Endorsement, Finding,
    Invalid, Level, Master, NewConfiguration, PlayerId, SecretKey, SignedConfiguration, Standing,
    Tip, require,
};

/// The order numbers that a recovery uses up if it replaces the master: more than anyone has signed.
pub const VOIDED_ORDERS: u64 = 1 << 32;

/// All that the authority decides in a recovery. It signs the successor that follows from it, which
/// names the closed configuration's hash and the closing point.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RecoveryOrder {
    /// The statuses of the members that it trusts, and the requests to rejoin.
    pub closing: Closing,
    pub tip: Tip,
    pub assurance: Assurance,
    /// The members that it suspends.
    pub absent: Vec<PlayerId>,
    pub master: Master,
}

impl RecoveryOrder {
    /// The order that `successor` claims to follow from, if it begins with a recovery.
    pub fn behind(successor: &NewConfiguration) -> Option<RecoveryOrder> {
        let next = &successor.signed.configuration;
        Some(RecoveryOrder {
            assurance: next.recovery()?,
            closing: successor.closing.clone(),
            tip: next.base,
            absent: next.changes.iter().filter_map(Change::suspends).collect(),
            master: next.master.clone(),
        })
    }

    /// The only configuration that may follow `committee` by this order.
    pub fn judge(&self, committee: &Committee) -> Result<Committee, Invalid> {
        let Closing { findings, statuses } = &self.closing;
        let mut trusted = BTreeSet::new();
        for status in statuses {
            require(trusted.insert(status.check(committee)?.player), "a status is repeated")?;
        }
        let closes_there = match self.closing.longest_voted(committee) {
            Some(voted) => voted == self.tip && self.assurance != Assurance::FromCopy,
            None => self.assurance == Assurance::FromCopy,
        };
        require(closes_there, "a recovery does not close where its survivors voted")?;
        let is_rejoin = |finding: &Finding| matches!(finding, Finding::Rejoin(it) if !trusted.contains(&it.value.player));
        require(findings.iter().all(is_rejoin), "a recovery's findings are not lost disks")?;

        let mut next = match findings.is_empty() {
            true => unchanged_successor(committee),
            false => apply_findings(committee, findings)?,
        };
        let trust = trusted.into_iter().map(Change::Trusted);
        next.changes.splice(..0, [Change::Recovered(self.assurance)].into_iter().chain(trust));
        for &player in &self.absent {
            let seat = next.players.get_mut(usize::from(player.0));
            let seat = seat.filter(|it| it.standing == Standing::Member);
            seat.ok_or(Invalid("a recovery suspends a player that is no member"))?.standing =
                Standing::Suspended;
            next.changes.push(Change::Unseated { player, cause: Cause::Absent });
        }
        if self.master != next.master {
            next.master = self.master.clone();
            next.changes.push(Change::MasterSet);
            // The old master may hold orders that would bring it back.
            next.last_order = next.last_order.saturating_add(VOIDED_ORDERS);
        }
        if next.level < Level::TWO {
            next.level = Level::TWO;
            next.changes.push(Change::LevelRaised(Level::TWO));
        }
        committee.followed_by(Configuration { base: self.tip, ..next })
    }

    pub fn sign(
        &self,
        committee: &Committee,
        authority: &SecretKey,
    ) -> Result<NewConfiguration, Invalid> {
        let next = self.judge(committee)?;
        let subject = SignedConfiguration::subject(0, next.hash());
        let endorsements = vec![Endorsement::new(&subject, committee, AuditorId::NONE, authority)];
        let configuration = Configuration::clone(&next);
        let signed = SignedConfiguration { configuration, attempt: 0, endorsements };
        Ok(NewConfiguration { signed, closing: self.closing.clone() })
    }
}

impl Closing {
    /// The end of the longest chain that any one status voted.
    fn longest_voted(&self, committee: &Committee) -> Option<Tip> {
        longest(self.statuses.iter().filter_map(|it| it.value.chain(committee).pop()))
    }
}
