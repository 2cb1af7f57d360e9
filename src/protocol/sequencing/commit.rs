//! What a commit takes (Algorithm 1, lines 15 and 21).
//!
//! These functions check a commit that comes from elsewhere, for a member, the master or a reader. One
//! that a member puts together itself needs no second check: `EpochMap::deliver_header` has verified
//! each vote, and `da2a::votes::certify` counts them against the same thresholds.

use std::collections::BTreeSet;

use crate::types::{
    BatchDigest, Block, Certificate, Claims, CommitRule, Committee, FilledEpoch, Invalid,
    MAX_BLOCK_EPOCHS, MAX_WINDOW, Seal, Step, Tip, require,
};

impl Committee {
    /// How many round-3 messages a commit takes on top of a certificate.
    ///
    /// Departure: line 21 always waits for f+1. A commit must be visible in any n-f statuses
    /// (`Closing::closing_point`). With n >= 3f+1 the certificate's own votes are, so `two-round` needs no third
    /// round. With fewer members they are not, and only 2f+1 holders of the certificate leave a
    /// correct one among the statuses.
    pub fn round3_quorum(&self) -> usize {
        let f = usize::from(self.f);
        match self.preferred_rule {
            _ if self.n() <= 3 * f => 2 * f + 1,
            CommitRule::ThreeRound => f + 1,
            CommitRule::TwoRound => 0,
        }
    }

    /// The commit rule in force.
    pub fn rule(&self) -> CommitRule {
        if self.round3_quorum() == 0 { CommitRule::TwoRound } else { CommitRule::ThreeRound }
    }
}

impl Certificate {
    /// Checks that all n members voted for `tip` or for a chain that extends it.
    pub fn check_votes(&self, committee: &Committee) -> Result<(), Invalid> {
        self.check(committee, 0)
    }

    /// Checks the votes, and the round-3 messages that the rule in force asks for.
    pub fn check_commit(&self, committee: &Committee) -> Result<(), Invalid> {
        self.check(committee, committee.round3_quorum())
    }

    fn check(&self, committee: &Committee, round3_quorum: usize) -> Result<(), Invalid> {
        require(self.tip.next > committee.base.next, "a certificate is not past its base")?;
        require(self.path.len() <= MAX_WINDOW.into(), "a certificate's path is too long")?;
        require(self.attestations.len() <= 2 * committee.n(), "a certificate is too large")?;
        let chain = self.tip.along(committee.hash(), &self.path);
        let supporters = |field: fn(&Claims) -> &Tip| {
            let claims = self.attestations.iter().map(|attestation| &attestation.value);
            let senders = claims.filter(|claims| field(claims).is_on(&chain)).map(|it| it.sender);
            senders.collect::<BTreeSet<_>>().len()
        };
        require(supporters(|it| &it.vote) == committee.n(), "a certificate lacks a member's vote")?;
        require(supporters(|it| &it.round3) >= round3_quorum, "a commit lacks round-3 messages")?;
        // Steps that nobody signed for could be altered unnoticed.
        let is_signed = |tip: &Tip| {
            self.attestations.iter().any(|it| it.value.vote == *tip || it.value.round3 == *tip)
        };
        require(chain.last().is_some_and(is_signed), "a certificate's path ends unsigned")?;
        self.attestations.iter().try_for_each(|attestation| attestation.check(committee).map(drop))
    }
}

impl Block {
    /// Checks everything but the bodies, and returns every tip from `start` to the end.
    pub fn check(&self, committee: &Committee) -> Result<Vec<Tip>, Invalid> {
        let chain = self.chain(committee)?;
        match &self.seal {
            Seal::Commit(certificate) => certificate.check_commit(committee)?,
            Seal::Closed(successor) => drop(successor.check(committee)?),
        }
        Ok(chain)
    }

    /// As `check`, for a block of the past. The keys that closed its configuration may have been retired
    /// and stolen since, so the successor that is known already has the last word.
    pub fn check_before(
        &self,
        committee: &Committee,
        next: Option<&Committee>,
    ) -> Result<Vec<Tip>, Invalid> {
        let chain = self.check(committee)?;
        let fits = |next: &Committee| match &self.seal {
            Seal::Commit(commit) => commit.tip.next < next.base.next || commit.tip == next.base,
            Seal::Closed(successor) => successor.signed.configuration == **next,
        };
        require(next.is_none_or(fits), "a block conflicts with the closing of its configuration")?;
        Ok(chain)
    }

    /// Checks that the epochs lead from `start` to the seal's tip, without checking the seal.
    pub fn chain(&self, committee: &Committee) -> Result<Vec<Tip>, Invalid> {
        require(self.configuration == committee.number, "a block is of another configuration")?;
        require(self.start.next >= committee.base.next, "a block starts before its configuration")?;
        require(self.filled.len() <= 2 * usize::from(MAX_WINDOW), "a block lists too many epochs")?;
        let end = self.end();
        require(end.next.since(self.start.next) <= MAX_BLOCK_EPOCHS, "a block is too long")?;
        let empty = Step::of(&vec![BatchDigest::default(); committee.n()]);
        let mut filled = self.filled.iter().peekable();
        let mut steps = Vec::new();
        for epoch in self.start.next.until(end.next) {
            steps.push(match filled.next_if(|filled| filled.epoch == epoch) {
                Some(FilledEpoch { digests, .. }) => {
                    let fair = digests.len() == committee.n()
                        && committee.quotas().zip(digests).all(|(quota, it)| quota.admits(it));
                    require(fair, "an epoch does not hold one batch per member, within quota")?;
                    require(!digests.iter().all(BatchDigest::is_empty), "a listed epoch is empty")?;
                    Step::of(digests)
                }
                None => empty,
            });
        }
        require(filled.next().is_none(), "a block lists an epoch out of place")?;
        let chain = self.start.along(committee.hash(), &steps);
        require(chain.last() == Some(&end), "a block's epochs do not lead to its seal")?;
        Ok(chain)
    }
}
