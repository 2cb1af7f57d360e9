//! A replica's work while it has a seat: sequencing over DA2A, with pacing and repair.

use std::cmp::Reverse;
use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use super::demands::Demands;
use super::front_desk::FrontDesk;
use super::pacing::{Load, Outlook, Pacer};
use super::repair::{self, Repair};
use super::sequencer::Sequencer;
use super::slowness::Slowness;
use super::storage::Storage;
use super::{Counters, Tuning};
use crate::da2a::{Broadcast, Delivery};
use crate::format::Invalid;
use crate::format::batch::Quota;
use crate::format::certificate::Certificate;
use crate::format::finding::Finding;
use crate::format::header::Header;
use crate::format::ids::Epoch;
use crate::format::time::Time;
use crate::link::{Network, Peer};
use crate::wire::Message;
use crate::wire::oversight::{Demand, Oversight};
use crate::wire::sequencing::Sequencing;

/// Headers wait for the end of a turn, so that a sender's newest can make its others needless.
const MAX_WAITING_HEADERS: usize = 256;
/// A new batch waits while most links have this much of earlier ones still to send.
const CONGESTED_BYTES: usize = 48 << 10;
const CONGESTION_RETRY: Duration = Duration::from_millis(2);

/// What a member acts on in one turn of the loop.
pub struct Turn<'a> {
    pub now: Time,
    pub network: &'a mut dyn Network,
    pub storage: &'a mut Storage,
    pub counters: &'a mut Counters,
}

/// One of the member's own uncommitted batches.
struct Proposal {
    epoch: Epoch,
    at: Time,
    is_empty: bool,
}

pub struct Member {
    pub sequencer: Sequencer,
    pub broadcast: Broadcast,
    pub repair: Repair,
    pub slowness: Slowness,
    pub demands: Demands,
    pacer: Pacer,
    quota: Quota,
    delta: Duration,
    waiting_headers: Vec<(Peer, Arc<Header>)>,
    propose_at: Option<Time>,
    proposals: VecDeque<Proposal>,
}

impl Member {
    pub fn new(sequencer: Sequencer, tuning: Tuning) -> Member {
        let (committee, slot) = (sequencer.committee.clone(), sequencer.slot);
        Member {
            broadcast: Broadcast::new(committee.clone(), slot, tuning.pattern, tuning.delta),
            repair: Repair::new(tuning),
            slowness: Slowness::new(committee.n(), tuning.delta),
            demands: Demands::default(),
            quota: committee.quotas().nth(slot).unwrap_or(Quota::MIN),
            pacer: Pacer::new(committee.clone(), tuning.epoch_period),
            delta: tuning.delta,
            waiting_headers: Vec::new(),
            propose_at: None,
            proposals: VecDeque::new(),
            sequencer,
        }
    }

    pub fn handle(
        &mut self,
        (from, message): (Peer, Sequencing),
        commit: Option<&Arc<Certificate>>,
        turn: &mut Turn,
    ) -> Result<(), Invalid> {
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
                let first = self.sequencer.inbox.deliver_body((epoch, player), body, is_direct)?;
                self.broadcast.note_body(turn.now, (origin, from, first), turn.network);
            }
            Sequencing::Certificate(commit) => self.sequencer.offer_commit(commit)?,
            Sequencing::Want(want) => {
                repair::serve(
                    (&self.sequencer, commit),
                    (&want, from),
                    turn.network,
                    turn.counters,
                );
            }
            Sequencing::Forward(proposers) => {
                if let Some(subscriber) = self.sequencer.committee.slot_of(from) {
                    self.broadcast.subscribe(turn.now, subscriber, &proposers);
                }
            }
        }
        Ok(())
    }

    pub fn handle_demand(
        &mut self,
        (auditor, demand): (Peer, Demand),
        turn: &mut Turn,
    ) -> Result<(), Invalid> {
        self.demands.insert(auditor, demand.epoch, demand.owed);
        demand.commit.into_iter().try_for_each(|commit| self.sequencer.offer_commit(commit))?;
        for header in demand.headers.iter().take(self.sequencer.committee.n()) {
            self.take_header(auditor, header, turn)?;
        }
        // An offence may be why this member cannot give the vote that is asked for.
        self.send_offences(auditor, turn.network);
        demand.certificate.into_iter().try_for_each(|it| self.sequencer.offer_certificate(it))
    }

    /// Checks the waiting headers, newest first, and acts on all that is new. Returns the refusals.
    pub fn deliver(&mut self, turn: &mut Turn) -> Vec<(Peer, Invalid)> {
        let mut headers = std::mem::take(&mut self.waiting_headers);
        headers.sort_by_key(|(_, it)| {
            Reverse((it.end(), it.claims().vote.next, it.claims().round3.next))
        });
        let refusals = (headers.into_iter())
            .filter_map(|(from, header)| Some((from, self.take_header(from, &header, turn).err()?)))
            .collect();
        self.pass_on_deliveries(turn);
        self.sequencer.vote();
        refusals
    }

    /// Proposes every batch that is due, then repairs.
    pub fn advance(&mut self, desk: &mut FrontDesk, turn: &mut Turn) {
        let paths = self.broadcast.first_hops().map(|peer| turn.network.path(peer));
        let (shortest, usual) = paths.fold((Duration::ZERO, Duration::ZERO), |longest, path| {
            (longest.0.max(path.min_rtt), longest.1.max(path.smoothed_rtt))
        });
        let hops = self.broadcast.hops();
        self.pacer.set_delay(shortest.min(self.delta) * hops / 2);
        while self.is_due(desk.load(self.quota), turn) {
            self.propose(desk, turn);
        }
        self.sequencer.vote();
        self.slowness.look(turn.now, &self.sequencer);
        let parts = (&self.sequencer, &self.broadcast);
        self.repair.advance((turn.now, usual * hops), parts, turn.network, turn.counters);
    }

    pub fn deadline(&self) -> Option<Time> {
        self.propose_at.into_iter().chain(self.repair.deadline()).min()
    }

    /// Lets a header out, now that what it vouches for is synced.
    pub fn publish(&mut self, header: Arc<Header>, network: &mut dyn Network) {
        self.sequencer.publish(&header);
        self.broadcast.broadcast(Sequencing::Header(header), network);
    }

    pub fn finish(&mut self, commit: &Arc<Certificate>, turn: &mut Turn) {
        self.sequencer.finish(commit);
        let done = self.proposals.partition_point(|it| it.epoch < commit.tip.next);
        for proposal in self.proposals.drain(..done).filter(|it| !it.is_empty) {
            turn.counters.batches_committed += 1;
            turn.counters.commit_latency += turn.now.since(proposal.at);
        }
    }

    pub fn send_offences(&self, auditor: Peer, network: &mut dyn Network) {
        // Evidence can be a whole body, and one copy on its way is enough.
        if network.path(auditor).unacknowledged > Quota::MAX.max_body_bytes() {
            return;
        }
        for offence in self.sequencer.inbox.offences() {
            let finding = Oversight::Finding(Box::new(Finding::Offence(offence.clone())));
            Message::Oversight(self.sequencer.committee.number, finding).send(network, auditor);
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
        let known = self.sequencer.inbox.proposed()[origin];
        let first = self.sequencer.inbox.deliver_header(header)?;
        turn.counters.headers_verified += u64::from(first);
        self.broadcast.note_header(turn.now, origin, from, first);
        let proposed = self.sequencer.inbox.proposed()[origin];
        if proposed > known {
            let round_trip = turn.network.path(from).min_rtt.min(self.delta);
            self.pacer.note_arrival(turn.now, origin, Epoch(proposed.0 - 1), round_trip);
            if known.until(proposed).any(|it| header.digest(it).is_some_and(|it| !it.is_empty())) {
                self.pacer.note_transactions(turn.now);
            }
        }
        Ok(())
    }

    fn pass_on_deliveries(&mut self, turn: &mut Turn) {
        while let Some(delivery) = self.sequencer.inbox.poll_delivery() {
            match delivery {
                Delivery::Header(header) => self.broadcast.relay_header(&header, turn.network),
                Delivery::Batch { epoch, slot, batch } => {
                    turn.storage.write_body(epoch, batch);
                    if let Some(body) = self.sequencer.inbox.vouched(epoch, slot) {
                        self.broadcast.relay_body(turn.now, slot, body, turn.network);
                    }
                }
                Delivery::Offence(offence) => {
                    let committee = &self.sequencer.committee;
                    tracing::warn!("{} {}", committee.name(offence.accused()), offence.kind());
                    committee.auditor_peers().for_each(|it| self.send_offences(it, turn.network));
                }
            }
        }
    }

    fn is_due(&mut self, load: Load, turn: &Turn) -> bool {
        self.propose_at = None;
        if !self.sequencer.can_propose() {
            return false;
        }
        if self.demands.want_a_batch(&self.sequencer) {
            return true;
        }
        let is_obliged = self.sequencer.inbox.frontier() > self.sequencer.proposed();
        let due = is_obliged.then_some(turn.now);
        self.propose_at = due.or_else(|| self.pacer.due(turn.now, &self.outlook(turn.now, load)));
        if self.propose_at.is_none_or(|at| turn.now < at) {
            return false;
        }
        self.propose_at = Some(turn.now + CONGESTION_RETRY);
        !self.is_congested(turn.network)
    }

    fn propose(&mut self, desk: &mut FrontDesk, turn: &mut Turn) {
        let (epoch, load) = (self.sequencer.proposed(), desk.load(self.quota));
        let batch = desk.take_batch(self.quota);
        self.pacer.note_proposal(turn.now);
        self.proposals.push_back(Proposal { epoch, at: turn.now, is_empty: batch.is_empty() });
        if !batch.is_empty() {
            self.pacer.note_transactions(turn.now);
            turn.counters.batches_proposed += 1;
            turn.counters.batches_full += u64::from(load == Load::Full);
            // A body binds nobody until its header follows, so it need not wait for the disk.
            let (player, body) = (self.sequencer.id(), batch.body().clone());
            let unsigned = Sequencing::Body { epoch, player, header: None, body };
            self.broadcast.broadcast(unsigned, turn.network);
        }
        self.sequencer.propose(batch);
        self.pass_on_deliveries(turn);
    }

    fn outlook(&self, now: Time, load: Load) -> Outlook {
        let (sequencer, epoch) = (&self.sequencer, self.sequencer.proposed());
        let digests = sequencer.own_batches().map(|batch| batch.digest());
        let (count, bytes) = digests.fold((0, 0), |sum, digest| {
            (sum.0 + u64::from(digest.count), sum.1 + u64::from(digest.bytes))
        });
        let last = sequencer.inbox.proposed().iter().copied().fold(epoch, Epoch::min);
        Outlook {
            epoch,
            load,
            uncommitted: epoch.since(sequencer.committed().next),
            unvoted: epoch.since(sequencer.voted().next),
            commit_awaited_for: self
                .proposals
                .front()
                .map_or(Duration::ZERO, |it| now.since(it.at)),
            lead: epoch.since(last),
            quotas_in_flight: (count / u64::from(self.quota.transactions))
                .max(bytes / u64::from(self.quota.bytes)),
            can_ride: sequencer.has_news(),
        }
    }

    /// Goes by the better half of the links, which byzantine members cannot clog.
    fn is_congested(&self, network: &dyn Network) -> bool {
        let paths = self.broadcast.first_hops().map(|peer| network.path(peer));
        let (links, congested) = paths.fold((0, 0), |(links, congested), path| {
            (links + 1, congested + usize::from(path.connected && path.unsent > CONGESTED_BYTES))
        });
        2 * congested > links
    }
}
