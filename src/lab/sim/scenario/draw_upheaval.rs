//! Draws what changes a ledger's footing in some runs: new terms and overseers, or a disaster.

use std::time::Duration;

use fastrand::Rng;

use super::draw_setup::{one_in, pick};
use super::incident::{Action, Incident, Trigger};
use crate::lab::sim::cluster::{Disaster, MasterFate};
use crate::lab::sim::setup::{Deviation, Setup, master, second_auditor_key, second_authority_key};
use crate::lab::sim::world::{Host, Transport};
use crate::types::{AuditorId, CommitRule, Level, Master, OrderKind, PlayerId};

#[derive(Clone, Copy)]
enum Kind {
    None,
    Terms,
    Disaster(MasterFate),
}

/// It has a generator of its own, so that a seed without one draws the same run whatever this does.
pub struct Upheaval {
    kind: Kind,
    rng: Rng,
}

impl Upheaval {
    /// Adds the spare auditors that it will need to `setup`.
    pub fn draw(setup: &mut Setup, mut rng: Rng) -> Upheaval {
        // A real link has one address for a key, and t+1 signatures allow no auditor to be down.
        let is_possible = setup.transport == Transport::Messages && !setup.trusts_delta;
        let has_twins = setup.byzantine.values().any(|it| *it == Deviation::Twins);
        let kind = match rng.u8(..8) {
            0 if is_possible && setup.level >= Level::TWO => Kind::Terms,
            1 if is_possible && setup.n > 1 && !has_twins => {
                use MasterFate::{DisksLost, Intact, KeysLost};
                Kind::Disaster(pick(&mut rng, &[Intact, Intact, DisksLost, KeysLost]))
            }
            _ => Kind::None,
        };
        setup.spare_auditors = match kind {
            Kind::Terms => pick(&mut rng, &[0, 1, 3, 3, 4]),
            Kind::Disaster(MasterFate::KeysLost) => pick(&mut rng, &[1, 1, 4]),
            _ => 0,
        };
        Upheaval { kind, rng }
    }

    /// It falls into a burst of work, and nodes crash while it goes on.
    pub fn add_to(mut self, setup: &Setup, incidents: &mut Vec<Incident>) {
        let bursts = incidents.iter().filter_map(|it| match (it.trigger, &it.action) {
            (Trigger::At(time), Action::Submit { .. }) => Some(time),
            _ => None,
        });
        let bursts: Vec<_> = bursts.collect();
        let is_overloaded = incidents.iter().any(|it| matches!(it.action, Action::Overload { .. }));
        let (actions, step) = match self.kind {
            Kind::Terms if !is_overloaded => (self.orders(setup, incidents), setup.longest_delay()),
            Kind::Disaster(fate) if !is_overloaded => {
                // These could take the survivor's disk, key or place as well.
                incidents.retain(|it| {
                    !matches!(
                        it.action,
                        Action::LoseDisk(_)
                            | Action::Order(OrderKind::Remove(_) | OrderKind::ChangeKey(..))
                    )
                });
                let step = setup.longest_delay().max(setup.tuning.probe_period() / 2);
                (vec![Action::Disaster(self.disaster(setup, fate))], step)
            }
            _ => return,
        };
        let rng = &mut self.rng;
        let mut time = pick(rng, &bursts) + setup.longest_delay().mul_f32(4.0 * rng.f32());
        for action in actions {
            incidents.push(Incident { trigger: Trigger::At(time), lasts: Duration::ZERO, action });
            for _ in 0..rng.u8(..=2) {
                let trigger = Trigger::At(time + step.mul_f32(12.0 * rng.f32()));
                let lasts = setup.tuning.delta.mul_f32(pick(rng, &[0.01, 0.5, 3.0]));
                let hosts = 0..setup.auditor_hosts().end;
                let down = if one_in(rng, 4) { hosts.collect() } else { vec![rng.usize(hosts)] };
                incidents.push(Incident { trigger, lasts, action: Action::Crash(down) });
            }
            time += step + setup.tuning.delta.mul_f32(rng.f32());
        }
    }

    fn orders(&mut self, setup: &Setup, incidents: &[Incident]) -> Vec<Action> {
        let lost = incidents.iter().filter(|it| matches!(it.action, Action::LoseDisk(_))).count();
        let (least_f, rng) = ((setup.byzantine.len() + lost) as u16, &mut self.rng);
        let terms = OrderKind::SetTerms {
            f: rng.u16(least_f..=(setup.n - 1) / 2),
            window: pick(rng, &[1, 2, 4, 8, 32]),
            rule: pick(rng, &[CommitRule::TwoRound, CommitRule::ThreeRound]),
        };
        let authority = OrderKind::ChangeAuthority(second_authority_key().public());
        let (auditors, mut next) = self.next_master(setup);
        let (rng, mut orders) = (&mut self.rng, vec![OrderKind::SetMaster(next.clone())]);
        if rng.bool() {
            let index = rng.usize(..auditors.len());
            next.auditors[index].key = second_auditor_key(AuditorId(auditors[index])).public();
            orders.push(OrderKind::SetMaster(next));
        }
        for order in [terms, authority] {
            if !one_in(rng, 3) {
                orders.insert(rng.usize(..=orders.len()), order);
            }
        }
        orders.into_iter().map(Action::Order).collect()
    }

    /// It has no more byzantine auditors than it tolerates.
    fn next_master(&mut self, setup: &Setup) -> (Vec<u16>, Master) {
        let (founders, all) = (setup.auditors, setup.auditors + setup.spare_auditors);
        let is_correct = |id: &u16| !setup.byzantine_auditors.contains_key(&AuditorId(*id));
        let auditors: Vec<_> = match self.rng.u8(..3) {
            0 if all > founders => (founders..all).collect(),
            1 => (0..all).filter(is_correct).skip(usize::from(all > 2)).collect(),
            _ => (0..all).collect(),
        };
        let t = (auditors.len() as u16 - 1) / 3;
        (auditors.clone(), master(auditors, t))
    }

    /// The byzantine members are among those that lose their disks, so that they stay within f.
    fn disaster(&mut self, setup: &Setup, master: MasterFate) -> Disaster {
        let mut members: Vec<Host> = (0..setup.n.into()).collect();
        self.rng.shuffle(&mut members);
        members.sort_by_key(|host| setup.is_correct(PlayerId(*host as u16)));
        let (n, f) = (members.len(), usize::from(setup.f));
        let count = match self.rng.u8(..4) {
            0 if master == MasterFate::KeysLost => setup.byzantine.len(),
            1 | 2 => n - 1,
            _ => self.rng.usize(f + 1..n),
        };
        let (lost, trusted) = (members[..count].to_vec(), self.rng.usize(1..=n - count));
        Disaster { lost, survivor: members[n - 1], trusted, master }
    }
}
