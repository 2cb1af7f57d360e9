//! The master's loop (Algorithm 2, lines 3-8): an auditor's work in one configuration, from the first
//! poll until it has grounds to close.
//!
//! Departure: the paper's master follows every epoch, and runs `detect()` on each. Here it stays off the
//! commit path, and searches only when a member complains of a stall.

use std::collections::BTreeMap;

use super::reconfiguration::{Reconfiguration, SavedReconfiguration};
use crate::auditor::identity::AuditorIdentity;
use crate::auditor::pool::EvidencePool;
use crate::auditor::watch::Watch;
use crate::protocol::da2a::{Detector, Silence};
use crate::service::{LinkTiming, ReadmissionBackoff};
use crate::types::wire::{Oversight, Report, Sequencing, send};
use crate::types::{
    Committee, Epoch, Finding, Invalid, LostState, Network, Peer, PlayerId, Record, Signed, Time,
    Topic, Verdict, require,
};

/// How many demands a member may miss because it is still fetching the configuration.
const MAX_EXTENSIONS: u32 = 8;

/// All that an auditor knows of the configuration in force. It is dropped when the successor comes.
///
/// It begins at most one reconfiguration, and never takes that back. Until then it looks for faults;
/// from then on it only gathers what the closing needs.
pub struct ConfigurationState {
    pub committee: Committee,
    pub identity: AuditorIdentity,
    pub watch: Watch,
    pub detector: Detector,
    timing: LinkTiming,
    pub pool: EvidencePool,
    pub reconfiguration: Option<Reconfiguration>,
    /// Who let the last demand run out, until the ledger moves.
    pub silent: Vec<PlayerId>,
    /// The detector's first unfinished epoch, as of the last turn.
    unfinished: Epoch,
    /// Since when the pool has held grounds to close, or since when this auditor has been closing.
    pub grounds_since: Option<Time>,
    extensions: BTreeMap<PlayerId, u32>,
    next_search: Time,
    pub advanced_at: Time,
}

impl ConfigurationState {
    pub fn new(committee: Committee, identity: AuditorIdentity) -> ConfigurationState {
        ConfigurationState {
            watch: Watch::new(committee.clone(), identity.delta),
            detector: Detector::new(committee.clone(), identity.delta),
            timing: LinkTiming::new(committee.clone(), identity.delta),
            pool: EvidencePool::new(committee.clone()),
            reconfiguration: None,
            silent: Vec::new(),
            unfinished: committee.base.next,
            grounds_since: None,
            extensions: BTreeMap::new(),
            next_search: Time::ZERO,
            advanced_at: Time::ZERO,
            committee,
            identity,
        }
    }

    pub fn resume_reconfiguration(&mut self, saved: SavedReconfiguration) -> Result<(), LostState> {
        let filed = saved.findings.iter().try_for_each(|finding| self.pool.add(finding.clone()));
        filed.map_err(|_| LostState("a stored finding is not of its configuration"))?;
        self.reconfiguration =
            Some(Reconfiguration::new(self.committee.clone(), &self.identity, saved));
        Ok(())
    }

    pub fn handle_sequencing(
        &mut self,
        now: Time,
        from: Peer,
        message: Sequencing,
    ) -> Result<(), Invalid> {
        let Some(slot) = self.committee.slot_of(from) else { return Ok(()) };
        self.timing.observe(now, slot, &message);
        if self.detector.is_searching() || matches!(message, Sequencing::Certificate(_)) {
            self.detector.handle(message)?;
        }
        Ok(())
    }

    pub fn handle(
        &mut self,
        now: Time,
        from: Peer,
        message: Oversight,
        backoff: &ReadmissionBackoff,
        network: &mut dyn Network,
    ) -> Result<(), Invalid> {
        let (player, auditor) = (self.committee.player_of(from), self.committee.auditor_of(from));
        require(player.is_some() || auditor.is_some(), "only players and auditors take part")?;
        match (message, player, auditor) {
            (Oversight::Report(report), Some(player), _) => {
                require(report.slow.len() <= self.committee.n(), "a report names too many")?;
                self.handle_report(now, player, *report, backoff, network);
            }
            (Oversight::Opening(opening), Some(_), _) => self.detector.handle_opening(opening)?,
            (Oversight::Finding(finding), ..) => self.file(now, *finding, backoff)?,
            (Oversight::Record(record), _, Some(_)) => self.pool.add_record(*record)?,
            (Oversight::Reconfig(reconfig), _, Some(_)) => {
                reconfig.findings.iter().try_for_each(|it| self.file(now, it.clone(), backoff))?;
                // Of t+1 endorsers one is correct, and so has heard enough members answer.
                let t = usize::from(self.committee.master.t);
                if self.reconfiguration.is_none() && reconfig.endorsers(&self.committee) > t {
                    self.close_if_justified(now);
                }
                if let Some(reconfiguration) = &mut self.reconfiguration {
                    reconfig
                        .endorsements
                        .iter()
                        .try_for_each(|it| reconfiguration.add_endorsement(*it))?;
                }
            }
            (Oversight::Status { status, digests }, ..) => {
                if let Some(reconfiguration) = &mut self.reconfiguration {
                    reconfiguration.add_status(from, *status, digests)?;
                }
            }
            (Oversight::Agreement { body }, _, Some(auditor)) => {
                if let Some(reconfiguration) = &mut self.reconfiguration {
                    reconfiguration.agreement.handle(now, auditor, body)?;
                }
            }
            _ => return Err(Invalid("a message is not for its sender to send")),
        }
        Ok(())
    }

    pub fn greet(&self, peer: Peer, network: &mut dyn Network) {
        if self.committee.player_of(peer).is_some() {
            self.watch.poll_message().send(network, peer);
        }
        if let Some(slot) = self.committee.slot_of(peer).filter(|_| self.reconfiguration.is_none())
        {
            send(network, self.detector.repeat_demand(slot));
        }
    }

    /// Says whether it polled.
    pub fn advance(&mut self, now: Time, network: &mut dyn Network) -> bool {
        // An auditor that was itself stopped has no right to anyone's silence.
        if now.since(std::mem::replace(&mut self.advanced_at, now)) > self.identity.delta {
            self.detector.renew();
            self.timing.cancel(now);
        }
        while let Some(offence) = self.detector.poll_evidence() {
            log_own_fault(self.pool.add(Finding::Evidence(offence)));
        }
        self.withdraw_outdated(now);
        self.close_if_harmless(now);
        if self.reconfiguration.is_none() {
            self.investigate(now, network);
        }
        if self.reconfiguration.is_some() || self.detector.is_searching() {
            self.timing.cancel(now);
        }
        for (player, verdict) in self.timing.finish(now) {
            self.record(player, verdict, network);
        }
        self.close_if_harmless(now);
        let poll = self.watch.poll(now, self.timing.is_running());
        let polled = poll.is_some();
        send(network, poll);
        match &mut self.reconfiguration {
            Some(reconfiguration) => reconfiguration.advance(now, &self.pool, network),
            None if polled => {
                self.timing.start_if_due(now, self.watch.member_reports());
                send(network, self.watch.poll(now, self.timing.is_running()));
                self.pool
                    .records_of(self.identity.id)
                    .for_each(|it| self.share(it.clone(), network));
            }
            None => {}
        }
        polled
    }

    pub fn deadline(&self) -> Time {
        let work = self
            .reconfiguration
            .as_ref()
            .map(Reconfiguration::deadline)
            .or(self.detector.deadline());
        work.into_iter().fold(self.watch.deadline(), Time::min)
    }

    fn handle_report(
        &mut self,
        now: Time,
        player: PlayerId,
        report: Report,
        backoff: &ReadmissionBackoff,
        network: &mut dyn Network,
    ) {
        let awaits_seat = self.committee.player(player).is_some_and(|it| it.standing.awaits_seat());
        if awaits_seat && self.watch.has_caught_up(&report) && backoff.is_over(now, player) {
            self.record(player, Verdict::CaughtUp, network);
        }
        let (stalled, detoured, committed) = (report.stalled, report.detoured, report.committed);
        let is_first = self.watch.note_report(now, player, report).is_none();
        let Some(slot) = self.committee.slot(player).filter(|_| self.reconfiguration.is_none())
        else {
            return;
        };
        if is_first {
            send(network, self.detector.repeat_demand(slot));
        }
        if stalled || detoured {
            self.watch.note_trouble(now);
        }
        // A search is for an epoch that blocks the ledger, and the proof of its commit ends it.
        let is_suspicious = self.detector.is_searching() || self.pool.has_silence();
        if is_suspicious && committed.next > self.unfinished {
            self.committee.commit_request(self.unfinished).send(network, self.committee.peer(slot));
        }
        match self.detector.commit().filter(|commit| commit.tip.next > committed.next) {
            Some(commit) if stalled => {
                self.committee
                    .sequencing(Sequencing::Certificate(commit.clone()))
                    .send(network, self.committee.peer(slot));
            }
            // A search costs everyone a body, so complaints start only so many.
            None if stalled && self.next_search <= now => {
                self.next_search = now + self.identity.delta / 4;
                self.detector.start();
            }
            _ => {}
        }
    }

    /// Line 6: `detect()`, while a search is running.
    fn investigate(&mut self, now: Time, network: &mut dyn Network) {
        let mut demands = Vec::new();
        let silence = self.detector.detect(now, &mut demands);
        send(network, demands);
        self.withdraw_outdated(now);
        if self.detector.is_searching() {
            self.watch.note_trouble(now);
        }
        // Once someone has cheated, a follower may be unable to give the vote that is demanded.
        if let Some(silence) = silence.filter(|_| !self.pool.has_evidence()) {
            self.record_silence(now, silence, network);
        }
    }

    /// A silence is over once its epoch has committed, and a request to rejoin once its player no
    /// longer runs on the new disk: the operator may have found the old one.
    fn withdraw_outdated(&mut self, now: Time) {
        if self.reconfiguration.is_some() {
            return;
        }
        let has_moved =
            std::mem::replace(&mut self.unfinished, self.detector.epoch()) < self.unfinished;
        self.silent.retain(|_| !has_moved);
        self.pool.withdraw(|topic| match topic {
            Topic::Suspend(_) => has_moved,
            Topic::Rejoin(player) => !self.watch.is_unlisted(now, player),
            _ => false,
        });
    }

    fn record_silence(&mut self, now: Time, silence: Silence, network: &mut dyn Network) {
        let Silence { mut players, epoch, owed } = silence;
        players.retain(|player| {
            let extensions = self.extensions.entry(*player).or_default();
            let is_excused = *extensions < MAX_EXTENSIONS
                && self.watch.was_behind(*player, now - 2 * self.identity.delta);
            *extensions += u32::from(is_excused);
            !is_excused
        });
        self.silent.clone_from(&players);
        // With more than f out, the fault may be the master's own link, and no closing could finish.
        if players.len() <= self.committee.f.into() {
            for player in players {
                self.record(player, Verdict::Silent { epoch, owed }, network);
            }
        }
    }

    /// Signs what this auditor has seen for itself. It becomes a finding with t others' records.
    fn record(&mut self, player: PlayerId, verdict: Verdict, network: &mut dyn Network) {
        let record = Record { auditor: self.identity.id, player, verdict };
        if !self.pool.has_record(record.topic(&self.committee), self.identity.id) {
            if let Topic::Suspend(_) = record.topic(&self.committee) {
                tracing::warn!("{} does not answer", self.committee.name(player));
            }
            let record = Signed::new(record, &self.committee, &self.identity.key);
            self.share(record.clone(), network);
            log_own_fault(self.pool.add_record(record));
        }
    }

    fn share(&self, record: Signed<Record>, network: &mut dyn Network) {
        let record = self.committee.oversight(Oversight::Record(Box::new(record)));
        record.send_all(network, self.identity.others(&self.committee));
    }

    fn file(
        &mut self,
        now: Time,
        finding: Finding,
        backoff: &ReadmissionBackoff,
    ) -> Result<(), Invalid> {
        match &finding {
            Finding::Rejoin(rejoin) if !backoff.is_over(now, rejoin.value.player) => Ok(()),
            _ => self.pool.add(finding),
        }
    }

    /// A freeze stops the ledger until n-f statuses have come, so fewer members must not be frozen:
    /// they may be committing, with only this auditor cut off from them. Once there are grounds, it
    /// therefore polls again, and waits for n-f answers.
    fn close_if_harmless(&mut self, now: Time) {
        if self.reconfiguration.is_some() {
            return;
        }
        if !self.pool.has_grounds(now) {
            self.grounds_since = None;
        } else if self.grounds_since.is_none() {
            self.grounds_since = Some(now);
            self.watch.call_roll(now);
        } else if self.watch.unable(now).len() <= self.committee.f.into() {
            self.close_if_justified(now);
        }
    }

    /// Lines 7-8: `reconfigure(S)`, if the findings would change something.
    fn close_if_justified(&mut self, now: Time) {
        if self.reconfiguration.is_none() && self.pool.has_grounds(now) {
            tracing::info!("closing configuration {}", self.committee.number);
            self.grounds_since = Some(now);
            let saved = SavedReconfiguration::new(self.pool.findings());
            self.reconfiguration =
                Some(Reconfiguration::new(self.committee.clone(), &self.identity, saved));
        }
    }
}

fn log_own_fault(result: Result<(), Invalid>) {
    if let Err(reason) = result {
        tracing::error!("dropped a finding of this auditor's own: {reason}");
    }
}
