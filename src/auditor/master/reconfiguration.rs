//! `reconfigure` and its statuses (Algorithm 2, lines 9-21): freeze the members, collect n-f statuses, fetch the bodies
//! up to the closing point, and agree with the other auditors.
//!
//! Departure: line 12 waits 2Δ. This waits for counts, never for a timeout, so it is safe whatever the
//! delays. And the paper's master holds no bodies; this one fetches them before it signs, so that the
//! epochs it keeps cannot be lost with the few members that voted for them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;

use super::suffix::{Bodies, UncertifiedSuffix};
use crate::auditor::agreement::{self, Agreement, Candidate};
use crate::auditor::identity::AuditorIdentity;
use crate::auditor::pool::EvidencePool;
use crate::protocol::da2a::Detector;
use crate::protocol::fetch::{Arrival, BodyFetcher};
use crate::types::wire::{ANSWER_BUDGET_BYTES, Oversight};
use crate::types::{
    AuditorId, BatchDigest, Block, Closing, Committee, Endorsement, Epoch, Finding, Hash, Invalid,
    Lane, Network, NewConfiguration, Peer, PlayerId, Reconfig, Seal, Signed, Status, Step, Time,
    require,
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

/// What the auditor has from its detection.
#[derive(Clone, Copy)]
pub struct Known<'a> {
    pub pool: &'a EvidencePool,
    pub detector: &'a Detector,
    pub is_current: &'a dyn Fn(&Finding) -> bool,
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
    /// How many holders have been given up on, and when the present one will be.
    holders_tried: u32,
    asked_at_try: BTreeMap<Peer, u32>,
    next_holder_at: Option<Time>,
    resend_at: Time,
}

impl Reconfiguration {
    pub fn new(
        committee: Committee,
        identity: &AuditorIdentity,
        saved: SavedReconfiguration,
    ) -> Reconfiguration {
        let AuditorIdentity { id: me, key, tuning } = identity.clone();
        let endorsement = Endorsement::new(&Reconfig::subject(&committee), &committee, me, &key);
        Reconfiguration {
            agreement: Agreement::new(
                committee.clone(),
                me,
                key,
                tuning.delta,
                saved.agreement.clone(),
            ),
            endorsements: BTreeMap::from([(me, endorsement)]),
            has_changed: true,
            statuses: BTreeMap::new(),
            digests: BTreeMap::new(),
            proposed: None,
            fetcher: BodyFetcher::default(),
            holders_tried: 0,
            asked_at_try: BTreeMap::new(),
            next_holder_at: None,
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

    /// Whether a correct auditor may have seen a quorum. Until then this one may stay alone for good,
    /// if its grounds were over by the time that the others heard of them.
    pub fn is_seconded(&self) -> bool {
        self.endorsements.len() > self.committee.master.t.into()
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
        self.agreement
            .deadline()
            .into_iter()
            .chain(self.next_holder_at)
            .fold(self.resend_at, Time::min)
    }

    /// Proposes a closing once n-f statuses and its bodies are here, and takes part in the agreement.
    /// What goes unanswered for `period` is asked again.
    pub fn advance(
        &mut self,
        now: Time,
        period: Duration,
        Known { pool, detector, is_current }: Known,
        network: &mut dyn Network,
    ) {
        if self.resend_at <= now {
            self.resend_at = now + period;
            self.resend(self.findings(pool), network);
        }
        // A holder that is still sending is not asked again, since it may be those very bodies.
        let mut quiet_since = now;
        if self.next_holder_at.take_if(|at| *at <= now).is_some() {
            (self.holders_tried, quiet_since) = (self.holders_tried + 1, now - period);
            self.fetcher.reset();
        }
        if self.proposed.is_none() && self.missing_statuses() == 0 {
            let statuses = self.statuses.values().cloned().collect();
            let closing = Closing { findings: self.findings(pool), statuses };
            if self.secure(&closing, detector, quiet_since, network) {
                self.proposed = self.account_for(&closing);
                self.tell_auditors(self.proposed.clone(), network);
                self.agreement.propose(now, closing);
            }
        }
        self.agreement.advance(now);
        if let Some(Candidate { closing, may_refuse }) = self.agreement.candidate()
            && (!may_refuse
                || closing.findings.iter().all(|it| is_current(it) || self.began_with(it)))
            && self.secure(&closing, detector, quiet_since, network)
        {
            self.agreement.approve(now);
        }
        let is_fetching = self.fetcher.outstanding_bytes() > 0;
        self.next_holder_at = is_fetching.then(|| self.next_holder_at.unwrap_or(now + period));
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

    fn began_with(&self, finding: &Finding) -> bool {
        let topic = finding.check(&self.committee);
        self.saved.findings.iter().any(|own| own == finding || own.check(&self.committee) == topic)
    }

    /// The current findings, or else those that this auditor began with.
    fn findings(&self, pool: &EvidencePool) -> Vec<Finding> {
        Some(pool.findings())
            .filter(|it| !it.is_empty())
            .unwrap_or_else(|| self.saved.findings.clone())
    }

    /// Says whether every body that `closing` keeps is here. Otherwise it asks the present holder for
    /// more of them, if no bulk has come from that one since `quiet_since`. An auditor's link may never
    /// fall quiet during a closing, so one is also asked whenever the number of tries has doubled.
    fn secure(
        &mut self,
        closing: &Closing,
        detector: &Detector,
        quiet_since: Time,
        network: &mut dyn Network,
    ) -> bool {
        let base = closing.closing_point(&self.committee);
        if self.saved.suffixes.iter().any(|suffix| suffix.end == base) {
            return true;
        }
        let Some(suffix) =
            UncertifiedSuffix::of(closing, &self.committee, |it| self.digests_of(it))
        else {
            return false;
        };
        let seen = suffix.bodies().filter_map(|(epoch, digest)| {
            Some(((epoch, digest.body), detector.batch_with(epoch, digest)?.body().clone()))
        });
        self.saved.bodies.extend(seen);
        let mut missing: Vec<_> = suffix.bodies().collect();
        missing.retain(|(epoch, digest)| !self.saved.bodies.contains_key(&(*epoch, digest.body)));
        if missing.is_empty() {
            self.saved.suffixes.push(suffix);
            self.has_changed = true;
            return true;
        }
        if self.fetcher.outstanding_bytes() == 0 {
            let holder = self.holder(closing).filter(|it| {
                let is_due =
                    self.asked_at_try.get(it).is_none_or(|last| self.holders_tried > 2 * last);
                network.path(*it).bulk_received_at <= quiet_since
                    || (is_due && self.committee.auditor_of(*it).is_some())
            });
            self.asked_at_try.extend(holder.map(|it| (it, self.holders_tried)));
            for query in self.fetcher.ask(missing.into_iter(), ANSWER_BUDGET_BYTES) {
                query.send_all(network, holder);
            }
        }
        false
    }

    /// Each voter of the closing chain in turn, then each other auditor.
    fn holder(&self, closing: &Closing) -> Option<Peer> {
        let voters = self.voters(closing).filter_map(|it| self.committee.slot(it.value.player));
        let voters = voters.map(|slot| self.committee.peer(slot));
        let holders: Vec<_> = voters.chain(self.identity.others(&self.committee)).collect();
        holders.get((self.holders_tried as usize).checked_rem(holders.len())?).copied()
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
    fn resend(&self, findings: Vec<Finding>, network: &mut dyn Network) {
        let reconfig =
            Reconfig { findings, endorsements: self.endorsements.values().copied().collect() };
        let awaited = self.awaited().into_iter().filter(|_| self.missing_endorsements() == 0);
        let players = awaited.filter_map(|it| Some(self.committee.peer(self.committee.slot(it)?)));
        let (lane, parcel) =
            self.committee.oversight(Oversight::Reconfig(Arc::new(reconfig))).pack();
        for peer in players.chain(self.identity.others(&self.committee)) {
            // Evidence can be large, so a copy that is still being sent gets no second.
            if lane == Lane::Urgent || network.path(peer).unsent == 0 {
                network.send(peer, lane, parcel.clone());
            }
        }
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
