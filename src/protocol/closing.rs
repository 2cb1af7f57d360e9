//! Choosing the closing point, and with it the successor (Algorithm 2, lines 13-14).
//!
//! This is the rule that safety rests on: whatever anyone has committed must lie at or below the
//! closing point. It is one pure function of the findings and the statuses, so the master's choice is
//! not trusted: every player derives it again.

use std::collections::{BTreeMap, BTreeSet};

use super::disaster::RecoveryOrder;
use super::findings::apply_findings;
use crate::types::{
    Closing, Committee, Configuration, Invalid, NewConfiguration, Reconfig, Signed, Status, Tip,
    check_quorum, require,
};

impl Closing {
    /// The only configuration that may follow `committee` on these grounds.
    ///
    /// Departure: line 12 waits 2Δ and takes whichever statuses have come, which makes safety depend on
    /// timing. Here it takes a count: n-f. And line 13 drops every member that sent no status, though it
    /// may be correct and only cut off. Here only findings change a seat.
    pub fn judge(&self, committee: &Committee) -> Result<Committee, Invalid> {
        let mut players = BTreeSet::new();
        for status in &self.statuses {
            require(players.insert(status.check(committee)?.player), "a status is repeated")?;
        }
        let needed = committee.n() - usize::from(committee.f);
        require(players.len() >= needed, "closing takes n-f statuses")?;
        let next = apply_findings(committee, &self.findings)?;
        committee.followed_by(Configuration { base: self.closing_point(committee), ..next })
    }

    /// The longest chain with a certificate among the statuses, or else the configuration's base.
    pub fn certified(&self, committee: &Committee) -> Tip {
        let tips = self.statuses.iter().map(|status| status.value.certified(committee));
        longest(tips).unwrap_or(committee.base)
    }

    /// The closing point: the longest chain that has a certificate or the votes of f+1 statuses.
    ///
    /// That covers every commit. With n >= 3f+1, a certificate leaves f+1 correct voters among any n-f
    /// statuses. With fewer members, 2f+1 round-3 messages leave one correct holder of it. Either way
    /// a correct member has voted the chain, and so holds its bodies.
    ///
    /// Departure: line 14 looks for a certificate only. All its correct holders may be among the f
    /// whose statuses are missing, and the paper then drops an epoch that one of them has committed.
    pub fn closing_point(&self, committee: &Committee) -> Tip {
        let mut votes = BTreeMap::<Tip, usize>::new();
        for tip in self.statuses.iter().flat_map(|status| status.value.chain(committee)) {
            *votes.entry(tip).or_default() += 1;
        }
        let voted = votes.into_iter().filter(|(_, count)| *count > committee.f.into());
        let candidates = voted.map(|(tip, _)| tip).chain([self.certified(committee)]);
        longest(candidates).unwrap_or(committee.base)
    }
}

/// Ties go to the lowest hash, so that everyone picks the same chain.
pub(super) fn longest(tips: impl Iterator<Item = Tip>) -> Option<Tip> {
    tips.max_by_key(|tip| (tip.next, std::cmp::Reverse(tip.hash)))
}

impl Signed<Status> {
    pub fn check(&self, committee: &Committee) -> Result<&Status, Invalid> {
        let status = self.verify(committee, &committee.member(self.value.player)?.key)?;
        require(status.voted.len() <= committee.window.into(), "a status votes past the window")?;
        status.certificate.iter().try_for_each(|certificate| certificate.check_votes(committee))?;
        Ok(status)
    }
}

impl Reconfig {
    /// What a member checks before it freezes (Algorithm 1, line 24): who signed, and on what grounds.
    pub fn check(&self, committee: &Committee) -> Result<(), Invalid> {
        check_quorum(&self.endorsements, &Reconfig::subject(committee), committee)?;
        apply_findings(committee, &self.findings).map(drop)
    }
}

impl NewConfiguration {
    /// What a player checks before it enters the successor (Algorithm 1, line 27).
    pub fn check(&self, parent: &Committee) -> Result<Committee, Invalid> {
        let next = self.signed.check(parent)?;
        let derived = match RecoveryOrder::behind(self) {
            Some(order) => order.judge(parent)?,
            None => self.closing.judge(parent)?,
        };
        let justified = derived.hash() == next.hash();
        require(justified, "a successor does not follow from its evidence and statuses")?;
        Ok(next)
    }
}
