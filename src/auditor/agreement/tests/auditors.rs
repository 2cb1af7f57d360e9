//! Whole agreements in virtual time, with an adversary and a checker that sees every signature sent.
//!
//! Time and the network's faults are the simulator's. Its links are left out, because they would
//! weaken the adversary: here a message may take no time at all, and still arrives after its
//! receiver has restarted.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;

use super::{DELTA, closing, seat};
use crate::auditor::agreement::ballot::{Ballot, Phase};
use crate::auditor::agreement::dolev_strong::Chain;
use crate::auditor::agreement::message::{Message, News};
use crate::auditor::agreement::proposal::{Contribution, Lock, Proposal};
use crate::auditor::agreement::{Agreement, Candidate, Quick, Saved};
use crate::lab::sim::world::{EventQueue, NetworkFaults};
use crate::types::{AuditorId, Committee, Hash, NewConfiguration, Time, encode};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Behaviour {
    Correct,
    Silent,
    /// Silent, and known to be so by the quick auditors.
    Absent,
    /// Tells each auditor something else, and seconds each one's ballots to that one alone.
    Equivocating,
    /// Its broadcasts arrive around the end of a round or of a quick attempt, with its accomplices'
    /// signatures.
    Late,
    /// Proposes to just too few for a quorum, and completes the prepares of one of them alone.
    Locking,
    /// Proposes a fresh closing whatever the locks, and seconds prepares but no endorsement.
    Usurping,
}

/// What the network and the machines do until `until`. Afterwards Δ holds.
#[derive(Clone, Copy, Default)]
pub struct Asynchrony {
    pub until: Time,
    pub faults: NetworkFaults,
    /// The chance of a restart after each step, half of them before the step's state is saved.
    pub restarts: f64,
}

impl Asynchrony {
    /// 60Δ of loss, restarts, and this part of all messages delayed by several Δ.
    pub fn drawn(rng: &mut Rng, auditors: u16, delay_spikes: f32) -> Asynchrony {
        Asynchrony {
            until: Time::ZERO + DELTA * 60,
            faults: NetworkFaults {
                delay_spikes,
                longest_spike: DELTA * rng.u32(1..8),
                loss: rng.f32() * 0.3,
                duplication: 0.05,
                jitter: 0.0,
            },
            restarts: rng.f64() * 0.2 / f64::from(auditors * auditors),
        }
    }
}

enum Input {
    Propose,
    Message(AuditorId, Bytes),
    Approve(Hash),
}

struct Machine {
    behaviour: Behaviour,
    agreement: Agreement,
    quick: Option<Quick>,
    disk: Option<Saved>,
    fetching: Option<Hash>,
    /// Until then it has no grounds for closing, and so no agreement to give messages to.
    begins_at: Time,
}

/// Owns every auditor of one master, their disks, and the messages between them.
pub struct Auditors {
    pub now: Time,
    pub asynchrony: Asynchrony,
    /// The longest delay of a message while Δ holds.
    pub delay: Duration,
    /// Whether auditors refuse every candidate that they may.
    pub refuses: bool,
    pub committee: Committee,
    /// What correct auditors signed, by phase and attempt.
    pub ballots: BTreeMap<(Phase, u64), BTreeMap<AuditorId, Ballot>>,
    /// The valid proposals that byzantine auditors have learnt of.
    proposals: BTreeMap<Hash, Proposal>,
    broadcasts: BTreeMap<(AuditorId, u64), Bytes>,
    machines: Vec<Machine>,
    queue: EventQueue<(AuditorId, Input)>,
    rng: Rng,
    seed: u64,
}

impl Auditors {
    /// The `byzantine` take seats at random. Every auditor has a closing of its own.
    pub fn new(committee: &Committee, byzantine: &[Behaviour], seed: u64) -> Auditors {
        let mut rng = Rng::with_seed(seed);
        let mut behaviours = byzantine.to_vec();
        behaviours.resize(committee.master.auditors.len(), Behaviour::Correct);
        rng.shuffle(&mut behaviours);
        Auditors { rng, ..Auditors::seated(committee, behaviours, seed) }
    }

    /// With one behaviour for each seat.
    pub fn seated(committee: &Committee, behaviours: Vec<Behaviour>, seed: u64) -> Auditors {
        let machines = committee.master.ids().zip(behaviours).map(|(me, behaviour)| Machine {
            behaviour,
            agreement: boot(committee, me, None),
            quick: None,
            disk: None,
            fetching: None,
            begins_at: Time::ZERO,
        });
        let mut auditors = Auditors {
            now: Time::ZERO,
            asynchrony: Asynchrony::default(),
            delay: DELTA.mul_f64(0.99),
            refuses: false,
            committee: committee.clone(),
            ballots: BTreeMap::new(),
            proposals: BTreeMap::new(),
            broadcasts: BTreeMap::new(),
            machines: machines.collect(),
            queue: EventQueue::default(),
            rng: Rng::with_seed(seed),
            seed,
        };
        committee.master.ids().for_each(|me| auditors.schedule(Duration::ZERO, me, Input::Propose));
        auditors
    }

    /// Every auditor makes quick attempts, and knows who is absent.
    pub fn make_quick(&mut self, length: Duration) {
        let absent = self.byzantine().filter(|it| self.behaviour(*it) == Behaviour::Absent);
        let quick = Quick { length, absent: absent.collect() };
        self.machines.iter_mut().for_each(|machine| machine.quick = Some(quick.clone()));
    }

    pub fn set_quick(&mut self, auditor: AuditorId, quick: Option<Quick>) {
        self.machines[usize::from(auditor.0)].quick = quick;
    }

    /// One correct auditor begins up to `delay` after the others, and misses what came before.
    pub fn delay_one(&mut self, delay: Duration) {
        let me = self
            .committee
            .master
            .ids()
            .find(|it| self.behaviour(*it) == Behaviour::Correct)
            .unwrap();
        let delay = delay.mul_f64(self.rng.f64());
        self.machines[usize::from(me.0)].begins_at = self.now + delay;
        self.schedule(delay, me, Input::Propose);
    }

    /// Runs until every correct auditor has decided, and returns the one successor.
    pub fn decide(&mut self) -> NewConfiguration {
        let limit = self.asynchrony.until + DELTA * 200;
        while self.correct().any(|machine| machine.agreement.decided().is_none()) {
            self.step();
            assert!(self.now < limit, "no decision with seed {}", self.seed);
        }
        let decided: Vec<_> = self.correct().filter_map(|it| it.agreement.decided()).collect();
        let hash = |successor: &NewConfiguration| *successor.check(&self.committee).unwrap().hash();
        let mut successors: BTreeSet<_> = decided.iter().map(|it| hash(it)).collect();
        successors.extend(self.within_reach(Phase::Endorse).map(|ballot| ballot.successor));
        assert_eq!(successors.len(), 1, "a fork with seed {}", self.seed);
        NewConfiguration::clone(&decided[0])
    }

    /// Whether correct auditors prepared different successors in some attempt.
    pub fn has_split(&self) -> bool {
        let prepares = self.ballots.iter().filter(|((phase, _), _)| *phase == Phase::Prepare);
        prepares.map(|(_, ballots)| ballots.values()).any(|ballots| {
            ballots.map(|ballot| ballot.successor).collect::<BTreeSet<_>>().len() > 1
        })
    }

    /// Whether a lock was carried into a later attempt.
    pub fn has_relocked(&self) -> bool {
        self.ballots.keys().filter(|(phase, _)| *phase == Phase::Endorse).count() > 1
    }

    /// The ballots that the byzantine auditors' signatures would complete to a quorum.
    fn within_reach(&self, phase: Phase) -> impl Iterator<Item = &Ballot> {
        let needed = self.committee.master.quorum() - self.byzantine().count();
        let rounds = self.ballots.iter().filter(move |((it, _), _)| *it == phase);
        rounds.flat_map(move |(_, ballots)| {
            ballots.values().filter(move |ballot| {
                ballots.values().filter(|it| it.successor == ballot.successor).count() >= needed
            })
        })
    }

    fn correct(&self) -> impl Iterator<Item = &Machine> {
        self.machines.iter().filter(|machine| machine.behaviour == Behaviour::Correct)
    }

    fn byzantine(&self) -> impl Iterator<Item = AuditorId> {
        self.committee.master.ids().filter(|auditor| self.behaviour(*auditor) != Behaviour::Correct)
    }

    fn behaviour(&self, auditor: AuditorId) -> Behaviour {
        self.machines[usize::from(auditor.0)].behaviour
    }

    fn step(&mut self) {
        let timers = self.committee.master.ids().zip(&self.machines);
        let timer = timers.filter_map(|(me, it)| Some((it.agreement.deadline()?, me))).min();
        let queued = self.queue.next_due();
        let (at, me, input) = match timer.filter(|(at, _)| queued.is_none_or(|it| *at < it)) {
            Some((at, me)) => (at, me, None),
            None => {
                let (at, (me, input)) = queued.zip(self.queue.pop()).expect("nothing is due");
                (at, me, Some(input))
            }
        };
        self.now = self.now.max(at);
        if self.now < self.machines[usize::from(me.0)].begins_at {
            return;
        }
        let is_unsettled = self.now < self.asynchrony.until;
        let Machine { agreement, quick, .. } = &mut self.machines[usize::from(me.0)];
        let mut quick = quick.clone();
        // Until Δ holds, anybody may seem absent at any time.
        if let Some(quick) = quick.as_mut().filter(|_| is_unsettled) {
            quick.absent.extend(self.committee.master.ids().filter(|_| self.rng.u8(..8) == 0));
        }
        agreement.set_quick(quick);
        match input {
            None => agreement.advance(self.now),
            Some(Input::Propose) => agreement.propose(self.now, closing(&self.committee, me.0)),
            Some(Input::Message(from, body)) => {
                let handled = agreement.handle(self.now, from, body);
                assert!(
                    handled.is_ok() || self.behaviour(from) != Behaviour::Correct,
                    "{handled:?}"
                );
            }
            Some(Input::Approve(fetched)) => {
                if agreement
                    .candidate()
                    .is_some_and(|it| Hash::of_bytes(&encode(&it.closing)) == fetched)
                {
                    agreement.approve(self.now);
                }
                self.machines[usize::from(me.0)].fetching = None;
            }
        }
        let restarts = is_unsettled && self.rng.f64() < self.asynchrony.restarts;
        if !restarts || self.rng.bool() {
            self.flush(me);
        }
        if restarts {
            let machine = &mut self.machines[usize::from(me.0)];
            let stored = machine.disk.as_ref().map(|it| borsh::from_slice(&encode(it)).unwrap());
            machine.agreement = boot(&self.committee, me, stored);
            let delay = self.delay();
            self.schedule(delay, me, Input::Propose);
        }
    }

    fn flush(&mut self, me: AuditorId) {
        let machine = &mut self.machines[usize::from(me.0)];
        if machine.agreement.take_changed() {
            machine.disk = Some(machine.agreement.saved());
        }
        let sent: Vec<_> = std::iter::from_fn(|| machine.agreement.poll_send()).collect();
        let candidate = machine.agreement.candidate().filter(|it| !(it.may_refuse && self.refuses));
        if let Some(Candidate { closing, .. }) = candidate.filter(|_| machine.fetching.is_none()) {
            let fetched = *machine.fetching.insert(Hash::of_bytes(&encode(&closing)));
            let proposal = Proposal::judged(&self.committee, closing).unwrap();
            self.proposals.insert(proposal.successor, proposal);
            let round_trip = self.delay() + self.delay();
            self.schedule(round_trip, me, Input::Approve(fetched));
        }
        for (to, body) in sent {
            let message = Message::decode(&body).unwrap();
            match self.behaviour(me) {
                Behaviour::Correct => self.send_honestly(me, to, message),
                Behaviour::Silent | Behaviour::Absent => {}
                Behaviour::Equivocating => self.equivocate(me, to, message),
                Behaviour::Late => self.send_late(me, to, message),
                Behaviour::Locking => self.propose_to_few(me, to, message),
                Behaviour::Usurping => self.usurp(me, to, message),
            }
        }
    }

    fn send_honestly(&mut self, me: AuditorId, to: AuditorId, message: Message) {
        match &message.news {
            News::Ballots(ballots) => {
                for ballot in ballots {
                    let round = self.ballots.entry((ballot.phase, ballot.attempt)).or_default();
                    assert_eq!(round.entry(me).or_insert(*ballot), ballot, "seed {}", self.seed);
                }
                let mut seconded = ballots.clone();
                match self.behaviour(to) {
                    Behaviour::Equivocating if self.rng.bool() => {}
                    Behaviour::Locking => seconded
                        .retain(|it| it.phase == Phase::Prepare && self.few(it.attempt)[0] == me),
                    Behaviour::Usurping => {
                        seconded.retain(|it| it.phase == Phase::Prepare && self.rng.u8(..3) > 0)
                    }
                    _ => seconded.clear(),
                }
                if !seconded.is_empty() {
                    let seat = seat(&self.committee, to.0);
                    let second =
                        |it: &Ballot| Ballot::new(&seat, it.phase, it.attempt, it.successor);
                    let news = News::Ballots(seconded.iter().map(second).collect());
                    self.send(Duration::ZERO, to, me, &Message { readies: vec![], news });
                }
            }
            News::Chain(chain) if chain.sender() == Some(me) => {
                let first = self.broadcasts.entry((me, chain.attempt));
                assert_eq!(
                    *first.or_insert(chain.value.clone()),
                    chain.value,
                    "seed {}",
                    self.seed
                );
            }
            _ => {}
        }
        self.send(Duration::ZERO, me, to, &message);
    }

    fn equivocate(&mut self, me: AuditorId, to: AuditorId, mut message: Message) {
        message.news = match message.news {
            News::Chain(chain) if chain.sender() == Some(me) => {
                let fresh =
                    Contribution::Closing(closing(&self.committee, self.rng.u16(..)).into());
                let lock = self.hidden_lock().filter(|_| self.rng.bool());
                let value = encode(&lock.map_or(fresh, Contribution::Lock)).into();
                News::Chain(Chain::new(&seat(&self.committee, me.0), chain.attempt, value))
            }
            _ => News::Ballots(vec![]),
        };
        self.send(Duration::ZERO, me, to, &message);
    }

    /// A prepare quorum that perhaps no correct auditor has seen.
    fn hidden_lock(&mut self) -> Option<Lock> {
        let reachable: Vec<_> = self.within_reach(Phase::Prepare).copied().collect();
        let Ballot { attempt, successor, .. } = self.rng.choice(reachable)?;
        let correct = self.ballots[&(Phase::Prepare, attempt)].values().copied();
        let seats = self.byzantine().map(|auditor| seat(&self.committee, auditor.0));
        let ballots =
            correct.chain(seats.map(|it| Ballot::new(&it, Phase::Prepare, attempt, successor)));
        let prepares = ballots.filter(|it| it.successor == successor).map(|it| it.signature);
        Some(Lock {
            attempt,
            proposal: self.proposals[&successor].clone(),
            prepares: prepares.collect(),
        })
    }

    fn send_late(&mut self, me: AuditorId, to: AuditorId, mut message: Message) {
        let mut hold = Duration::ZERO;
        message.news = match message.news {
            News::Chain(mut chain) if chain.sender() == Some(me) => {
                let accomplices: Vec<_> = self.byzantine().filter(|it| *it != me).collect();
                for accomplice in accomplices.into_iter().filter(|_| self.rng.bool()) {
                    chain = chain.signed(&seat(&self.committee, accomplice.0));
                }
                hold = match &self.machines[usize::from(me.0)].quick {
                    Some(quick) if chain.attempt <= self.committee.master.t.into() => {
                        quick.length.saturating_sub(self.delay.mul_f64(self.rng.f64() * 4.0))
                    }
                    _ => DELTA * 2 * chain.signatures.len() as u32 - self.delay / 2,
                };
                News::Chain(chain)
            }
            _ => News::Ballots(vec![]),
        };
        self.send(hold, me, to, &message);
    }

    fn usurp(&mut self, me: AuditorId, to: AuditorId, mut message: Message) {
        message.news = match message.news {
            News::Chain(Chain { attempt, .. }) => {
                let fresh = closing(&self.committee, 100 + attempt as u16);
                let value = encode(&Contribution::Closing(fresh.into())).into();
                News::Chain(Chain::new(&seat(&self.committee, me.0), attempt, value))
            }
            _ => News::Ballots(vec![]),
        };
        self.send(Duration::ZERO, me, to, &message);
    }

    fn propose_to_few(&mut self, me: AuditorId, to: AuditorId, mut message: Message) {
        if !matches!(&message.news, News::Chain(chain) if self.few(chain.attempt).contains(&to)) {
            message.news = News::Ballots(vec![]);
        }
        self.send(Duration::ZERO, me, to, &message);
    }

    /// Correct auditors that are a quorum only together with all byzantine ones.
    fn few(&self, attempt: u64) -> Vec<AuditorId> {
        let mut few: Vec<_> = self.committee.master.ids().collect();
        few.retain(|it| self.behaviour(*it) == Behaviour::Correct);
        Rng::with_seed(self.seed << 8 | attempt).shuffle(&mut few);
        few.truncate(self.committee.master.quorum() - self.byzantine().count());
        few
    }

    fn send(&mut self, hold: Duration, from: AuditorId, to: AuditorId, message: &Message) {
        for _ in 0..self.faults().copies(&mut self.rng) {
            let delay = hold + self.delay();
            self.schedule(delay, to, Input::Message(from, message.encode()));
        }
    }

    fn delay(&mut self) -> Duration {
        self.faults().travel(self.delay.mul_f64(self.rng.f64()), &mut self.rng)
    }

    fn faults(&self) -> NetworkFaults {
        if self.now < self.asynchrony.until { self.asynchrony.faults } else { Default::default() }
    }

    fn schedule(&mut self, delay: Duration, to: AuditorId, input: Input) {
        self.queue.add(self.now + delay, (to, input));
    }
}

fn boot(committee: &Committee, me: AuditorId, saved: Option<Saved>) -> Agreement {
    Agreement::new(committee.clone(), me, seat(committee, me.0).key, DELTA, saved)
}
