//! The epoch map: what each member has signed for each unfinished epoch.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use bytes::Bytes;

use super::votes::{Chain, MemberVotes, certify};
use crate::types::wire::Sequencing;
use crate::types::{
    Batch, BatchDigest, Certificate, Committee, Epoch, Evidence, Hash, Header, Invalid, PlayerId,
    Step, Tip, require,
};

/// One member's batch for one epoch, as far as it has arrived.
#[derive(Clone, Default)]
pub struct BatchSlot {
    pub digest: Option<BatchDigest>,
    /// The newest header that signs `digest`. A player's own batch has none until it is synced.
    pub header: Option<Arc<Header>>,
    /// Matches `digest`.
    pub batch: Option<Batch>,
    /// A body that came from its proposer ahead of the header.
    early: Option<Batch>,
}

/// Something that arrived for the first time, and passed its checks.
pub enum Delivery {
    Header(Arc<Header>),
    /// Never the empty batch.
    Batch {
        epoch: Epoch,
        slot: usize,
        batch: Batch,
    },
    /// The first against its player.
    Evidence(Evidence),
}

/// The paper's `ledger[epoch]` for the epochs that are not committed yet: a slot for each member's
/// batch (Algorithm 1, line 9), and everyone's votes and round-3 messages (lines 14 and 20).
///
/// It keeps these true, whatever it is given:
/// - A digest is recorded only from a header that its member signed, within its quota, and it never
///   changes. A second one is evidence against that member.
/// - A batch in a slot matches that slot's digest.
/// - A member's chain grows by an epoch only when all n batches of that epoch are here.
/// - It spans at most 2W epochs from the last commit, so its memory is bounded.
pub struct EpochMap {
    committee: Committee,
    chain: Chain,
    epochs: BTreeMap<Epoch, Vec<BatchSlot>>,
    member_votes: Vec<MemberVotes>,
    /// For each slot, the epoch after the last that has a digest.
    proposed: Vec<Epoch>,
    evidence: BTreeMap<PlayerId, Evidence>,
    delivered: VecDeque<Delivery>,
}

impl EpochMap {
    pub fn new(committee: Committee, committed: Tip) -> EpochMap {
        EpochMap {
            chain: Chain::at(committed),
            epochs: BTreeMap::new(),
            member_votes: vec![MemberVotes::default(); committee.n()],
            proposed: vec![committed.next; committee.n()],
            evidence: BTreeMap::new(),
            delivered: VecDeque::new(),
            committee,
        }
    }

    /// Takes a header from anyone, and says whether it brought news. Only then is it verified.
    pub fn deliver_header(&mut self, header: &Arc<Header>) -> Result<bool, Invalid> {
        let slot = self.slot_of(header.sender())?;
        let window = self.committee.window;
        require(header.digests.len() <= window.into(), "a header proposes past the window")?;
        // A digest that could not be recorded now could be contradicted unnoticed later.
        let reaches_too_far = header.end() > self.chain.start().next.plus(2 * u64::from(window));
        if reaches_too_far || !self.is_news(slot, header) {
            return Ok(false);
        }
        header.check(&self.committee)?;
        match self.evidence_in(slot, header) {
            Some(offence) => self.accuse(offence),
            None => {
                self.record(slot, header);
                self.delivered.push_back(Delivery::Header(header.clone()));
            }
        }
        Ok(true)
    }

    pub fn brings_news(&self, header: &Header) -> bool {
        self.slot_of(header.sender()).is_ok_and(|slot| self.is_news(slot, header))
    }

    /// Takes a body, and says whether it was missing. Only its proposer may send it unvouched.
    pub fn deliver_body(
        &mut self,
        epoch: Epoch,
        player: PlayerId,
        body: Bytes,
        from_proposer: bool,
    ) -> Result<bool, Invalid> {
        let slot = self.slot_of(player)?;
        let limit = self.committee.member(player)?.quota().max_body_bytes();
        let level = self.committee.level;
        require(body.len() <= limit, "a body is over its player's quota")?;
        let Some(held) = self.slot_mut(epoch, slot).filter(|held| held.batch.is_none()) else {
            return Ok(false);
        };
        let Some(header) = held.header.clone() else {
            if from_proposer {
                held.early = Some(Batch::parse_at(level, body)?);
            }
            return Ok(from_proposer);
        };
        match Batch::parse_at(level, body.clone()) {
            Ok(batch) if Some(batch.digest()) == held.digest => self.fill(epoch, slot, batch),
            _ if held.digest.is_some_and(|digest| digest.body == Hash::of_bytes(&body)) => {
                self.accuse(Evidence::Malformed { header, epoch, body });
            }
            _ => return Err(Invalid("a body is not the one that its player signed")),
        }
        Ok(true)
    }

    /// Takes a batch that needs no check: the holder's own, or one that it stored.
    pub fn fill(&mut self, epoch: Epoch, slot: usize, batch: Batch) {
        let Some(held) = self.slot_mut(epoch, slot) else { return };
        (held.digest, held.batch) = (Some(batch.digest()), Some(batch.clone()));
        self.proposed[slot] = self.proposed[slot].max(epoch.next());
        if !batch.is_empty() {
            self.delivered.push_back(Delivery::Batch { epoch, slot, batch });
        }
    }

    /// Takes a header that needs no check.
    pub fn record(&mut self, slot: usize, header: &Arc<Header>) {
        for (epoch, digest) in (header.first.until(header.end())).zip(&header.digests) {
            let Some(held) = self.slot_mut(epoch, slot) else { continue };
            (held.digest, held.header) = (Some(*digest), Some(header.clone()));
            let early = held.early.take().filter(|batch| batch.digest() == *digest);
            let batch = if digest.is_empty() { Some(Batch::default()) } else { early };
            if let Some(batch) = batch.filter(|_| held.batch.is_none()) {
                self.fill(epoch, slot, batch);
            }
            self.proposed[slot] = self.proposed[slot].max(epoch.next());
        }
        let claims = header.claims();
        if self.is_linkable(&claims.vote) {
            self.member_votes[slot].votes.insert(claims.vote, header);
        }
        if self.is_linkable(&claims.round3) {
            self.member_votes[slot].round3.insert(claims.round3, header);
        }
    }

    pub fn poll_delivery(&mut self) -> Option<Delivery> {
        self.delivered.pop_front()
    }

    /// Adds the next epoch to the chain if all n of its batches are here.
    pub fn extend_chain(&mut self) -> bool {
        self.extend_chain_if(|slot| slot.batch.is_some())
    }

    /// For the master, which votes on nothing, and so needs only the signed digests.
    pub(super) fn extend_chain_unchecked(&mut self) -> bool {
        self.extend_chain_if(|slot| slot.digest.is_some())
    }

    fn extend_chain_if(&mut self, is_here: impl Fn(&BatchSlot) -> bool) -> bool {
        let slots = self.slots(self.chain.end().next);
        if slots.is_empty() || !slots.iter().all(is_here) {
            return false;
        }
        let step = Step::of(&self.digests(self.chain.end().next));
        self.chain.push(self.committee.hash(), step);
        true
    }

    pub fn certify(&self, round3_quorum: usize, beyond: Epoch) -> Option<Certificate> {
        certify(&self.member_votes, &self.chain, round3_quorum, beyond)
    }

    /// Forgets the epochs that `committed` finishes.
    pub fn start_at(&mut self, committed: Tip) {
        self.chain.start_at(committed);
        self.epochs = self.epochs.split_off(&committed.next);
        for (member, proposed) in self.member_votes.iter_mut().zip(&mut self.proposed) {
            member.votes.forget_up_to(committed.next);
            member.round3.forget_up_to(committed.next);
            *proposed = committed.next.max(*proposed);
        }
    }

    pub fn chain(&self) -> &Chain {
        &self.chain
    }

    pub fn member_votes(&self) -> &[MemberVotes] {
        &self.member_votes
    }

    pub fn proposed(&self) -> &[Epoch] {
        &self.proposed
    }

    /// The first epoch for which nobody has proposed.
    pub fn frontier(&self) -> Epoch {
        self.proposed.iter().copied().fold(self.chain.start().next, Epoch::max)
    }

    pub fn evidence(&self) -> impl Iterator<Item = &Evidence> {
        self.evidence.values()
    }

    /// One for each member, or none if nothing is known of the epoch.
    pub fn slots(&self, epoch: Epoch) -> &[BatchSlot] {
        self.epochs.get(&epoch).map_or(&[], Vec::as_slice)
    }

    pub fn batch(&self, epoch: Epoch, slot: usize) -> Option<&Batch> {
        self.slots(epoch).get(slot)?.batch.as_ref()
    }

    /// The batch with this digest, whoever proposed it: two members may propose the same bytes.
    pub fn batch_with(&self, epoch: Epoch, digest: BatchDigest) -> Option<&Batch> {
        let mut batches = self.slots(epoch).iter().filter_map(|held| held.batch.as_ref());
        batches.find(|batch| batch.digest() == digest)
    }

    /// Whether any batch of the epoch is known not to be empty.
    pub fn is_filled(&self, epoch: Epoch) -> bool {
        self.slots(epoch).iter().any(|slot| slot.digest.is_some_and(|it| !it.is_empty()))
    }

    /// The digests of an epoch on the chain.
    pub fn digests(&self, epoch: Epoch) -> Vec<BatchDigest> {
        self.slots(epoch).iter().filter_map(|slot| slot.digest).collect()
    }

    /// The signed batches of an epoch on the chain.
    pub fn headers(&self, epoch: Epoch) -> Vec<Arc<Header>> {
        self.slots(epoch).iter().filter_map(|slot| slot.header.clone()).collect()
    }

    /// Everything signed by the member in `slot` that a player who is stuck may lack.
    pub fn headers_of(&self, slot: usize) -> Vec<Arc<Header>> {
        let MemberVotes { votes, round3 } = &self.member_votes[slot];
        let proposals = self.epochs.values().filter_map(|slots| slots[slot].header.as_ref());
        let claims = votes.earliest_and_latest().chain(round3.earliest_and_latest());
        let mut headers: Vec<Arc<Header>> = Vec::new();
        for header in proposals.chain(claims) {
            if !headers.iter().any(|listed| Arc::ptr_eq(listed, header)) {
                headers.push(header.clone());
            }
        }
        headers
    }

    /// A batch as any holder passes it on: its header, with its body if it has one.
    pub fn vouched(&self, epoch: Epoch, slot: usize) -> Option<Sequencing> {
        let held = self.slots(epoch).get(slot)?;
        let (header, batch) = (held.header.clone()?, held.batch.as_ref()?);
        if batch.is_empty() {
            return Some(Sequencing::Header(header));
        }
        let (player, body) = (header.sender(), batch.body().clone());
        Some(Sequencing::Body { epoch, player, header: Some(header), body })
    }

    fn is_news(&self, slot: usize, header: &Header) -> bool {
        let MemberVotes { votes, round3 } = &self.member_votes[slot];
        let claims = header.claims();
        let mut proposals = header.first.until(header.end()).zip(&header.digests);
        proposals.any(|(epoch, digest)| {
            let known = self.slots(epoch).get(slot).and_then(|held| held.digest);
            self.is_open(epoch) && known != Some(*digest)
        }) || (self.is_linkable(&claims.vote) && votes.gains(&claims.vote, &self.chain))
            || (self.is_linkable(&claims.round3) && round3.gains(&claims.round3, &self.chain))
            || votes.rival(&claims.vote).is_some()
    }

    fn evidence_in(&self, slot: usize, header: &Arc<Header>) -> Option<Evidence> {
        if !header.is_within_quota(&self.committee) {
            return Some(Evidence::OverQuota(header.clone()));
        }
        for epoch in header.first.until(header.end()) {
            let known = self.slots(epoch).get(slot).and_then(|held| held.header.as_ref());
            if let Some(known) = known.filter(|known| known.digest(epoch) != header.digest(epoch)) {
                return Some(Evidence::TwoBatches(known.clone(), header.clone()));
            }
        }
        let rival = self.member_votes[slot].votes.rival(&header.claims().vote)?;
        let [one, other] = [rival, header].map(|it| Box::new(it.attestation.clone()));
        Some(Evidence::TwoVotes(one, other))
    }

    /// Keeps the first evidence against each member, which is all that it takes to expel it.
    pub fn accuse(&mut self, offence: Evidence) {
        if let Entry::Vacant(entry) = self.evidence.entry(offence.accused()) {
            entry.insert(offence.clone());
            self.delivered.push_back(Delivery::Evidence(offence));
        }
    }

    /// A follower's commit is at most W past ours, since it needs our vote, and it proposes at
    /// most W past that.
    fn is_open(&self, epoch: Epoch) -> bool {
        let first = self.chain.start().next;
        (first..first.plus(2 * u64::from(self.committee.window))).contains(&epoch)
    }

    /// A follower's vote needs our batch, so it is at most W past our commit.
    fn is_linkable(&self, tip: &Tip) -> bool {
        (1..=self.committee.window.into()).contains(&tip.next.since(self.chain.start().next))
    }

    fn slot_of(&self, player: PlayerId) -> Result<usize, Invalid> {
        self.committee.slot(player).ok_or(Invalid("the sender is not a member"))
    }

    fn slot_mut(&mut self, epoch: Epoch, slot: usize) -> Option<&mut BatchSlot> {
        if !self.is_open(epoch) {
            return None;
        }
        let n = self.committee.n();
        self.epochs.entry(epoch).or_insert_with(|| vec![BatchSlot::default(); n]).get_mut(slot)
    }
}
