//! From what the auditors broadcast in an attempt to the one closing that it proposes.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;

use super::ballot::Phase;
use crate::auditor::pool::fitting;
use crate::protocol::findings::apply_findings;
use crate::types::{AuditorId, Closing, Committee, Endorsement, Hash, check_quorum};

/// A valid closing, with the hash of the successor that follows from it.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Proposal {
    pub closing: Arc<Closing>,
    pub successor: Hash,
}

impl Proposal {
    pub fn judged(committee: &Committee, closing: Arc<Closing>) -> Option<Proposal> {
        let successor = *closing.judge(committee).ok()?.hash();
        Some(Proposal { closing, successor })
    }
}

/// A proposal that a quorum prepared.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Lock {
    pub attempt: u64,
    pub proposal: Proposal,
    pub prepares: Vec<Endorsement>,
}

impl Lock {
    /// Whether it is valid, and from an attempt before `attempt`.
    pub fn justifies(&self, committee: &Committee, attempt: u64) -> bool {
        let Proposal { closing, successor } = &self.proposal;
        let subject = Phase::Prepare.subject(self.attempt, successor);
        self.attempt < attempt
            && check_quorum(&self.prepares, &subject, committee).is_ok()
            && closing.judge(committee).is_ok_and(|next| next.hash() == successor)
    }
}

/// What one auditor broadcasts. A lock beats every closing, so its holder sends none.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Contribution {
    Nothing,
    Closing(Arc<Closing>),
    Lock(Lock),
}

impl Contribution {
    pub fn lock(&self) -> Option<&Lock> {
        match self {
            Contribution::Lock(lock) => Some(lock),
            _ => None,
        }
    }
}

/// Every auditor once, from seat `turn` mod m on.
pub fn in_turn(committee: &Committee, turn: u64) -> impl Iterator<Item = AuditorId> {
    let m = committee.master.auditors.len();
    let twice = committee.master.ids().chain(committee.master.ids());
    twice.skip((turn % m as u64) as usize).take(m)
}

/// The highest lock of an earlier attempt, or else a merge of the closings.
pub fn derive(
    committee: &Committee,
    attempt: u64,
    outcome: &BTreeMap<AuditorId, Bytes>,
) -> Option<Proposal> {
    let (mut locks, mut closings) = (Vec::new(), Vec::new());
    // Auditors take turns to come first, so that none picks the statuses of every attempt.
    for value in in_turn(committee, attempt).filter_map(|auditor| outcome.get(&auditor)) {
        match borsh::from_slice(value) {
            Ok(Contribution::Lock(lock)) => locks.push(lock),
            Ok(Contribution::Closing(closing)) => closings.push(closing),
            _ => {}
        }
    }
    locks.sort_by_key(|lock| Reverse(lock.attempt));
    let highest = locks.into_iter().find(|lock| lock.justifies(committee, attempt));
    highest.map(|lock| lock.proposal).or_else(|| merge(committee, &closings))
}

/// The first valid closing's statuses with everyone's findings, so that none can be kept out.
fn merge(committee: &Committee, closings: &[Arc<Closing>]) -> Option<Proposal> {
    let first = closings.iter().find_map(|closing| Proposal::judged(committee, closing.clone()))?;
    if closings.iter().all(|closing| closing.findings == first.closing.findings) {
        return Some(first);
    }
    let valid = closings.iter().filter(|it| apply_findings(committee, &it.findings).is_ok());
    let findings = fitting(committee, valid.flat_map(|closing| &closing.findings));
    let merged = Closing { findings, statuses: first.closing.statuses.clone() };
    Proposal::judged(committee, Arc::new(merged)).or(Some(first))
}
