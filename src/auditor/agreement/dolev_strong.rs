//! Dolev-Strong broadcast, with every auditor as a sender at once.
//!
//! A value counts if it comes with r signatures by the end of round r, its sender's first, and
//! whoever accepts it adds a signature and passes it on. With more rounds than byzantine auditors,
//! a value accepted in the last round bears a correct auditor's signature, so all have it.
//! A round lasts 2Δ: one for the message, and one because auditors start up to Δ apart.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;

use super::seat::Seat;
use crate::protocol::findings::MAX_FINDINGS_BYTES;
use crate::types::{AuditorId, Domain, Endorsement, Hash, Invalid, Time, require};

/// The largest findings, with the statuses of the largest committee.
pub const MAX_VALUE_BYTES: usize = MAX_FINDINGS_BYTES + (3 << 20);

/// A value with the signatures of its sender, then of each auditor that passed it on.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Chain {
    pub attempt: u64,
    pub signatures: Vec<Endorsement>,
    pub value: Bytes,
}

impl Chain {
    pub fn new(seat: &Seat, attempt: u64, value: Bytes) -> Chain {
        Chain { attempt, signatures: Vec::new(), value }.signed(seat)
    }

    pub fn signed(mut self, seat: &Seat) -> Chain {
        let subject = self.subject(seat, self.sender().unwrap_or(seat.me));
        self.signatures.push(seat.endorse(&subject));
        self
    }

    pub fn sender(&self) -> Option<AuditorId> {
        self.signatures.first().map(|signature| signature.auditor)
    }

    fn subject(&self, seat: &Seat, sender: AuditorId) -> Hash {
        let value = Hash::of_bytes(&self.value);
        Hash::of(Domain::Broadcast, &(seat.committee.hash(), self.attempt, sender, value))
    }

    /// Returns the sender, if the chain is within the limits of a broadcast of so many rounds.
    pub fn check_form(&self, rounds: usize) -> Result<AuditorId, Invalid> {
        require(self.signatures.len() <= rounds, "a broadcast has more signatures than rounds")?;
        require(self.value.len() <= MAX_VALUE_BYTES, "a broadcast is too large")?;
        self.sender().ok_or(Invalid("a broadcast is not signed"))
    }

    pub fn check(&self, seat: &Seat, sender: AuditorId) -> Result<(), Invalid> {
        let subject = self.subject(seat, sender);
        let mut signers = BTreeSet::new();
        self.signatures.iter().try_for_each(|signature| {
            require(signers.insert(signature.auditor), "an auditor's signature is repeated")?;
            signature.check(&subject, &seat.committee)
        })
    }
}

/// One auditor's part in the broadcasts of one attempt.
pub struct Broadcast {
    start: Time,
    delta: Duration,
    rounds: usize,
    /// At most two values for each sender, since two show it to be byzantine.
    accepted: BTreeMap<AuditorId, Vec<Bytes>>,
}

impl Broadcast {
    /// `own` is for the caller to send to everyone.
    pub fn start(now: Time, delta: Duration, rounds: usize, own: &Chain) -> Broadcast {
        let accepted = own.sender().map(|me| (me, vec![own.value.clone()])).into_iter().collect();
        Broadcast { start: now, delta, rounds, accepted }
    }

    /// Takes a chain of this attempt, and returns it signed if it must be passed on to everyone.
    pub fn handle(
        &mut self,
        now: Time,
        seat: &Seat,
        chain: Chain,
    ) -> Result<Option<Chain>, Invalid> {
        let sender = chain.check_form(self.rounds)?;
        let round = chain.signatures.len();
        let known = self.accepted.get(&sender).map_or(&[][..], Vec::as_slice);
        if now > self.end_of(round) || known.len() == 2 || known.contains(&chain.value) {
            return Ok(None);
        }
        chain.check(seat, sender)?;
        self.accepted.entry(sender).or_default().push(chain.value.clone());
        Ok((round < self.rounds).then(|| chain.signed(seat)))
    }

    pub fn end(&self) -> Time {
        self.end_of(self.rounds)
    }

    fn end_of(&self, round: usize) -> Time {
        self.start + self.delta.saturating_mul(2 * round as u32)
    }

    /// The value of each sender that sent exactly one, once the broadcast is over.
    ///
    /// A single round tolerates no equivocation anyway, so it is over when all have spoken.
    pub fn outcome(&self, now: Time, seat: &Seat) -> Option<BTreeMap<AuditorId, Bytes>> {
        let complete = self.rounds == 1 && self.accepted.len() == seat.m();
        let single = self.accepted.iter().filter(|(_, values)| values.len() == 1);
        (complete || now >= self.end())
            .then(|| single.map(|(sender, values)| (*sender, values[0].clone())).collect())
    }
}
