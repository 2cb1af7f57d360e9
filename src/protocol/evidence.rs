//! When signed messages convict their signer.

use crate::types::{
    Batch, Committee, Evidence, Hash, Invalid, MAX_WINDOW, Opening, Quota, Step, require,
};

impl Evidence {
    /// Checks that this convicts the accused.
    pub fn check(&self, committee: &Committee) -> Result<(), Invalid> {
        let convicts = match self {
            Evidence::TwoBatches(one, other) => {
                one.check(committee)?;
                other.check(committee)?;
                let differ =
                    |epoch| other.digest(epoch).is_some_and(|it| Some(it) != one.digest(epoch));
                one.sender() == other.sender() && one.first.until(one.end()).any(differ)
            }
            Evidence::TwoVotes(one, other) => {
                let (one, other) = (one.check(committee)?, other.check(committee)?);
                one.sender == other.sender
                    && one.vote.next == other.vote.next
                    && one.vote != other.vote
            }
            Evidence::OverQuota(header) => {
                header.check(committee)?;
                !header.is_within_quota(committee)
            }
            Evidence::Malformed { header, epoch, body } => {
                require(body.len() <= Quota::MAX.max_body_bytes(), "the evidence is too large")?;
                header.check(committee)?;
                header.digest(*epoch).is_some_and(|digest| {
                    digest.body == Hash::of_bytes(body)
                        && !Batch::parse_at(committee.level, body.clone())
                            .is_ok_and(|batch| batch.digest() == digest)
                })
            }
            Evidence::FalseVote(opening) => {
                opening.value.check_size(committee)?;
                let key = &committee.member(opening.value.voter)?.key;
                !opening.verify(committee, key)?.is_true(committee)
            }
        };
        require(convicts, "the evidence shows no offence")
    }
}

impl Opening {
    /// A larger one convicts nobody, since no successor could carry it as evidence.
    pub fn check_size(&self, committee: &Committee) -> Result<(), Invalid> {
        let fits = self.headers.len() <= committee.n()
            && self.headers.iter().all(|header| header.digests.len() <= MAX_WINDOW.into());
        require(fits, "an opening is too large")
    }

    pub fn is_true(&self, committee: &Committee) -> bool {
        let digests = self.headers.iter().zip(committee.members()).map(|(header, member)| {
            let signed = header.sender() == *member && header.check(committee).is_ok();
            header.digest(self.previous.next).filter(|_| signed)
        });
        self.headers.len() == committee.n()
            && digests.collect::<Option<Vec<_>>>().is_some_and(|digests| {
                self.previous.extend(committee.hash(), &Step::of(&digests)) == self.vote
            })
    }
}
