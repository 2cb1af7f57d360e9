//! One auditor, to which a test hands the other auditors' messages.

use std::sync::Arc;

use super::{DELTA, closing, seat};
use crate::auditor::agreement::ballot::{Ballot, Phase};
use crate::auditor::agreement::dolev_strong::Chain;
use crate::auditor::agreement::message::{Message, News};
use crate::auditor::agreement::proposal::{Contribution, Lock, Proposal};
use crate::auditor::agreement::synchroniser::Ready;
use crate::auditor::agreement::{Agreement, Candidate, Saved};
use crate::types::{AuditorId, Closing, Committee, Hash, Invalid, Signed, Time, encode};

/// Auditor 0.
pub struct Subject {
    pub committee: Committee,
    pub agreement: Agreement,
    pub now: Time,
}

impl Subject {
    pub fn new(committee: &Committee, saved: Option<Saved>) -> Subject {
        let key = seat(committee, 0).key;
        let agreement = Agreement::new(committee.clone(), AuditorId(0), key, DELTA, saved);
        Subject { committee: committee.clone(), agreement, now: Time::ZERO }
    }

    pub fn hear(&mut self, readies: Vec<Signed<Ready>>, news: News) -> Result<(), Invalid> {
        self.agreement.handle(self.now, AuditorId(1), Message { readies, news }.encode())
    }

    pub fn hear_ready(&mut self, auditor: u16, attempt: u64) {
        let (ready, key) =
            (Ready { auditor: AuditorId(auditor), attempt }, seat(&self.committee, auditor).key);
        self.hear(vec![Signed::new(ready, &self.committee, &key)], News::Ballots(vec![])).unwrap();
    }

    pub fn hear_ballots(&mut self, phase: Phase, attempt: u64, successor: Hash) {
        for auditor in [1, 2] {
            let ballot = Ballot::new(&seat(&self.committee, auditor), phase, attempt, successor);
            self.hear(vec![], News::Ballots(vec![ballot])).unwrap();
        }
    }

    pub fn hear_contribution(&mut self, auditor: u16, attempt: u64, contribution: &Contribution) {
        let chain =
            Chain::new(&seat(&self.committee, auditor), attempt, encode(contribution).into());
        self.hear(vec![], News::Chain(chain)).unwrap();
    }

    /// Runs an attempt's broadcast, in which `others` all contribute the same.
    pub fn broadcast(&mut self, attempt: u64, others: &[u16], contribution: &Contribution) {
        others.iter().for_each(|auditor| self.hear_ready(*auditor, attempt));
        others.iter().for_each(|auditor| self.hear_contribution(*auditor, attempt, contribution));
        self.now += DELTA * 4;
        self.agreement.advance(self.now);
    }

    pub fn sent(&mut self) -> Vec<Message> {
        let sent = std::iter::from_fn(|| self.agreement.poll_send());
        sent.map(|(_, body)| Message::decode(&body).unwrap()).collect()
    }

    pub fn ballots_sent(&mut self) -> Vec<Ballot> {
        let ballots = self.sent().into_iter().map(|message| match message.news {
            News::Ballots(ballots) => ballots,
            _ => vec![],
        });
        ballots.flatten().collect()
    }
}

pub fn lock(committee: &Committee, attempt: u64, variant: u16) -> Lock {
    let proposal = Proposal::judged(committee, closing(committee, variant).into()).unwrap();
    let subject = Phase::Prepare.subject(attempt, &proposal.successor);
    let prepares = (1..4).map(|auditor| seat(committee, auditor).endorse(&subject)).collect();
    Lock { attempt, proposal, prepares }
}

pub fn offer(closing: Closing) -> Contribution {
    Contribution::Closing(Arc::new(closing))
}

pub fn candidate(committee: &Committee, variant: u16, may_refuse: bool) -> Option<Candidate> {
    Some(Candidate { closing: closing(committee, variant).into(), may_refuse })
}
