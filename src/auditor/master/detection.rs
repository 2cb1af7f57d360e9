//! The master's loop (Algorithm 2, lines 3-8): an auditor's work from the first probe of a
//! configuration until it has grounds to close it.
//!
//! Departure: the paper's master follows every epoch, and runs `detect()` on each. Here it stays off the
//! commit path, and follows the epochs only in alert mode, which a complaint brings.

use std::collections::BTreeMap;
use std::time::Duration;

use super::reconfiguration::Reconfiguration;
use super::search::{Search, Turn};
use super::supply::Supply;
use crate::auditor::identity::AuditorIdentity;
use crate::auditor::pool::EvidencePool;
use crate::auditor::presence::Presence;
use crate::auditor::watch::Watch;
use crate::protocol::da2a::{Delivery, Detector};
use crate::service::{Accounts, Debt, LinkTiming};
use crate::types::wire::{Echo, Oversight, Sequencing, send};
use crate::types::{
    Batch, Committee, Epoch, Finding, Header, Invalid, Level, MAX_MEMBERS, Network, Peer, PlayerId,
    Signed, Standing, Time, Topic, require,
};

/// All that an auditor knows of the configuration in force, and of how its players behave.
///
/// It begins at most one reconfiguration in each, and never takes that back. Its times are those of the
/// auditor's [`Attention`](crate::auditor::attention::Attention).
pub struct ConfigurationState {
    pub committee: Committee,
    pub identity: AuditorIdentity,
    // These outlive the configuration.
    pub presence: Presence,
    pub accounts: Accounts,
    pub(super) timing: LinkTiming,
    // These end with it.
    pub watch: Watch,
    pub detector: Detector,
    /// The search for the oldest unfinished epoch, which keeps commits coming.
    pub oldest: Option<Search>,
    /// The search up to the newest, so that a member cannot hide a steady delay in the pipeline.
    newest: Option<Search>,
    supply: Supply,
    pub pool: EvidencePool,
    pub reconfiguration: Option<Reconfiguration>,
    /// The debts whose clocks ran in the last turn.
    pub(super) debts: Vec<Debt>,
    /// When this auditor last saw for itself what would support a suspension, or a smaller share.
    pub(super) seen_at: BTreeMap<Topic, Time>,
    /// When each member was last late with an empty account.
    pub(super) late_at: BTreeMap<PlayerId, Time>,
    /// Since when the pool has held grounds to close, or since when this auditor has been closing.
    pub grounds_since: Option<Time>,
    /// When a complaint may next make the members run an epoch that nobody is known to want.
    next_forced_search: Time,
    pub advanced_at: Time,
}

impl ConfigurationState {
    pub fn new(
        committee: Committee,
        identity: AuditorIdentity,
        accounts: Accounts,
    ) -> ConfigurationState {
        let tuning = identity.tuning;
        ConfigurationState {
            presence: Presence::new(committee.clone(), tuning),
            accounts,
            timing: LinkTiming::new(committee.clone(), tuning),
            watch: Watch::new(tuning),
            detector: Detector::new(committee.clone()),
            oldest: None,
            newest: None,
            supply: Supply::new(Time::ZERO, committee.clone(), tuning.delta, Vec::new()),
            pool: EvidencePool::new(committee.clone()),
            reconfiguration: None,
            debts: Vec::new(),
            seen_at: BTreeMap::new(),
            late_at: BTreeMap::new(),
            grounds_since: None,
            next_forced_search: Time::ZERO,
            advanced_at: Time::ZERO,
            committee,
            identity,
        }
    }

    /// Moves on to the successor, and gives back the reconfiguration that led to it.
    pub fn enter(&mut self, now: Time, next: Committee) -> Option<Reconfiguration> {
        self.accounts.note(&self.committee, &next);
        self.presence.enter(now, next.clone());
        self.timing.enter(next.clone());
        let overdue = self.debts.drain(..).filter(|debt| Some(debt.due) < self.grounds_since);
        let late = overdue.filter(|debt| debt.body_due.is_none());
        let in_arrears: Vec<_> =
            late.map(|it| it.player).filter(|it| next.slot(*it).is_some()).collect();
        self.watch = Watch::new(self.identity.tuning);
        self.detector = Detector::new(next.clone());
        (self.oldest, self.newest) = (None, None);
        if !in_arrears.is_empty() {
            self.watch.note_trouble(now, false);
            self.oldest = Some(Search::new(now, next.base.next));
        }
        self.supply = Supply::new(now, next.clone(), self.identity.tuning.delta, in_arrears);
        self.pool = EvidencePool::new(next.clone());
        for (id, _) in next.seats().filter(|(_, player)| player.standing == Standing::Convicted) {
            self.pool.defer_retrials(now + self.accounts.remaining_wait(id));
        }
        self.seen_at.clear();
        self.late_at.clear();
        (self.committee, self.grounds_since) = (next, None);
        self.reconfiguration.take()
    }

    /// The first epoch that is not known to be committed. It does not fall when members lose their
    /// disks, or a record that names it would be out of date as soon as it was signed.
    pub fn unfinished(&self) -> Epoch {
        self.detector.epoch().max(self.presence.vouched_tip().next).max(self.watch.furthest())
    }

    /// Whether members may be frozen, so that their silence means nothing.
    pub fn is_closing(&self) -> bool {
        self.reconfiguration.as_ref().is_some_and(Reconfiguration::is_seconded)
    }

    pub fn handle_sequencing(
        &mut self,
        now: Time,
        from: Peer,
        message: Sequencing,
    ) -> Result<(), Invalid> {
        let Some(slot) = self.committee.slot_of(from) else { return Ok(()) };
        // The link vouches for a copy well enough, since it can only count against its sender.
        match (&message, self.timing.stopwatch(slot)) {
            (Sequencing::Sending(epoch), Some(stopwatch)) => stopwatch.note_sending(now, *epoch),
            (Sequencing::Body { epoch, player, body, .. }, Some(stopwatch))
                if self.committee.slot(*player) == Some(slot) =>
            {
                stopwatch.note_copy(now, *epoch, Batch::parse(body.clone())?.digest());
            }
            _ => {}
        }
        if self.watch.is_alert(now) || matches!(message, Sequencing::Certificate(_)) {
            self.detector.handle(slot, message)?;
        }
        Ok(())
    }

    /// Takes a player's answer, which it sent from the configuration numbered `theirs`.
    pub fn handle_echo(
        &mut self,
        now: Time,
        player: PlayerId,
        theirs: u64,
        mut echo: Echo,
        network: &mut dyn Network,
    ) -> Result<(), Invalid> {
        let (committee, peer) = (&self.committee, self.committee.peer_of(player));
        let named = echo.report.slow.len().max(echo.awaited.len());
        require(named <= MAX_MEMBERS, "a report names too many")?;
        // One that answers a probe of the last configuration is no fault, and no request either.
        let known = self.presence.last_echo(player).and_then(|it| it.leave.as_ref());
        let key = committee.member(player).map(|member| member.key);
        let is_request = |it: &Signed<_>| {
            known == Some(it) || key.is_ok_and(|key| it.verify(committee, &key).is_ok())
        };
        echo.leave = echo.leave.filter(|it| key.is_err() || is_request(it));
        let (complains, committed) = (is_complaint(&echo), echo.report.committed.next);
        let is_serious = echo.report.stalled || echo.report.detoured;
        self.presence.note_echo(now, peer, theirs, echo);
        let slot =
            committee.slot(player).filter(|_| theirs == committee.number && !self.is_closing());
        let Some(slot) = slot else { return Ok(()) };
        if self.supply.note_arrival(now, slot) {
            self.oldest.iter_mut().chain(&mut self.newest).for_each(Search::repeat_at_once);
        }
        if complains || is_serious {
            self.watch.note_trouble(now, is_serious);
        }
        match self.detector.commit().filter(|commit| commit.tip.next > committed) {
            _ if !self.watch.is_alert(now) => {}
            Some(commit) if complains => {
                committee.sequencing(Sequencing::Certificate(commit.clone())).send(network, peer);
            }
            None if committed > self.detector.epoch() => {
                committee.commit_request(self.detector.epoch()).send(network, peer);
            }
            None if complains && self.oldest.is_none() && self.next_forced_search <= now => {
                let tuning = self.identity.tuning;
                self.next_forced_search = now + tuning.prompt_time().min(tuning.delta / 4);
                self.oldest = Some(Search::new(now, self.detector.epoch()));
            }
            _ => {}
        }
        Ok(())
    }

    /// `process_time` is for the agreement, whose rounds must keep in step with the other auditors'.
    pub fn handle(
        &mut self,
        now: Time,
        process_time: Time,
        from: Peer,
        message: Oversight,
    ) -> Result<(), Invalid> {
        let (player, auditor) = (self.committee.player_of(from), self.committee.auditor_of(from));
        require(player.is_some() || auditor.is_some(), "only players and auditors take part")?;
        match (message, player, auditor) {
            (Oversight::Opening(opening), Some(_), _) => self.detector.handle_opening(opening)?,
            (Oversight::Finding(finding), ..) => self.file(now, *finding)?,
            (Oversight::Record(record), _, Some(_)) if self.is_recent(now, &record.value) => {
                self.pool.add_record(*record)?;
            }
            (Oversight::Record(_), _, Some(_)) => {}
            (Oversight::Reconfig(reconfig), _, Some(_)) => self.handle_reconfig(now, &reconfig)?,
            (Oversight::Status { status, digests }, ..) => {
                if let Some(reconfiguration) = &mut self.reconfiguration {
                    reconfiguration.add_status(from, *status, digests)?;
                }
            }
            (Oversight::Agreement { body }, _, Some(auditor)) => {
                let quick = self.quick_attempts(now);
                if let Some(reconfiguration) = &mut self.reconfiguration {
                    reconfiguration.agreement.set_quick(quick);
                    reconfiguration.agreement.handle(process_time, auditor, body)?;
                }
            }
            _ => return Err(Invalid("a message is not for its sender to send")),
        }
        Ok(())
    }

    /// A node whose link has just come up need not wait for the next probe.
    pub fn greet(&self, now: Time, peer: Peer, network: &mut dyn Network) {
        let nodes = self.nodes().filter(|node| *node == peer);
        send(network, self.watch.probes(now, &self.committee, &self.presence, nodes));
    }

    /// The players that are not gone, and the other auditors.
    pub(super) fn nodes(&self) -> impl Iterator<Item = Peer> {
        self.committee.player_peers().chain(self.identity.others(&self.committee))
    }

    /// Says whether it probed.
    pub fn advance(&mut self, now: Time, network: &mut dyn Network) -> bool {
        self.advanced_at = now;
        let is_period_over = self.watch.deadline() <= now;
        if is_period_over {
            self.presence.review(now);
            self.watch.note_progress(now, self.unfinished());
        }
        self.follow(now, network);
        if self.is_closing() {
            self.accounts.settle(now, self.committee.f, &[]);
        } else {
            self.search(now, is_period_over, network);
            self.judge(now, is_period_over, network);
            self.close_if_harmless(now);
        }
        let probes = self.watch.is_due(now, self.timing.is_running() && !self.is_closing());
        if probes {
            self.presence.measure(network);
            send(network, self.watch.probes(now, &self.committee, &self.presence, self.nodes()));
        }
        probes
    }

    pub fn deadline(&self) -> Time {
        let absences = self.committee.member_peers().map(|peer| self.presence.away_at(peer));
        // Just after the last moment at which each is in time.
        let absences = absences.map(|at| at + Duration::from_micros(1));
        let work = absences
            .filter(|at| *at > self.advanced_at)
            .chain(self.oldest.iter().chain(&self.newest).map(Search::deadline));
        work.filter(|_| !self.is_closing()).fold(self.watch.deadline(), Time::min)
    }

    /// Passes each new header on, so that a member that is prompt towards the master is prompt for all.
    fn follow(&mut self, now: Time, network: &mut dyn Network) {
        while let Some(delivery) = self.detector.poll_delivery() {
            match delivery {
                Delivery::Header(header) => {
                    self.time_batches(now, &header);
                    self.supply.pass_on(&header);
                }
                Delivery::Evidence(evidence) => {
                    log_own_fault(self.pool.add(Finding::Evidence(evidence)))
                }
                Delivery::Batch { .. } => {}
            }
        }
        self.detector.follow();
        self.supply.advance(self.detector.epoch(), network);
    }

    fn time_batches(&mut self, now: Time, header: &Header) {
        let must_copy = self.presence.level(self.committee.peer_of(header.sender())) >= Level::TWO;
        let slot = self.committee.slot(header.sender());
        if let Some(stopwatch) = slot.and_then(|slot| self.timing.stopwatch(slot)) {
            // Nothing checks what a header says of epochs that are committed.
            for epoch in header.first.max(self.detector.epoch()).until(header.end()) {
                header
                    .digest(epoch)
                    .into_iter()
                    .for_each(|it| stopwatch.note_digest(now, epoch, it, must_copy));
            }
        }
    }

    /// Line 6. In alert mode searches start in each period, and without pause while f+1 complain.
    fn search(&mut self, now: Time, is_period_over: bool, network: &mut dyn Network) {
        let (committee, detector, presence) = (&self.committee, &self.detector, &self.presence);
        let (tuning, supply) = (self.identity.tuning, &mut self.supply);
        let may_start =
            self.watch.is_alert(now) && (is_period_over || presence.is_vouched(now, is_complaint));
        let newest = detector.newest().filter(|_| may_start);
        // Release 0.1 answers for one epoch at a time, and so does a follower within Δ.
        let are_new = || committee.member_peers().all(|it| presence.level(it) >= Level::TWO);
        let span =
            newest.filter(|it| *it > detector.epoch() && tuning.patience.is_some() && are_new());
        let turn = &mut Turn { now, tuning, committee, detector, presence, supply, network };
        self.debts.clear();
        for (search, last) in
            [(&mut self.oldest, newest.map(|_| detector.epoch())), (&mut self.newest, span)]
        {
            let debts = search.as_mut().and_then(|search| search.advance(turn)).or_else(|| {
                *search = last.map(|last| Search::new(now, last));
                search.as_mut()?.advance(turn)
            });
            self.debts.extend(debts.into_iter().flatten());
        }
        let copies = self.timing.awaited().filter(|_| tuning.patience.is_some());
        let copies = copies.map(|(player, since, bytes)| {
            let due =
                since + presence.allowance(committee.peer_of(player)) + tuning.wire_time(bytes);
            Debt { player, due, body_due: Some(due) }
        });
        self.debts.extend(copies);
        // Once someone has cheated, a follower may be unable to give the vote that is demanded.
        self.debts.retain(|_| !self.pool.has_evidence());
        if self.debts.iter().any(|debt| debt.due < now) {
            self.watch.note_trouble(now, false);
        }
    }
}

fn is_complaint(echo: &Echo) -> bool {
    echo.report.stalled || !echo.awaited.is_empty()
}

pub(super) fn log_own_fault(result: Result<(), Invalid>) {
    if let Err(reason) = result {
        tracing::error!("dropped a finding of this auditor's own: {reason}");
    }
}
