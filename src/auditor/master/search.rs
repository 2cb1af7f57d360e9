//! One search for whoever holds some epochs up (Algorithm 2, lines 4-6), with its clocks.
//!
//! A search takes the epochs up to a last one, and ends when that commits. It goes through the steps of
//! [`Step`] in order. In each it demands a kind of message from those who owe it, and whatever it gets it
//! passes on. So it ends in a commit, in evidence, or in a [`Debt`] that is overdue.
//!
//! A member's clock starts when it has been handed its prerequisites, and at most f members still owe.
//! With more, the fault may be the auditor's own, or a load that slows everyone. No message resets a
//! clock: the steps only go forward, and their debtors only get fewer.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::supply::Supply;
use crate::auditor::presence::Presence;
use crate::protocol::da2a::Detector;
use crate::service::{Debt, Tuning};
use crate::types::wire::{Echo, Oversight, Report, Sequencing, Want};
use crate::types::{Committee, Epoch, FULL_PACE, Level, Network, Owed, Time};

/// What a search works with in one turn.
pub struct Turn<'a> {
    pub now: Time,
    pub tuning: Tuning,
    pub committee: &'a Committee,
    pub detector: &'a Detector,
    pub presence: &'a Presence,
    pub supply: &'a mut Supply,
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

pub struct Search {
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
    /// The bodies that each voter has been given time for, and when it has, or must have, them all.
    allowed_for: BTreeSet<(usize, Epoch, usize)>,
    supplied_at: BTreeMap<usize, Time>,
    demands: usize,
    repeat_at: Time,
}

impl Search {
    pub fn new(now: Time, last: Epoch) -> Search {
        Search {
            last,
            step: Step::Headers,
            step_began: now,
            moved: (Epoch(0), now),
            debtors: Vec::new(),
            few_since: None,
            awaited_bodies: BTreeMap::new(),
            allowed_for: BTreeSet::new(),
            supplied_at: BTreeMap::new(),
            demands: 0,
            repeat_at: now,
        }
    }

    pub fn deadline(&self) -> Time {
        self.repeat_at
    }

    pub fn repeat_at_once(&mut self) {
        self.repeat_at = Time::ZERO;
    }

    /// The slots that have owed the same kind of message for at least `age`.
    pub fn debtors(&self, now: Time, age: Duration) -> &[usize] {
        if now.since(self.step_began) >= age { &self.debtors } else { &[] }
    }

    pub fn owed(&self) -> Owed {
        match self.step {
            Step::Headers | Step::Bodies => Owed::Batch,
            Step::UnaidedVotes | Step::Votes => Owed::Vote,
            Step::Round3 => Owed::Round3,
        }
    }

    /// Takes the search on, and returns the debts whose clocks run, or None once it has ended.
    pub fn advance(&mut self, turn: &mut Turn) -> Option<Vec<Debt>> {
        if let Some(commit) = turn.detector.commit().filter(|it| it.tip.next > self.last) {
            // The members could not get this far by themselves, so they may lack the proof too.
            if self.step >= Step::Bodies || self.demands > 1 {
                let commit = turn.committee.sequencing(Sequencing::Certificate(commit.clone()));
                commit.send_all(turn.network, turn.committee.member_peers());
            }
            return None;
        }
        let (owed, owing) = turn.detector.debts(self.last);
        self.find_step(owed, &owing, turn);
        if matches!(self.step, Step::Bodies | Step::Votes) {
            owing.iter().for_each(|voter| self.hand_bodies(*voter, turn));
        }
        if self.repeat_at <= turn.now {
            self.demand(&owing, turn);
            let pause = turn.tuning.probe_period() * (1 << self.demands.min(8));
            self.repeat_at = turn.now + pause.min(turn.tuning.delta / 2);
            self.demands += 1;
        }
        let debts = self.debtors.iter().filter_map(|slot| self.debt(*slot, turn));
        Some(debts.chain(self.withheld(turn)).collect())
    }

    /// `owing` are the slots that owe the earliest kind of signed message, which is `owed`.
    fn find_step(&mut self, owed: Owed, owing: &[usize], turn: &Turn) {
        let Turn { now, tuning, .. } = *turn;
        let origins = (0..turn.committee.n()).filter(|_| owed == Owed::Vote);
        let missing = origins.map(|it| (it, turn.detector.missing_bodies(it, owing, self.last)));
        let missing: Vec<_> = missing.filter(|(_, bodies)| !bodies.is_empty()).collect();
        // Large bodies are costly to fetch and hand on, so while the ledger moves the members get the
        // time that those may need to reach them anyway.
        let bytes = missing.iter().flat_map(|it| &it.1).map(|(_, it)| it.max_body_bytes()).sum();
        let grace = tuning.wire_time(bytes).clamp(tuning.probe_period(), tuning.delta);
        if self.moved.0 < turn.detector.epoch() {
            self.moved = (turn.detector.epoch(), now);
        }
        let stands_at = self.moved.1.max(self.step_began) + tuning.prompt_time();
        let step = match (owed, self.step) {
            (Owed::Batch, _) => Step::Headers,
            (Owed::Round3, _) => Step::Round3,
            (_, Step::Headers) => Step::UnaidedVotes,
            (_, Step::UnaidedVotes) if now < stands_at.min(self.step_began + grace) => self.step,
            _ if !missing.is_empty() => Step::Bodies,
            _ => Step::Votes,
        };
        if step != self.step {
            (self.step, self.step_began, self.few_since) = (step, now, None);
            (self.demands, self.repeat_at) = (0, now);
            self.awaited_bodies.clear();
        }
        self.debtors = match step {
            Step::Bodies => missing.iter().map(|(origin, _)| *origin).collect(),
            _ => owing.to_vec(),
        };
        if !are_few(self.debtors.len(), turn.committee) {
            return;
        }
        self.few_since.get_or_insert(now);
        for (origin, bodies) in missing.iter().filter(|_| step == Step::Bodies) {
            let (epoch, bytes) = (bodies[0].0, bodies[0].1.max_body_bytes());
            let awaited = self.awaited_bodies.entry(*origin).or_insert((epoch, bytes, now));
            // The body before has had its time on the wire, but what it did not use is not saved up.
            if awaited.0 != epoch {
                *awaited = (epoch, bytes, now.min(awaited.2 + tuning.wire_time(awaited.1)));
            }
        }
    }

    /// Hands `voter` the bodies that it has not voted for. It has them once it has acknowledged them,
    /// and in any case after their time on the wire, which for one epoch is 2Δ at most.
    fn hand_bodies(&mut self, voter: usize, turn: &mut Turn) {
        let now = turn.now;
        let supplied_at = self.supplied_at.entry(voter).or_insert(now);
        if turn.network.path(turn.committee.peer(voter)).unacknowledged == 0 {
            *supplied_at = now.min(*supplied_at);
        }
        let epochs = turn.detector.voted(voter).until(self.last.next());
        let limit =
            now + 2 * turn.tuning.delta * self.last.next().since(turn.detector.epoch()) as u32;
        for epoch in epochs {
            for origin in (0..turn.committee.n()).filter(|origin| *origin != voter) {
                let Some(body) = turn.detector.body(epoch, origin) else { continue };
                let key = (voter, epoch, origin);
                if let Sequencing::Body { body, .. } = &body
                    && self.allowed_for.insert(key)
                {
                    *supplied_at =
                        limit.min(now.max(*supplied_at) + turn.tuning.wire_time(body.len()));
                }
                turn.supply.hand(now, key, body, turn.network);
            }
            // Later ones would be in the way of the missing one, which the voter needs first.
            if turn.detector.lacks_body_for(voter, epoch) {
                break;
            }
        }
    }

    /// Asks the debtors, and others for a copy. It is repeated after pauses that grow.
    fn demand(&self, voters: &[usize], turn: &mut Turn) {
        let Turn { committee, detector, presence, .. } = *turn;
        let mut want = Want { unfinished: detector.epoch(), ..Want::default() };
        for &slot in &self.debtors {
            let (player, peer) = (committee.members()[slot], committee.peer(slot));
            let voters = if self.step == Step::Bodies { voters } else { &[] };
            let bodies = detector.missing_bodies(slot, voters, self.last);
            let bodies: Vec<_> = bodies.into_iter().map(|(epoch, _)| epoch).collect();
            want.headers.push(player);
            if presence.is_away(turn.now, peer) {
                want.bodies.extend(bodies.iter().map(|epoch| (*epoch, player)));
            }
            if self.demands == 0 || turn.network.path(peer).unsent == 0 {
                let demand = detector.demand(slot, self.owed(), self.last);
                let demand = match presence.level(peer) {
                    Level::ONE => Oversight::Demand(demand),
                    _ => Oversight::SpanDemand { demand, bodies },
                };
                committee.oversight(demand).send(turn.network, peer);
            }
        }
        // Copies cost the members' links, so one member is asked at a time, and for votes only when
        // they are slow to come.
        if self.step == Step::Headers || self.demands > 0 {
            let holder = turn.supply.next_holder();
            committee.sequencing(Sequencing::Want(want)).send(turn.network, holder);
        }
    }

    fn debt(&self, slot: usize, turn: &Turn) -> Option<Debt> {
        let player = turn.committee.members()[slot];
        let since = self.few_since.filter(|_| self.step != Step::UnaidedVotes)?;
        if self.step == Step::Headers && turn.supply.is_in_arrears(player, self.last) {
            return Some(Debt::new(player, since));
        }
        let allowance = turn.presence.allowance(turn.committee.peer(slot));
        let since = since.max(turn.supply.arrival(slot, allowance));
        let Some((_, bytes, awaited)) = self.awaited_bodies.get(&slot) else {
            let supplied_at = self.supplied_at.get(&slot).filter(|_| self.step == Step::Votes);
            return Some(Debt::new(
                player,
                supplied_at.map_or(since, |at| since.max(*at)) + allowance,
            ));
        };
        body_debt(slot, since.max(*awaited), *bytes, turn)
    }

    /// A body that is here is still owed while f+1 members lack it, and so a correct one does. Else its
    /// proposer could leave it to the master to carry, which no clock would cover.
    fn withheld(&self, turn: &Turn) -> Vec<Debt> {
        let Turn { now, committee, detector, presence, .. } = *turn;
        if self.step != Step::Votes || self.last != detector.epoch() {
            return Vec::new();
        }
        // Whoever has not voted for its oldest epoch complains only of batches.
        let lacks_batches = |it: &Report| [it.committed.next, it.voted] == [self.last; 2];
        let debts = committee.members().iter().enumerate().filter_map(|(slot, player)| {
            let lacks = |echo: &Echo| lacks_batches(&echo.report) && echo.awaited.contains(player);
            presence.is_vouched(now, lacks).then_some(())?;
            let Sequencing::Body { body, .. } = detector.body(self.last, slot)? else {
                return None;
            };
            body_debt(slot, self.step_began, body.len(), turn)
        });
        Some(debts.collect::<Vec<_>>())
            .filter(|it| are_few(it.len(), committee))
            .unwrap_or_default()
    }
}

fn are_few(debtors: usize, committee: &Committee) -> bool {
    debtors <= usize::from(committee.f).max(1)
}

/// Past the wire time of the smallest share, a smaller share would help.
fn body_debt(slot: usize, since: Time, bytes: usize, turn: &Turn) -> Option<Debt> {
    let player = turn.committee.members()[slot];
    let smallest = turn.committee.member(player).ok()?.nominal.scaled(1, FULL_PACE.into());
    let allowance = turn.presence.allowance(turn.committee.peer(slot));
    let after = |bytes| since + allowance + turn.tuning.wire_time(bytes);
    let due = after(smallest.max_body_bytes().min(bytes));
    Some(Debt { player, due, body_due: Some(after(bytes)) })
}
