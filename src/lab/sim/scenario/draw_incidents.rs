//! Draws what happens in a run. Faults fall within bursts of work, where they do the most harm.

use std::time::Duration;

use fastrand::Rng;

use super::draw_setup::{one_in, pick};
use super::incident::{Action, Incident, MessageKind, OVERLOAD_TRANSACTION_BYTES, Trigger};
use crate::lab::sim::setup::{Deviation, FIRST_DISK, Setup, player_key, quota, second_key};
use crate::lab::sim::world::{Host, NetworkFaults, Transport};
use crate::protocol::da2a::Pattern;
use crate::types::{Level, MAX_TRANSACTION_BYTES, OrderKind, PlayerId};

/// An overload has many more epochs than other runs.
const OVERLOAD_ONE_IN: u32 = 25;

const MESSAGE_KINDS: [MessageKind; 8] = [
    MessageKind::Everything,
    MessageKind::Headers,
    MessageKind::Bodies,
    MessageKind::Sequencing,
    MessageKind::Oversight,
    MessageKind::Statuses,
    MessageKind::NewConfigurations,
    MessageKind::Agreement,
];

struct Generator<'a> {
    setup: &'a Setup,
    rng: &'a mut Rng,
    incidents: Vec<Incident>,
    /// Lost disks count against f, with the byzantine players.
    disks_to_lose: usize,
    has_cut: bool,
    has_admitted: bool,
}

pub fn draw(setup: &Setup, rng: &mut Rng) -> Vec<Incident> {
    let disks_to_lose = usize::from(setup.f) - setup.byzantine.len();
    let mut generator = Generator {
        setup,
        rng,
        incidents: vec![],
        disks_to_lose,
        has_cut: false,
        has_admitted: false,
    };
    let is_direct = !matches!(setup.tuning.pattern, Pattern::Relays(_));
    if is_direct && setup.transport == Transport::Messages && one_in(generator.rng, OVERLOAD_ONE_IN)
    {
        generator.overload();
        // On links this narrow, catching up after a fault takes longer than Δ.
        if setup.timely {
            return generator.incidents;
        }
    }
    // Half the runs begin while the links are still coming up.
    let settled = if generator.rng.bool() { setup.tuning.delta } else { Duration::ZERO };
    let mut start = settled + setup.delay * generator.rng.u32(..12);
    for _ in 0..generator.rng.u8(1..=3) {
        generator.burst(Trigger::At, start);
        let deltas = pick(generator.rng, &[0.1, 1.0, 4.0, 8.0]) * generator.rng.f32();
        start += setup.tuning.delta.mul_f32(deltas);
    }
    if generator.rng.bool() {
        generator.burst(Trigger::AfterFreeze, Duration::ZERO);
    }
    generator.incidents
}

impl Generator<'_> {
    /// A burst of work, and some faults in the middle of it.
    fn burst(&mut self, trigger: fn(Duration) -> Trigger, start: Duration) {
        let span = (self.setup.delay + self.setup.sync_time) * pick(self.rng, &[2, 6, 6]);
        for _ in 0..self.rng.u8(1..=4) {
            let (trigger, action) =
                (trigger(start + span.mul_f32(self.rng.f32())), self.submission());
            self.incidents.push(Incident { trigger, lasts: Duration::ZERO, action });
        }
        for _ in 0..self.rng.u8(..=2) + u8::from(!self.setup.timely) {
            let Some(action) = self.fault() else { continue };
            let deltas =
                pick(self.rng, &[0.01, 0.5, 3.0, 8.0, 8.0, 14.0]) * (0.5 + self.rng.f32() / 2.0);
            let deltas = if matches!(action, Action::Order(_)) { 0.0 } else { deltas };
            let trigger = trigger(start + span.mul_f32(self.rng.f32() * 1.5));
            self.incidents.push(Incident {
                trigger,
                lasts: self.setup.tuning.delta.mul_f32(deltas),
                action,
            });
        }
    }

    /// Load that the links limit, for long enough that the master times them. One may be slower.
    fn overload(&mut self) {
        let (setup, lasts) = (self.setup, self.setup.tuning.delta * 9);
        let largest = setup.quotas.iter().copied().max().unwrap_or(1) as usize;
        let epoch_bytes =
            largest * OVERLOAD_TRANSACTION_BYTES * usize::from(setup.n + setup.auditors);
        let bytes_per_second =
            (12.0 * epoch_bytes as f64 / setup.tuning.delta.as_secs_f64()) as u64;
        let throttle = Action::Throttle {
            host: self.member(),
            bytes_per_second: bytes_per_second / self.rng.u64(2..=5),
        };
        let throttle = (!one_in(self.rng, 3)).then_some(throttle);
        for action in [Action::Overload { bytes_per_second }].into_iter().chain(throttle) {
            self.incidents.push(Incident { trigger: Trigger::At(Duration::ZERO), lasts, action });
        }
    }

    fn submission(&mut self) -> Action {
        let member = self.member();
        let quota = self.setup.quotas[member] as usize;
        let (count, size) = match self.rng.u8(..40) {
            0 => (self.rng.usize(1..=3), MAX_TRANSACTION_BYTES),
            1..=8 => (quota * self.rng.usize(2..=4), 100),
            _ => (self.rng.usize(1..=quota), pick(self.rng, &[0, 8, 100, 600])),
        };
        let twins = self.setup.byzantine.iter().filter(|(_, it)| **it == Deviation::Twins);
        let twin = twins.map(|(id, _)| usize::from(id.0)).position(|host| host == member);
        let second = twin.filter(|_| self.rng.bool()).map(|it| self.setup.auditor_hosts().end + it);
        Action::Submit { host: second.unwrap_or(member), count, size }
    }

    fn fault(&mut self) -> Option<Action> {
        let selective = self.setup.byzantine.iter().filter(|(_, it)| **it == Deviation::Selective);
        let selective: Vec<_> = selective.map(|(id, _)| usize::from(id.0)).collect();
        if !selective.is_empty() && self.rng.bool() {
            return Some(self.hold(selective));
        }
        match self.rng.u8(0..if self.setup.timely { 17 } else { 25 }) {
            0..=2 => Some(Action::Crash(vec![self.replica()])),
            3 => Some(Action::Crash(self.some_of(0..self.setup.players().count()))),
            4 | 5 => self.auditor_crash(),
            6 => self.lost_disk(),
            7 => self.cut(),
            8 => Some(Action::Isolate(vec![self.replica()])),
            9 => {
                let bytes_per_second = pick(self.rng, &[5_000, 50_000, 500_000]);
                Some(Action::Throttle { host: self.member(), bytes_per_second })
            }
            10 | 11 => self.order().map(Action::Order),
            12 | 13 => Some(Action::Stop(self.member())),
            14 => Some(Action::HangDisk(self.member())),
            15 => {
                Some(Action::Delay(self.member(), self.setup.tuning.delta.mul_f32(self.rng.f32())))
            }
            // With t+1 signatures that would break the assumption that Δ holds.
            16 => (!self.setup.trusts_delta).then_some(Action::Pause),
            17 | 18 => Some(Action::Isolate(self.some_nodes())),
            19..=21 => Some(Action::Degrade(self.network_faults())),
            _ => {
                let from = self.some_nodes();
                Some(self.hold(from))
            }
        }
    }

    /// With t+1 signatures, an auditor that is down breaks the assumption that Δ holds.
    fn auditor_crash(&mut self) -> Option<Action> {
        let auditors = self.setup.auditor_hosts();
        let down =
            if one_in(self.rng, 4) { auditors.collect() } else { vec![self.rng.usize(auditors)] };
        (!self.setup.trusts_delta).then_some(Action::Crash(down))
    }

    fn lost_disk(&mut self) -> Option<Action> {
        self.disks_to_lose = self.disks_to_lose.checked_sub(1)?;
        Some(Action::LoseDisk(self.member()))
    }

    /// While Δ holds, one link between players may fail without making either less of a follower.
    fn cut(&mut self) -> Option<Action> {
        let nodes =
            if self.setup.timely { self.setup.n.into() } else { self.setup.auditor_hosts().end };
        let (one, other) = (self.rng.usize(..nodes), self.rng.usize(..nodes));
        let had_cut = std::mem::replace(&mut self.has_cut, true);
        (one != other && !(self.setup.timely && had_cut)).then_some(Action::Cut(one, other))
    }

    fn hold(&mut self, from: Vec<Host>) -> Action {
        let (to, kind) = (self.some_nodes(), pick(self.rng, &MESSAGE_KINDS));
        Action::Hold { from, to, kind, sent_late: self.rng.bool() }
    }

    fn network_faults(&mut self) -> NetworkFaults {
        NetworkFaults {
            jitter: pick(self.rng, &[0.5, 5.0]),
            loss: pick(self.rng, &[0.0, 0.02, 0.2, 0.5]),
            duplication: pick(self.rng, &[0.0, 0.1]),
            delay_spikes: pick(self.rng, &[0.0, 0.02, 0.3]),
            longest_spike: self.setup.tuning.delta * pick(self.rng, &[1, 3, 8]),
        }
    }

    fn order(&mut self) -> Option<OrderKind> {
        let player = PlayerId(self.member() as u16);
        if self.setup.observers > 0 && !std::mem::replace(&mut self.has_admitted, true) {
            let newcomer = PlayerId(self.setup.n);
            let (name, key) = (format!("p{newcomer}"), player_key(newcomer).public());
            return Some(OrderKind::Admit { name, key, incarnation: FIRST_DISK, quota: quota(2) });
        }
        match self.rng.u8(..4) {
            // A silent node never says what it knows.
            3 if self.setup.level < Level::LATEST
                && self.setup.byzantine.is_empty()
                && self.setup.byzantine_auditors.is_empty() =>
            {
                Some(OrderKind::RaiseLevel(Level::LATEST))
            }
            0 => Some(OrderKind::Remove(player)),
            1 => {
                let possible =
                    self.setup.transport == Transport::Messages && self.setup.is_correct(player);
                possible.then(|| OrderKind::ChangeKey(player, second_key(player).public()))
            }
            _ => Some(OrderKind::SetShares(vec![(player, quota(self.rng.u32(1..=8)))])),
        }
    }

    fn member(&mut self) -> Host {
        self.rng.usize(..usize::from(self.setup.n))
    }

    fn replica(&mut self) -> Host {
        self.rng.usize(..self.setup.players().count())
    }

    fn some_nodes(&mut self) -> Vec<Host> {
        self.some_of(0..self.setup.auditor_hosts().end)
    }

    fn some_of(&mut self, hosts: std::ops::Range<Host>) -> Vec<Host> {
        let count = self.rng.usize(1..=hosts.len());
        let mut chosen = self.rng.choose_multiple(hosts, count);
        chosen.sort_unstable();
        chosen
    }
}
