//! A replica's work while it has a seat. The `Sequencer` has the rules of Algorithm 1; this decides when
//! each step happens, and moves its messages over DA2A.

use std::cmp::Reverse;
use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use super::clients::ClientService;
use super::counters::Counters;
use super::demands::{Demands, Owing};
use super::repair::{self, Repair};
use super::schedule::{LINGER, Load, Schedule};
use super::writes::Writes;
use crate::protocol::da2a::{Broadcast, Delivery};
use crate::protocol::sequencing::{Committed, Sequencer};
use crate::service::Tuning;
use crate::service::{Outboxes, Slowness, Waiting};
use crate::types::wire::{Demand, Envelope, Oversight, Sequencing, send};
use crate::types::{
    Certificate, Epoch, Error, Finding, Header, Invalid, Network, Peer, Quota, Seal, Time, require,
};

/// Headers wait for the end of a turn, so that a sender's newest can make its others needless.
const MAX_WAITING_HEADERS: usize = 256;
/// A new batch waits while most links have this much of earlier ones still to send.
const CONGESTED_BYTES: usize = 48 << 10;
const CONGESTION_RETRY: Duration = Duration::from_millis(2);

/// What a member acts on in one turn of the loop.
pub struct Turn<'a> {
    pub now: Time,
    pub network: &'a mut dyn Network,
    pub writes: &'a mut Writes,
    pub outboxes: &'a mut Outboxes,
    pub counters: &'a mut Counters,
}

/// One of the member's own uncommitted batches.
struct Proposal {
    epoch: Epoch,
    at: Time,
    is_empty: bool,
}

/// Everything that a replica holds for one configuration in which it has a seat.
///
/// Each body goes to storage as it is delivered, before any vote that covers it. So the sync that a
/// header waits for covers all that the header vouches for.
pub struct Member {
    pub sequencer: Sequencer,
    pub broadcast: Broadcast,
    pub repair: Repair,
    pub slowness: Slowness,
    pub demands: Demands,
    /// The auditors that get each header, and those that get each body too.
    pub followers: Vec<Peer>,
    timekeepers: Vec<Peer>,
    waiting: Waiting,
    /// How long an epoch may wait before the member complains.
    waiting_limit: Duration,
    schedule: Schedule,
    quota: Quota,
    tuning: Tuning,
    waiting_headers: Vec<(Peer, Arc<Header>)>,
    /// When the headers that were put off must be checked.
    check_at: Option<Time>,
    propose_at: Option<Time>,
    proposals: VecDeque<Proposal>,
    /// When each auditor's probe next gets the evidence too.
    remind_at: BTreeMap<Peer, Time>,
}

impl Member {
    pub fn new(sequencer: Sequencer, tuning: Tuning) -> Member {
        let (committee, slot) = (sequencer.committee.clone(), sequencer.slot);
        let quota = committee.quotas().nth(slot).unwrap_or(Quota::MIN);
        Member {
            broadcast: Broadcast::new(committee.clone(), slot, tuning.pattern, tuning.delta),
            repair: Repair::new(tuning),
            slowness: Slowness::new(committee.n(), tuning.delta),
            demands: Demands::default(),
            followers: Vec::new(),
            timekeepers: Vec::new(),
            waiting: Waiting::default(),
            waiting_limit: tuning.delta,
            quota,
            schedule: Schedule::new(committee.clone(), quota, tuning.epoch_period),
            tuning,
            waiting_headers: Vec::new(),
            check_at: None,
            propose_at: None,
            proposals: VecDeque::new(),
            remind_at: BTreeMap::new(),
            sequencer,
        }
    }

    pub fn handle(
        &mut self,
        from: Peer,
        message: Sequencing,
        ledger: Committed,
        turn: &mut Turn,
    ) -> Result<(), Error> {
        match message {
            Sequencing::Header(header) if self.waiting_headers.len() < MAX_WAITING_HEADERS => {
                self.waiting_headers.push((from, header));
            }
            Sequencing::Header(header) => self.take_header(from, &header, turn)?,
            Sequencing::Body { epoch, player, header, body } => {
                header.iter().try_for_each(|header| self.take_header(from, header, turn))?;
                let committee = &self.sequencer.committee;
                let origin = committee.slot(player).filter(|it| *it != self.sequencer.slot);
                let Some(origin) = origin else { return Ok(()) };
                let is_direct = committee.peer(origin) == from;
                let first =
                    self.sequencer.epoch_map.deliver_body(epoch, player, body, is_direct)?;
                send(turn.network, self.broadcast.note_body(turn.now, origin, from, first));
            }
            Sequencing::Sending(_) => {}
            Sequencing::Certificate(commit) => {
                ledger.check_against(&Seal::Commit(commit.clone()))?;
                self.sequencer.offer_commit(commit)?;
            }
            Sequencing::Want(want) => {
                let in_flight = turn.network.path(from).unacknowledged;
                if turn.outboxes.is_empty(from) {
                    let held = repair::serve(&self.sequencer, ledger.commit, &want, in_flight);
                    turn.counters.repairs_served += u64::from(!held.is_empty());
                    held.into_iter()
                        .for_each(|it| turn.outboxes.push(from, ledger.committee.sequencing(it)));
                }
            }
            Sequencing::Forward(proposers) => {
                if let Some(subscriber) = self.sequencer.committee.slot_of(from) {
                    self.broadcast.subscribe(turn.now, subscriber, &proposers);
                }
            }
        }
        Ok(())
    }

    /// Takes what the demand supplies. The answer follows once it is synced.
    pub fn handle_demand(
        &mut self,
        auditor: Peer,
        demand: Demand,
        mut bodies: Vec<Epoch>,
        turn: &mut Turn,
    ) -> Result<(), Error> {
        let (committee, Demand { epoch, owed, .. }) = (&self.sequencer.committee, &demand);
        let (window, n) = (usize::from(committee.window), committee.n());
        bodies.truncate(window);
        let unfinished = demand.unfinished(committee);
        require(epoch.since(unfinished) < window as u64, "a demand reaches past the window")?;
        demand.commit.iter().try_for_each(|commit| self.sequencer.offer_commit(commit.clone()))?;
        self.demands.insert(
            auditor,
            Owing { epoch: *epoch, owed: *owed, bodies, unfinished },
            turn.network,
        );
        for header in demand.headers.iter().take(window * n) {
            self.take_header(auditor, header, turn)?;
        }
        // An offence may be why this member cannot give the vote that is asked for.
        self.send_evidence(auditor, turn.network);
        demand.certificate.into_iter().try_for_each(|it| self.sequencer.offer_certificate(it))
    }

    /// An auditor that begins a timing is shown the batches proposed so far, so that it expects no
    /// copy of those.
    pub fn set_timekeepers(&mut self, timekeepers: Vec<Peer>, network: &mut dyn Network) {
        let Sequencer { committee, epoch_map, slot, .. } = &self.sequencer;
        for auditor in timekeepers.iter().filter(|it| !self.timekeepers.contains(it)) {
            for header in epoch_map.headers_of(*slot) {
                committee.sequencing(Sequencing::Header(header)).send(network, *auditor);
            }
        }
        self.timekeepers = timekeepers;
    }

    /// Checks the waiting headers, newest first, and acts on all that is new. Returns the refusals.
    pub fn deliver(&mut self, turn: &mut Turn) -> Vec<(Peer, Invalid)> {
        let mut headers = std::mem::take(&mut self.waiting_headers);
        headers.sort_by_key(|(_, it)| {
            Reverse((it.end(), it.claims().vote.next, it.claims().round3.next))
        });
        let mut refusals = Vec::new();
        // Others may be waiting for a relay to pass a header on.
        let may_wait = self.broadcast.hops() == 1 && self.check_at.is_none_or(|at| turn.now < at);
        // A header that is checked may make another one needed.
        while let Some(index) = (headers.iter())
            .position(|(_, it)| !(may_wait && self.schedule.can_put_off(&self.sequencer, it)))
        {
            let (from, header) = headers.remove(index);
            refusals.extend(self.take_header(from, &header, turn).err().map(|it| (from, it)));
        }
        headers.retain(|(_, header)| self.sequencer.epoch_map.brings_news(header));
        self.check_at = headers.first().map(|_| self.check_at.unwrap_or(turn.now + LINGER));
        self.waiting_headers = headers;
        self.pass_on_deliveries(turn);
        self.sequencer.vote();
        refusals
    }

    /// Proposes every batch that is due, then repairs.
    pub fn advance(&mut self, clients: &mut ClientService, turn: &mut Turn) {
        let paths = self.broadcast.first_hops().map(|peer| turn.network.path(peer));
        let (shortest, usual) = paths.fold((Duration::ZERO, Duration::ZERO), |longest, path| {
            (longest.0.max(path.min_rtt), longest.1.max(path.smoothed_rtt))
        });
        let hops = self.broadcast.hops();
        self.schedule.set_delay(shortest.min(self.tuning.delta) * hops / 2);
        // A commit takes one round trip more than its first message's way, or two under three rounds.
        let round_trips = hops * if self.sequencer.committee.round3_quorum() > 0 { 2 } else { 1 };
        self.waiting_limit = self.tuning.allowing(round_trips, shortest).min(self.tuning.delta);
        let is_congested = self.most_links_hold_over(CONGESTED_BYTES, turn.network);
        while self.is_due(clients.load(self.quota), turn) {
            self.propose(clients, turn);
            self.sequencer.vote();
        }
        self.slowness.look(turn.now, &self.sequencer, self.is_sending(turn.network));
        self.waiting.look(turn.now, &self.sequencer, is_congested);
        // Else a sole relay that takes nothing could stop this member's batches, and no epoch would show it.
        let has_work = is_congested && clients.load(self.quota) != Load::None;
        self.repair.note_work(turn.now, &self.sequencer, has_work);
        let round_trip = usual * hops;
        let wants = self.repair.advance(
            turn.now,
            round_trip,
            &self.sequencer,
            &self.broadcast,
            turn.network,
        );
        turn.counters.repairs_asked += wants.len() as u64;
        send(turn.network, wants);
    }

    pub fn deadline(&self) -> Option<Time> {
        [self.propose_at, self.check_at, self.repair.deadline()].into_iter().flatten().min()
    }

    /// When the oldest unfinished epoch will have waited for too long.
    pub fn complains_at(&self) -> Option<Time> {
        self.waiting.since().map(|since| since + self.waiting_limit)
    }

    /// Whether the member's own batches are queued on its links.
    pub fn is_sending(&self, network: &dyn Network) -> bool {
        self.most_links_hold_over(0, network)
    }

    /// Lets a header out, now that what it vouches for is synced.
    pub fn publish(&mut self, header: Arc<Header>) -> Envelope {
        self.sequencer.publish(&header);
        self.to_everyone(Sequencing::Header(header), &self.followers)
    }

    pub fn finish(&mut self, now: Time, commit: &Arc<Certificate>, counters: &mut Counters) {
        self.sequencer.finish(commit);
        let done = self.proposals.partition_point(|it| it.epoch < commit.tip.next);
        for proposal in self.proposals.drain(..done).filter(|it| !it.is_empty) {
            counters.batches_committed += 1;
            counters.commit_latency += now.since(proposal.at);
        }
    }

    pub fn forget_deliveries(&mut self) {
        while self.sequencer.epoch_map.poll_delivery().is_some() {}
    }

    /// The paper's `broadcast`, with a copy for some `auditors`.
    fn to_everyone(&self, message: Sequencing, auditors: &[Peer]) -> Envelope {
        let peers = self.broadcast.first_hops().chain(auditors.iter().copied());
        self.sequencer.committee.sequencing(message).addressed(peers)
    }

    /// A restart may have cost the auditor its evidence. But that can be large, and a convict that
    /// cannot be spared keeps it here for long, so it does not go with every answer to a probe.
    pub fn remind_of_evidence(&mut self, now: Time, auditor: Peer, network: &mut dyn Network) {
        if self.remind_at.get(&auditor).is_none_or(|at| *at <= now) {
            self.remind_at.insert(auditor, now + self.tuning.delta / 2);
            self.send_evidence(auditor, network);
        }
    }

    fn send_evidence(&self, auditor: Peer, network: &mut dyn Network) {
        // Evidence can be a whole body, and one copy on its way is enough.
        if network.path(auditor).unacknowledged > Quota::MAX.max_body_bytes() {
            return;
        }
        for offence in self.sequencer.epoch_map.evidence() {
            let finding = Oversight::Finding(Box::new(Finding::Evidence(offence.clone())));
            self.sequencer.committee.oversight(finding).send(network, auditor);
        }
    }

    fn take_header(
        &mut self,
        from: Peer,
        header: &Arc<Header>,
        turn: &mut Turn,
    ) -> Result<(), Invalid> {
        let origin = self.sequencer.committee.slot(header.sender());
        let origin = origin.ok_or(Invalid("the sender is not a member"))?;
        if origin == self.sequencer.slot {
            return Ok(());
        }
        let known = self.sequencer.epoch_map.proposed()[origin];
        let first = self.sequencer.epoch_map.deliver_header(header)?;
        turn.counters.headers_verified += u64::from(first);
        self.broadcast.note_header(turn.now, origin, from, first);
        let proposed = self.sequencer.epoch_map.proposed()[origin];
        if proposed > known {
            let round_trip = turn.network.path(from).min_rtt.min(self.tuning.delta);
            let mut digests = known.until(proposed).filter_map(|epoch| header.digest(epoch));
            let (newest, is_empty) = (Epoch(proposed.0 - 1), digests.all(|it| it.is_empty()));
            self.schedule.note_arrival(turn.now, origin, newest, is_empty, round_trip);
        }
        Ok(())
    }

    fn pass_on_deliveries(&mut self, turn: &mut Turn) {
        while let Some(delivery) = self.sequencer.epoch_map.poll_delivery() {
            let committee = &self.sequencer.committee;
            match delivery {
                Delivery::Header(header) => {
                    let Some(origin) = committee.slot(header.sender()) else { continue };
                    let peers = self.broadcast.header_recipients(origin);
                    committee.sequencing(Sequencing::Header(header)).send_all(turn.network, peers);
                }
                Delivery::Batch { epoch, slot, batch } => {
                    self.waiting.note_body(
                        turn.now,
                        epoch,
                        self.tuning.wire_time(batch.body().len()),
                    );
                    turn.writes.write_body(epoch, batch);
                    let Some(body) = self.sequencer.epoch_map.vouched(epoch, slot) else {
                        continue;
                    };
                    let body = committee.sequencing(body);
                    for subscriber in self.broadcast.subscribers(turn.now, slot) {
                        turn.outboxes.push(subscriber, body.clone());
                    }
                    body.send_all(turn.network, self.broadcast.body_recipients(slot));
                }
                Delivery::Evidence(offence) => {
                    tracing::warn!("{} {}", committee.name(offence.accused()), offence.kind());
                    committee.auditor_peers().for_each(|it| self.send_evidence(it, turn.network));
                }
            }
        }
    }

    fn is_due(&mut self, load: Load, turn: &Turn) -> bool {
        self.propose_at = None;
        if !self.sequencer.can_propose() {
            return false;
        }
        // Retired auditors stay until a commit shows that every member has the closing's bodies.
        let committee = &self.sequencer.committee;
        let owes_first =
            self.sequencer.proposed() == committee.base.next && committee.is_handed_over();
        if owes_first || self.demands.want_a_batch(&self.sequencer) {
            return true;
        }
        let waited = self.proposals.front().map_or(Duration::ZERO, |it| turn.now.since(it.at));
        self.propose_at = self.schedule.due(turn.now, &self.sequencer, load, waited);
        if self.propose_at.is_none_or(|at| turn.now < at) {
            return false;
        }
        self.propose_at = Some(turn.now + CONGESTION_RETRY);
        !self.most_links_hold_over(CONGESTED_BYTES, turn.network)
    }

    fn propose(&mut self, clients: &mut ClientService, turn: &mut Turn) {
        let (epoch, load) = (self.sequencer.proposed(), clients.load(self.quota));
        let batch = clients.take_batch(self.quota, epoch);
        self.schedule.note_proposal(turn.now, load);
        self.proposals.push_back(Proposal { epoch, at: turn.now, is_empty: batch.is_empty() });
        if !batch.is_empty() {
            turn.counters.batches_proposed += 1;
            turn.counters.batches_full += u64::from(load == Load::Full);
            // A body binds nobody until its header follows, so it need not wait for the disk.
            let (player, body) = (self.sequencer.id(), batch.body().clone());
            let unsigned = Sequencing::Body { epoch, player, header: None, body };
            // An auditor's stopwatch starts here, since the header has to wait for the disk.
            let sending = self.sequencer.committee.sequencing(Sequencing::Sending(epoch));
            sending.send_all(turn.network, self.timekeepers.iter().copied());
            send(turn.network, [self.to_everyone(unsigned, &self.timekeepers)]);
            self.timekeepers.iter().for_each(|auditor| self.demands.note_copy(*auditor, epoch));
            turn.outboxes.note_batch(batch.body().len(), !self.timekeepers.is_empty());
        }
        self.sequencer.propose(batch);
        self.pass_on_deliveries(turn);
    }

    /// Goes by the better half of the links, which byzantine members cannot clog.
    fn most_links_hold_over(&self, bytes: usize, network: &dyn Network) -> bool {
        let paths = self.broadcast.first_hops().map(|peer| network.path(peer));
        let (links, congested) = paths.fold((0, 0), |(links, congested), path| {
            (links + 1, congested + usize::from(path.connected && path.unsent > bytes))
        });
        2 * congested > links
    }
}
