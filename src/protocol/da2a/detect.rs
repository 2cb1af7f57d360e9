//! `detect()`: who holds up the unfinished epochs.
//!
//! It walks their messages in causal order: batches, votes, round 3 (Algorithm 2, line 4), and names
//! those who owe the earliest kind that is missing. The master then demands it of them, with every
//! prerequisite, and gives them their time (line 5, in `auditor/master/search.rs`).
//!
//! Departure: the paper counts the relays' testimony, which can name a follower: one that reached the
//! relays just after they were asked, or that is late only for lack of an earlier message. Here nobody
//! is named until it has ignored a demand that came with every prerequisite.

use std::sync::Arc;

use super::deliver::{Delivery, EpochMap};
use crate::types::wire::{Demand, Sequencing};
use crate::types::{
    Batch, BatchDigest, Certificate, Committee, Epoch, Evidence, Header, Invalid, Opening, Owed,
    Signed,
};

/// One auditor's own epoch map, filled by what the members send it.
///
/// Headers are cumulative, so its questions are about a *span*: all epochs from the first that it has
/// no proof of commit for, up to and with a `last` one.
pub struct Detector {
    committee: Committee,
    epoch_map: EpochMap,
    commit: Option<Arc<Certificate>>,
}

impl Detector {
    pub fn new(committee: Committee) -> Detector {
        let epoch_map = EpochMap::new(committee.clone(), committee.base);
        Detector { committee, epoch_map, commit: None }
    }

    /// The highest commit seen in this configuration.
    pub fn commit(&self) -> Option<&Arc<Certificate>> {
        self.commit.as_ref()
    }

    /// The first epoch that is not known to be committed.
    pub fn epoch(&self) -> Epoch {
        self.epoch_map.chain().start().next
    }

    /// The newest epoch that someone has proposed, and that the window lets everyone else propose.
    pub fn newest(&self) -> Option<Epoch> {
        let end = self.epoch_map.frontier().min(self.epoch().plus(self.committee.window.into()));
        self.epoch().until(end).next_back()
    }

    /// Takes what the member in slot `from` has sent.
    pub fn handle(&mut self, from: usize, message: Sequencing) -> Result<(), Invalid> {
        match message {
            Sequencing::Header(header) => self.epoch_map.deliver_header(&header).map(drop),
            Sequencing::Body { epoch, player, header, body } => {
                header.iter().try_for_each(|it| self.epoch_map.deliver_header(it).map(drop))?;
                let from_proposer = self.committee.slot(player) == Some(from);
                self.epoch_map.deliver_body(epoch, player, body, from_proposer).map(drop)
            }
            Sequencing::Certificate(commit) if commit.tip.next > self.epoch() => {
                commit.check_commit(&self.committee)?;
                self.adopt(commit);
                Ok(())
            }
            _ => Ok(()),
        }
    }

    /// A false opening convicts its voter. A true one of another vote holds a second batch.
    pub fn handle_opening(&mut self, opening: Box<Signed<Opening>>) -> Result<(), Invalid> {
        opening.value.check_size(&self.committee)?;
        opening.verify(&self.committee, &self.committee.member(opening.value.voter)?.key)?;
        if !opening.value.is_true(&self.committee) {
            self.epoch_map.accuse(Evidence::FalseVote(opening));
            return Ok(());
        }
        opening.value.headers.iter().try_for_each(|it| self.epoch_map.deliver_header(it).map(drop))
    }

    pub fn poll_delivery(&mut self) -> Option<Delivery> {
        self.epoch_map.poll_delivery()
    }

    /// Moves past whatever the headers so far commit.
    pub fn follow(&mut self) {
        while self.epoch_map.extend_chain_unchecked() {}
        if let Some(commit) = self.epoch_map.certify(self.committee.round3_quorum(), self.epoch()) {
            self.adopt(Arc::new(commit));
        }
    }

    /// The causally earliest kind of message that the span lacks, and the slots that owe it. Here a
    /// batch is its signed digest.
    pub fn debts(&self, last: Epoch) -> (Owed, Vec<usize>) {
        let (chain, votes) = (self.epoch_map.chain(), self.epoch_map.member_votes());
        let owing = |owes: &dyn Fn(usize) -> bool| -> Vec<usize> {
            (0..self.committee.n()).filter(|slot| owes(*slot)).collect()
        };
        if chain.end().next <= last {
            let epochs = || chain.end().next.until(last.next());
            return (
                Owed::Batch,
                owing(&|slot| epochs().any(|it| self.digest(it, slot).is_none())),
            );
        }
        match owing(&|slot| self.voted(slot) <= last) {
            debtors if !debtors.is_empty() => (Owed::Vote, debtors),
            _ => (Owed::Round3, owing(&|slot| votes[slot].round3.reach(chain) <= last)),
        }
    }

    /// For each slot, the first epoch that it is not known to have proposed.
    pub fn proposed(&self) -> &[Epoch] {
        self.epoch_map.proposed()
    }

    /// Whether some body of `epoch` that `voter` needs is not here.
    pub fn lacks_body_for(&self, voter: usize, epoch: Epoch) -> bool {
        (0..self.committee.n()).any(|it| it != voter && self.epoch_map.batch(epoch, it).is_none())
    }

    /// The first epoch that the member in `slot` is not known to have voted for.
    pub fn voted(&self, slot: usize) -> Epoch {
        self.epoch_map.member_votes()[slot].votes.reach(self.epoch_map.chain())
    }

    /// The bodies of `origin` that are not here, and that one of `voters` may lack for its vote.
    pub fn missing_bodies(
        &self,
        origin: usize,
        voters: &[usize],
        last: Epoch,
    ) -> Vec<(Epoch, BatchDigest)> {
        let first = voters.iter().filter(|it| **it != origin).map(|it| self.voted(*it)).min();
        let epochs = first.unwrap_or(last.next()).until(last.next());
        let missing = epochs.filter(|epoch| self.epoch_map.batch(*epoch, origin).is_none());
        missing.filter_map(|epoch| Some((epoch, self.digest(epoch, origin)?))).collect()
    }

    /// A batch with its body, if that is here and is not empty.
    pub fn body(&self, epoch: Epoch, origin: usize) -> Option<Sequencing> {
        self.epoch_map.vouched(epoch, origin).filter(|it| matches!(it, Sequencing::Body { .. }))
    }

    pub fn batch_with(&self, epoch: Epoch, digest: BatchDigest) -> Option<&Batch> {
        self.epoch_map.batch_with(epoch, digest)
    }

    /// The demand to the member in `slot`, with every prerequisite but the bodies. One that has voted
    /// for another chain must open that vote, and learns from the headers who has misled it.
    pub fn demand(&self, slot: usize, owed: Owed, last: Epoch) -> Demand {
        let tip = self.epoch_map.chain().tip_before(last.next());
        let votes = &self.epoch_map.member_votes()[slot].votes;
        let differs = owed == Owed::Vote && tip.is_some_and(|tip| votes.rival(&tip).is_some());
        let mut headers: Vec<Arc<Header>> = Vec::new();
        for epoch in self.voted(slot).until(last.next()).filter(|_| owed == Owed::Vote) {
            for header in self.epoch_map.headers(epoch) {
                if !headers.iter().any(|listed| Arc::ptr_eq(listed, &header)) {
                    headers.push(header);
                }
            }
        }
        Demand {
            epoch: last,
            owed: if differs { Owed::Opening } else { owed },
            commit: self.commit.clone(),
            headers,
            certificate: self.epoch_map.certify(0, last).map(Arc::new),
        }
    }

    fn digest(&self, epoch: Epoch, slot: usize) -> Option<BatchDigest> {
        self.epoch_map.slots(epoch).get(slot)?.digest
    }

    fn adopt(&mut self, commit: Arc<Certificate>) {
        self.epoch_map.start_at(commit.tip);
        self.commit = Some(commit);
    }
}
