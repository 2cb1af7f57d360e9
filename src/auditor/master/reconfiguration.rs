//! `reconfigure` and its statuses (Algorithm 2, lines 9-21): freeze the members, collect n-f statuses, fetch the bodies
//! up to the closing point, and agree with the other auditors.
//!
//! Departure: line 12 waits 2Δ. This waits for counts, never for a timeout, so it is safe whatever the
//! delays. And the paper's master holds no bodies; this one fetches them before it signs, so that the
//! epochs it keeps cannot be lost with the few members that voted for them.

use std::collections::BTreeMap;
use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;

use super::suffix::{Bodies, UncertifiedSuffix};
use crate::auditor::agreement::{self, Agreement};
use crate::auditor::identity::AuditorIdentity;
use crate::auditor::pool::EvidencePool;
use crate::protocol::fetch::{Arrival, BodyFetcher};
use crate::types::wire::{ANSWER_BUDGET_BYTES, Oversight};
use crate::types::{
    AuditorId, BatchDigest, Block, Closing, Committee, Endorsement, Epoch, Finding, Hash, Invalid,
    Network, NewConfiguration, Peer, PlayerId, Reconfig, Seal, Signed, Status, Step, Time, require,
};

/// The part of a reconfiguration that must survive a restart.
#[derive(Clone, BorshSerialize, BorshDeserialize)]
pub struct SavedReconfiguration {
    pub findings: Vec<Finding>,
    pub agreement: Option<agreement::Saved>,
    /// Of every closing that this auditor has proposed or approved.
    suffixes: Vec<UncertifiedSuffix>,
    bodies: Bodies,
}

impl SavedReconfiguration {
    pub fn new(findings: Vec<Finding>) -> SavedReconfiguration {
        SavedReconfiguration {
            findings,
            agreement: None,
            suffixes: Vec::new(),
            bodies: Bodies::new(),
        }
    }
}

/// One auditor's part in closing one configuration.
///
/// It proposes or approves a closing only when it holds every body that the closing keeps without a
/// certificate. Each status in it has been checked, and came from its own signer.
pub struct Reconfiguration {
    committee: Committee,
    identity: AuditorIdentity,
    saved: SavedReconfiguration,
    has_changed: bool,
    pub agreement: Agreement,
    endorsements: BTreeMap<AuditorId, Endorsement>,
    statuses: BTreeMap<PlayerId, Signed<Status>>,
    /// What each peer's last status said its steps stand for.
    digests: BTreeMap<Peer, BTreeMap<Hash, Vec<BatchDigest>>>,
    /// The status that accounts for the closing that this auditor proposed, once it has.
    proposed: Option<Oversight>,
    fetcher: BodyFetcher,
    resends: usize,
    resend_at: Time,
}

impl Reconfiguration {
    pub fn new(
        committee: Committee,
        identity: &AuditorIdentity,
        saved: SavedReconfiguration,
    ) -> Reconfiguration {
        let AuditorIdentity { id: me, key, delta } = identity.clone();
        let endorsement = Endorsement::new(&Reconfig::subject(&committee), &committee, me, &key);
        Reconfiguration {
            agreement: Agreement::new(committee.clone(), me, key, delta, saved.agreement.clone()),
            endorsements: BTreeMap::from([(me, endorsement)]),
            has_changed: true,
            statuses: BTreeMap::new(),
            digests: BTreeMap::new(),
            proposed: None,
            fetcher: BodyFetcher::default(),
            resends: 0,
            resend_at: Time::ZERO,
            committee,
            identity: identity.clone(),
            saved,
        }
    }

    pub fn take_changed(&mut self) -> bool {
        self.agreement.take_changed() | std::mem::take(&mut self.has_changed)
    }

    pub fn saved(&self) -> SavedReconfiguration {
        SavedReconfiguration { agreement: Some(self.agreement.saved()), ..self.saved.clone() }
    }

    pub fn add_endorsement(&mut self, endorsement: Endorsement) -> Result<(), Invalid> {
        if !self.endorsements.contains_key(&endorsement.auditor) {
            endorsement.check(&Reconfig::subject(&self.committee), &self.committee)?;
            self.endorsements.insert(endorsement.auditor, endorsement);
            if self.endorsements.len() == self.committee.master.quorum() {
                self.resend_at = Time::ZERO;
            }
        }
        Ok(())
    }

    /// Lines 19-21. `digests` say what the status's steps stand for, by which bodies are fetched.
    pub fn add_status(
        &mut self,
        from: Peer,
        status: Signed<Status>,
        digests: Vec<Vec<BatchDigest>>,
    ) -> Result<(), Invalid> {
        let is_full = digests.iter().all(|digests| digests.len() == self.committee.n());
        let steps = digests.iter().map(|digests| Step::of(digests));
        let matches = is_full && steps.eq(status.value.voted.iter().copied());
        require(matches, "a status comes with digests that are not its own")?;
        if self.statuses.get(&status.value.player) != Some(&status) {
            status.check(&self.committee)?;
        }
        let hashes = status.value.voted.iter().map(|step| step.digests);
        self.digests.insert(from, hashes.zip(digests).collect());
        // An auditor may pass on another status of a byzantine player than the one it sent here.
        if self.committee.player_of(from) == Some(status.value.player) {
            self.statuses.entry(status.value.player).or_insert(status);
        }
        Ok(())
    }

    pub fn add_body(&mut self, epoch: Epoch, body: Bytes) -> Result<(), Invalid> {
        let Arrival { key, batch, was_asked } = self.fetcher.receive(epoch, body)?;
        self.saved.bodies.extend(was_asked.then(|| (key, batch.body().clone())));
        Ok(())
    }

    pub fn bodies(&self) -> &Bodies {
        &self.saved.bodies
    }

    pub fn missing_endorsements(&self) -> usize {
        self.committee.master.quorum().saturating_sub(self.endorsements.len())
    }

    pub fn missing_statuses(&self) -> usize {
        (self.committee.n() - usize::from(self.committee.f)).saturating_sub(self.statuses.len())
    }

    pub fn awaited(&self) -> Vec<PlayerId> {
        let members = self.committee.members().iter().copied();
        members.filter(|player| !self.statuses.contains_key(player)).collect()
    }

    pub fn deadline(&self) -> Time {
        self.agreement.deadline().map_or(self.resend_at, |it| it.min(self.resend_at))
    }

    /// Proposes a closing once n-f statuses and its bodies are here, and takes part in the agreement.
    pub fn advance(&mut self, now: Time, pool: &EvidencePool, network: &mut dyn Network) {
        if self.resend_at <= now {
            self.resend(now, network);
        }
        if self.proposed.is_none() && self.missing_statuses() == 0 {
            let statuses = self.statuses.values().cloned().collect();
            let closing = Closing { findings: pool.findings(), statuses };
            if self.secure(&closing, network) {
                self.proposed = self.account_for(&closing);
                self.tell_auditors(self.proposed.clone(), network);
                self.agreement.propose(now, closing);
            }
        }
        self.agreement.advance(now);
        if let Some(candidate) = self.agreement.candidate()
            && self.secure(&candidate.closing, network)
        {
            self.agreement.approve(now);
        }
        while let Some((to, body)) = self.agreement.poll_send() {
            let peers = self.committee.auditor_peers().skip(to.0.into()).take(1);
            self.committee.oversight(Oversight::Agreement { body }).send_all(network, peers);
        }
    }

    /// The block that `successor` seals, with its bodies, if this auditor has them.
    pub fn into_block(mut self, successor: Arc<NewConfiguration>) -> Option<(Block, Bodies)> {
        let base = successor.signed.configuration.base;
        let suffix = self.saved.suffixes.into_iter().find(|it| it.end == base)?;
        let keys = suffix.bodies().map(|(epoch, digest)| (epoch, digest.body));
        let bodies = keys.filter_map(|key| self.saved.bodies.remove_entry(&key));
        let (bodies, UncertifiedSuffix { start, filled, .. }) = (bodies.collect(), suffix);
        let seal = Seal::Closed(successor);
        Some((Block { configuration: self.committee.number, start, filled, seal }, bodies))
    }

    /// Says whether every body that `closing` keeps is here, and otherwise asks for more of them.
    fn secure(&mut self, closing: &Closing, network: &mut dyn Network) -> bool {
        let base = closing.closing_point(&self.committee);
        if self.saved.suffixes.iter().any(|suffix| suffix.end == base) {
            return true;
        }
        let Some(suffix) =
            UncertifiedSuffix::of(closing, &self.committee, |it| self.digests_of(it))
        else {
            return false;
        };
        let mut missing: Vec<_> = suffix.bodies().collect();
        missing.retain(|(epoch, digest)| !self.saved.bodies.contains_key(&(*epoch, digest.body)));
        if missing.is_empty() {
            self.saved.suffixes.push(suffix);
            self.has_changed = true;
            return true;
        }
        if self.fetcher.outstanding_bytes() == 0 {
            for query in self.fetcher.ask(missing.into_iter(), ANSWER_BUDGET_BYTES) {
                query.send_all(network, self.holder(closing));
            }
        }
        false
    }

    /// Each voter of the closing chain in turn, then each other auditor.
    fn holder(&self, closing: &Closing) -> Option<Peer> {
        let voters = self.voters(closing).filter_map(|it| self.committee.slot(it.value.player));
        let voters = voters.map(|slot| self.committee.peer(slot));
        let holders: Vec<_> = voters.chain(self.identity.others(&self.committee)).collect();
        holders.get(self.resends.saturating_sub(1).checked_rem(holders.len())?).copied()
    }

    fn voters<'a>(&self, closing: &'a Closing) -> impl Iterator<Item = &'a Signed<Status>> {
        let base = closing.closing_point(&self.committee);
        closing.statuses.iter().filter(move |it| base.is_on(&it.value.chain(&self.committee)))
    }

    /// What lets another auditor fetch the bodies of `closing`, even if its voters are gone.
    fn account_for(&self, closing: &Closing) -> Option<Oversight> {
        let status = Box::new(self.voters(closing).next()?.clone());
        let digests = status.value.voted.iter().filter_map(|step| self.digests_of(step)).collect();
        Some(Oversight::Status { status, digests })
    }

    fn digests_of(&self, step: &Step) -> Option<Vec<BatchDigest>> {
        self.digests.values().find_map(|known| known.get(&step.digests)).cloned()
    }

    /// Line 11, repeated until it is answered. Members get it only with a quorum's endorsements.
    fn resend(&mut self, now: Time, network: &mut dyn Network) {
        (self.resend_at, self.resends) = (now + self.identity.delta / 2, self.resends + 1);
        self.fetcher.reset();
        let endorsements = self.endorsements.values().copied().collect();
        let reconfig = Reconfig { findings: self.saved.findings.clone(), endorsements };
        let awaited = self.awaited().into_iter().filter(|_| self.missing_endorsements() == 0);
        let players = awaited.filter_map(|it| Some(self.committee.peer(self.committee.slot(it)?)));
        // Evidence can be large, so a copy that is still being sent gets no second.
        let peers = players.chain(self.identity.others(&self.committee));
        let peers: Vec<_> = peers.filter(|peer| network.path(*peer).unsent == 0).collect();
        self.committee.oversight(Oversight::Reconfig(Arc::new(reconfig))).send_all(network, peers);
        self.tell_auditors(self.proposed.clone(), network);
    }

    fn tell_auditors(&self, message: Option<Oversight>, network: &mut dyn Network) {
        if let Some(message) = message {
            self.committee
                .oversight(message)
                .send_all(network, self.identity.others(&self.committee));
        }
    }
}
