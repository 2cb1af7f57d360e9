//! The master's signatures: on ending a configuration, and on its successor.

use std::collections::BTreeSet;

use borsh::{BorshDeserialize, BorshSerialize};

use super::closing::Closing;
use super::committee::Committee;
use super::configuration::Configuration;
use super::crypto::{Domain, Hash, PublicKey, SecretKey, Signature};
use super::finding::Finding;
use super::ids::AuditorId;
use super::invalid::{Invalid, require};

/// One auditor's share of the master's signature on a hash.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Endorsement {
    pub auditor: AuditorId,
    pub signature: Signature,
}

impl Endorsement {
    pub fn new(
        subject: &Hash,
        committee: &Committee,
        auditor: AuditorId,
        key: &SecretKey,
    ) -> Endorsement {
        let hash = Hash::of(Domain::Endorsement, &(subject, auditor));
        Endorsement { auditor, signature: (committee.scheme().sign)(key, &hash) }
    }

    pub fn check(&self, subject: &Hash, committee: &Committee) -> Result<(), Invalid> {
        let key = committee.master.key(self.auditor)?;
        require(self.is_by(key, subject, committee), "an auditor's signature does not verify")
    }

    fn is_by(&self, key: &PublicKey, subject: &Hash, committee: &Committee) -> bool {
        let hash = Hash::of(Domain::Endorsement, &(subject, self.auditor));
        (committee.scheme().verifies)(key, &hash, &self.signature)
    }
}

/// Checks that a quorum of distinct auditors signed `subject`.
pub fn check_quorum(
    endorsements: &[Endorsement],
    subject: &Hash,
    committee: &Committee,
) -> Result<(), Invalid> {
    let mut auditors = BTreeSet::new();
    for endorsement in endorsements {
        require(auditors.insert(endorsement.auditor), "an auditor's signature is repeated")?;
        endorsement.check(subject, committee)?;
    }
    require(auditors.len() >= committee.master.quorum(), "too few auditors signed")
}

/// The master's order to freeze. The findings speak for themselves, so auditors need not share them.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Reconfig {
    pub findings: Vec<Finding>,
    pub endorsements: Vec<Endorsement>,
}

impl Reconfig {
    pub fn subject(committee: &Committee) -> Hash {
        Hash::of(Domain::Reconfig, committee.hash())
    }

    /// How many auditors have endorsed this, which may be fewer than a quorum.
    pub fn endorsers(&self, committee: &Committee) -> usize {
        let subject = Reconfig::subject(committee);
        let listed = self.endorsements.iter().take(committee.master.auditors.len());
        let valid = listed.filter(|it| it.check(&subject, committee).is_ok());
        valid.map(|it| it.auditor).collect::<BTreeSet<_>>().len()
    }
}

/// A configuration with the master's signature: one link in a reader's chain of trust.
///
/// One that begins with a recovery has the authority's instead, as that of [`AuditorId::NONE`].
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct SignedConfiguration {
    pub configuration: Configuration,
    pub attempt: u64,
    pub endorsements: Vec<Endorsement>,
}

impl SignedConfiguration {
    /// What auditors sign for the configuration with this hash, which names its parent.
    pub fn subject(attempt: u64, successor: &Hash) -> Hash {
        Hash::of(Domain::NewConfiguration, &(attempt, successor))
    }

    pub fn check(&self, parent: &Committee) -> Result<Committee, Invalid> {
        let follows = self.configuration.parent == *parent.hash()
            && self.configuration.ledger == parent.ledger
            && Some(self.configuration.number) == parent.number.checked_add(1)
            && self.configuration.base.next >= parent.base.next;
        require(follows, "a configuration does not follow its parent")?;
        let next = parent.followed_by(self.configuration.clone())?;
        self.check_signers(next.hash(), parent)?;
        let is_pinned = parent.pinned_successor().is_none_or(|pinned| pinned == next.hash());
        require(is_pinned, "a configuration conflicts with the pinned one")?;
        Ok(next)
    }

    fn check_signers(&self, hash: &Hash, signers: &Committee) -> Result<(), Invalid> {
        let subject = SignedConfiguration::subject(self.attempt, hash);
        if self.configuration.recovery().is_none() {
            return check_quorum(&self.endorsements, &subject, signers);
        }
        let is_signed = matches!(self.endorsements[..], [only]
            if only.auditor == AuditorId::NONE && only.is_by(&signers.authority, &subject, signers));
        require(is_signed, "a recovery is not signed by this ledger's authority")
    }

    /// Whether this has been signed although `committee` stands in its place, or in its parent's.
    pub fn contradicts(&self, committee: &Committee) -> bool {
        let rival = &self.configuration;
        let differs = match rival.number.checked_sub(committee.number) {
            // The parent's master is trusted no longer. And a quorum of the present one may be too
            // few of the parent's, who can have endorsed a rival in an attempt that failed.
            Some(0) if committee.is_handed_over() && rival.recovery().is_none() => false,
            Some(0) => *rival != **committee,
            Some(1) => rival.parent != *committee.hash(),
            _ => false,
        };
        // Before a pinned configuration, the signers may be retired ones.
        differs
            && committee.pinned_successor().is_none()
            && rival.ledger == committee.ledger
            && self.check_signers(&Hash::of(Domain::Configuration, rival), committee).is_ok()
    }
}

/// The paper's `newConfig`: the signed successor, with the findings and statuses that justify it.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct NewConfiguration {
    pub signed: SignedConfiguration,
    pub closing: Closing,
}
