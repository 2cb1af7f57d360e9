//! The master's search for whoever holds the ledger up (Algorithm 2, lines 4-6), with its clocks.
//!
//! A search takes the epochs up to the newest that is proposed, and ends when that one commits. It goes
//! through the steps of [`Step`] in order. In each it demands a kind of message from those who owe it,
//! and whatever it gets it passes on. So it ends in a commit, in evidence, or in a [`Debt`] that is
//! overdue.
//!
//! A member's clock starts when it has been handed its prerequisites, and at most f members still owe.
//! With more, the fault may be the auditor's own, or a load that slows everyone. No message resets a
//! clock: the steps only go forward, and their debtors only get fewer.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::auditor::presence::Presence;
use crate::protocol::da2a::Detector;
use crate::service::{Debt, Tuning};
use crate::types::wire::{Oversight, Sequencing, Want};
use crate::types::{Committee, Epoch, FULL_PACE, Level, Network, Owed, PlayerId, Time};

/// What a search works with in one turn.
pub struct Turn<'a> {
    pub now: Time,
    pub committee: &'a Committee,
    pub detector: &'a Detector,
    pub presence: &'a Presence,
    pub network: &'a mut dyn Network,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Step {
    Headers,
    /// Votes, as the members may well have the bodies. No clock runs, since they may not.
    UnaidedVotes,
    /// The bodies that those who have not voted may lack, from their proposers.
    Bodies,
    Votes,
    Round3,
}

struct Search {
    last: Epoch,
    step: Step,
    step_began: Time,
    /// The first unfinished epoch, and since when it has been that.
    moved: (Epoch, Time),
    debtors: Vec<usize>,
    /// Since when at most f members have owed in this step.
    few_since: Option<Time>,
    /// For each debtor of a body: the first that is missing, its size, and since when.
    awaited_bodies: BTreeMap<usize, (Epoch, usize, Time)>,
    /// When each body, by its epoch and proposer, was last handed to each voter.
    handed: BTreeMap<(usize, Epoch, usize), Time>,
    demands: usize,
    repeat_at: Time,
}

/// One auditor's searches in one configuration, one at a time.
pub struct Searches {
    tuning: Tuning,
    search: Option<Search>,
    entered_at: Time,
    /// For each slot, when it has, or at the least rate must have, all that it was handed.
    supplied_at: Vec<Time>,
    /// Those who were late when the last configuration closed. Their first headers are due at once.
    in_arrears: Vec<PlayerId>,
    started: usize,
}

impl Searches {
    pub fn new(now: Time, n: usize, tuning: Tuning, in_arrears: Vec<PlayerId>) -> Searches {
        let supplied_at = vec![now; n];
        Searches { tuning, search: None, entered_at: now, supplied_at, in_arrears, started: 0 }
    }

    pub fn is_running(&self) -> bool {
        self.search.is_some()
    }

    pub fn start(&mut self, now: Time, last: Epoch) {
        self.started += 1;
        self.search = Some(Search {
            last,
            step: Step::Headers,
            step_began: now,
            moved: (Epoch(0), now),
            debtors: Vec::new(),
            few_since: None,
            awaited_bodies: BTreeMap::new(),
            handed: BTreeMap::new(),
            demands: 0,
            repeat_at: now,
        });
    }

    pub fn deadline(&self) -> Option<Time> {
        self.search.as_ref().map(|search| search.repeat_at)
    }

    /// The slots that have owed the same kind of message for at least `age`.
    pub fn debtors(&self, now: Time, age: Duration) -> &[usize] {
        let search = self.search.as_ref().filter(|it| now.since(it.step_began) >= age);
        search.map_or(&[], |search| &search.debtors)
    }

    pub fn owed(&self) -> Owed {
        match self.search.as_ref().map(|search| search.step) {
            None | Some(Step::Headers | Step::Bodies) => Owed::Batch,
            Some(Step::UnaidedVotes | Step::Votes) => Owed::Vote,
            Some(Step::Round3) => Owed::Round3,
        }
    }

    /// Takes the search on, and returns the debts whose clocks run.
    pub fn advance(&mut self, turn: &mut Turn) -> Vec<Debt> {
        let Some(mut search) = self.search.take() else { return Vec::new() };
        for (slot, supplied_at) in self.supplied_at.iter_mut().enumerate() {
            if turn.network.path(turn.committee.peer(slot)).unacknowledged == 0 {
                *supplied_at = turn.now.min(*supplied_at);
            }
        }
        if let Some(commit) = turn.detector.commit().filter(|it| it.tip.next > search.last) {
            self.in_arrears.clear();
            // The members could not get this far by themselves, so they may lack the proof too.
            if search.demands > 1 || search.step >= Step::Bodies {
                let commit = turn.committee.sequencing(Sequencing::Certificate(commit.clone()));
                commit.send_all(turn.network, turn.committee.member_peers());
            }
            return Vec::new();
        }
        let (owed, owing) = turn.detector.debts(search.last);
        self.find_step(&mut search, owed, &owing, turn);
        if matches!(search.step, Step::Bodies | Step::Votes) {
            owing.iter().for_each(|voter| self.hand_bodies(&mut search, *voter, turn));
        }
        if search.repeat_at <= turn.now {
            self.demand(&search, &owing, turn);
            let pause = self.tuning.probe_period() * (1 << search.demands.min(8));
            search.repeat_at = turn.now + pause.min(self.tuning.delta / 2);
            search.demands += 1;
        }
        let debts = search.debtors.iter().filter_map(|slot| self.debt(&search, *slot, turn));
        let debts = debts.collect();
        self.search = Some(search);
        debts
    }

    /// `owing` are the slots that owe the earliest kind of signed message, which is `owed`.
    fn find_step(&mut self, search: &mut Search, owed: Owed, owing: &[usize], turn: &Turn) {
        let now = turn.now;
        let origins = (0..turn.committee.n()).filter(|_| owed == Owed::Vote);
        let missing = origins.map(|it| (it, turn.detector.missing_bodies(it, owing, search.last)));
        let missing: Vec<_> = missing.filter(|(_, bodies)| !bodies.is_empty()).collect();
        // Large bodies are costly to fetch and hand on, so while the ledger moves the members get the
        // time that those may need to reach them anyway.
        let bytes = missing.iter().flat_map(|it| &it.1).map(|(_, it)| it.max_body_bytes()).sum();
        let grace =
            self.tuning.wire_time(bytes).clamp(self.tuning.probe_period(), self.tuning.delta);
        if search.moved.0 < turn.detector.epoch() {
            search.moved = (turn.detector.epoch(), now);
        }
        let stands_at = search.moved.1.max(search.step_began) + self.tuning.prompt_time();
        let aids_at = stands_at.min(search.step_began + grace);
        let step = match (owed, search.step) {
            (Owed::Batch, _) => Step::Headers,
            (Owed::Round3, _) => Step::Round3,
            (_, Step::Headers) => Step::UnaidedVotes,
            (_, Step::UnaidedVotes) if now < aids_at => Step::UnaidedVotes,
            _ if !missing.is_empty() => Step::Bodies,
            _ => Step::Votes,
        };
        if step != search.step {
            (search.step, search.step_began, search.few_since) = (step, now, None);
            (search.demands, search.repeat_at) = (0, now);
            self.in_arrears.clear();
        }
        search.debtors = match step {
            Step::Bodies => missing.iter().map(|(origin, _)| *origin).collect(),
            _ => owing.to_vec(),
        };
        if search.debtors.len() <= usize::from(turn.committee.f).max(1) {
            search.few_since.get_or_insert(now);
        }
        for (origin, bodies) in
            missing.iter().filter(|_| search.few_since.is_some() && step == Step::Bodies)
        {
            let (epoch, bytes) = (bodies[0].0, bodies[0].1.max_body_bytes());
            let awaited = search.awaited_bodies.entry(*origin).or_insert((epoch, bytes, now));
            // The body before has had its time on the wire, but what it did not use is not saved up.
            if awaited.0 != epoch {
                *awaited = (epoch, bytes, now.min(awaited.2 + self.tuning.wire_time(awaited.1)));
            }
        }
    }

    /// Sends `voter` the bodies that it has not voted for, once it has had the last that it was sent.
    fn hand_bodies(&mut self, search: &mut Search, voter: usize, turn: &mut Turn) {
        let (now, peer) = (turn.now, turn.committee.peer(voter));
        if now < self.supplied_at[voter] {
            return;
        }
        let (mut bytes, is_drained) = (0, turn.network.path(peer).unacknowledged == 0);
        for epoch in turn.detector.voted(voter).until(search.last.next()) {
            for origin in (0..turn.committee.n()).filter(|origin| *origin != voter) {
                // A restart may have lost it. The second copy earns no more time.
                let before = search.handed.get(&(voter, epoch, origin)).copied();
                let is_due =
                    before.is_none_or(|at| is_drained && now.since(at) >= self.tuning.delta / 2);
                if is_due && let Some(body) = turn.detector.body(epoch, origin) {
                    let (lane, parcel) = turn.committee.sequencing(body).pack();
                    bytes += if before.is_none() { parcel.size() } else { 0 };
                    turn.network.send(peer, lane, parcel);
                    search.handed.insert((voter, epoch, origin), now);
                }
            }
        }
        if bytes > 0 {
            self.supplied_at[voter] = now + self.tuning.wire_time(bytes).min(2 * self.tuning.delta);
        }
    }

    /// Asks the debtors, and others for a copy. It is repeated after pauses that grow.
    fn demand(&self, search: &Search, voters: &[usize], turn: &mut Turn) {
        let Turn { committee, detector, presence, .. } = *turn;
        let mut want = Want { unfinished: detector.epoch(), ..Want::default() };
        for &slot in &search.debtors {
            let (player, peer) = (committee.members()[slot], committee.peer(slot));
            let (owed, bodies) = match search.step {
                Step::Headers => (Owed::Batch, Vec::new()),
                Step::Bodies => (Owed::Batch, detector.missing_bodies(slot, voters, search.last)),
                Step::UnaidedVotes | Step::Votes => (Owed::Vote, Vec::new()),
                Step::Round3 => (Owed::Round3, Vec::new()),
            };
            let bodies: Vec<_> = bodies.into_iter().map(|(epoch, _)| epoch).collect();
            want.headers.push(player);
            if presence.is_away(turn.now, peer) {
                want.bodies.extend(bodies.iter().map(|epoch| (*epoch, player)));
            }
            if search.demands == 0 || turn.network.path(peer).unacknowledged == 0 {
                let demand = detector.demand(slot, owed, search.last);
                let demand = match presence.level(peer) {
                    Level::ONE => Oversight::Demand(demand),
                    _ => Oversight::SpanDemand { demand, bodies },
                };
                committee.oversight(demand).send(turn.network, peer);
            }
        }
        // Copies cost the members' links, so one member is asked at a time, and for votes only when
        // they are slow to come.
        if search.step == Step::Headers || search.demands > 0 {
            let holder = committee.peer((self.started + search.demands) % committee.n());
            committee.sequencing(Sequencing::Want(want)).send(turn.network, holder);
        }
    }

    fn debt(&self, search: &Search, slot: usize, turn: &Turn) -> Option<Debt> {
        let player = turn.committee.members()[slot];
        let since = search.few_since.filter(|_| search.step != Step::UnaidedVotes)?;
        if self.in_arrears.contains(&player) {
            return Some(Debt::new(player, since));
        }
        let allowance = turn.presence.allowance(turn.committee.peer(slot));
        // The configuration is a prerequisite too, and fetching it takes round trips.
        let arrives_at =
            turn.presence.echo(player).is_none().then(|| self.entered_at + 2 * allowance);
        let since = since.max(self.supplied_at[slot]).max(arrives_at.unwrap_or_default());
        let Some((_, bytes, awaited)) =
            search.awaited_bodies.get(&slot).filter(|_| search.step == Step::Bodies)
        else {
            return Some(Debt::new(player, since + allowance));
        };
        let smallest = turn.committee.member(player).ok()?.nominal.scaled(1, FULL_PACE.into());
        let after = |bytes| since.max(*awaited) + allowance + self.tuning.wire_time(bytes);
        Some(Debt {
            player,
            due: after(smallest.max_body_bytes().min(*bytes)),
            body_due: Some(after(*bytes)),
        })
    }
}
