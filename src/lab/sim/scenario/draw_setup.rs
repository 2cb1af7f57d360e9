//! Draws the participants of a run and their settings.

use std::time::Duration;

use fastrand::Rng;

use crate::lab::misbehave::{AuditorMisbehaviour, Misbehaviour};
use crate::lab::sim::setup::{Deviation, Setup};
use crate::lab::sim::world::{NetworkFaults, Transport};
use crate::protocol::da2a::Pattern;
use crate::types::{AuditorId, CommitRule, Level, PlayerId};

/// One run in this many has real signatures and links, which cost far more than the models.
const REAL_ONE_IN: u32 = 200;

pub fn pick<T: Clone>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())].clone()
}

pub fn one_in(rng: &mut Rng, runs: u32) -> bool {
    rng.u32(..runs) == 0
}

pub fn draw(rng: &mut Rng) -> Setup {
    let real = one_in(rng, REAL_ONE_IN);
    // A run's cost grows with n², and small committees have the tightest quorums.
    let n = match rng.u8(..20) {
        0 => rng.u16(1..=2),
        1..=2 if !real => rng.u16(8..=10),
        3..=6 if !real => rng.u16(6..=7),
        _ => pick(rng, &[3, 4, 4, 4, 5, 5]),
    };
    let most = (n - 1) / 2;
    let f = if one_in(rng, 20) { 0 } else { rng.u16(most.min(1)..=most) };
    let mut setup = Setup::new(n, f);
    setup.transport = if real { Transport::Datagrams } else { Transport::Messages };
    setup.timely = rng.bool();
    draw_settings(&mut setup, rng);
    draw_auditors(&mut setup, rng);
    draw_byzantine(&mut setup, rng);
    draw_retention(&mut setup, rng);
    setup
}

/// Only real links get loss and duplication throughout, since only they repair it.
pub fn background_faults(setup: &Setup, rng: &mut Rng) -> NetworkFaults {
    let mut faults = NetworkFaults { jitter: pick(rng, &[0.0, 0.1, 0.5]), ..Default::default() };
    if setup.transport == Transport::Datagrams {
        (faults.loss, faults.duplication) = (pick(rng, &[0.0, 0.01, 0.05]), 0.02);
    }
    faults
}

fn draw_settings(setup: &mut Setup, rng: &mut Rng) {
    setup.observers = pick(rng, &[0, 0, 0, 0, 0, 0, 1, 3]);
    setup.rule = pick(rng, &[CommitRule::TwoRound, CommitRule::TwoRound, CommitRule::ThreeRound]);
    setup.window = pick(rng, &[1, 2, 2, 3, 3, 4, 4, 4, 8, 8, 8, 32]);
    let unit = pick(rng, &[1, 2, 4, 8]);
    setup.quotas = (0..setup.n).map(|_| unit * pick(rng, &[1, 1, 1, 2, 3])).collect();
    setup.tuning.pattern = match rng.u8(..6) {
        0 => Pattern::Alert,
        1 if setup.n > 2 => Pattern::Relays(rng.u16(1..=(2 * setup.f + 1).min(setup.n - 1))),
        _ => Pattern::Direct,
    };
    setup.tuning.delta = Duration::from_millis(pick(rng, &[500, 1_000, 2_000]));
    setup.delay = Duration::from_micros(pick(rng, &[100, 300, 1_000, 5_000, 20_000, 40_000]));
    setup.spread = pick(rng, &[0.0, 0.2, 1.0]);
    setup.sync_time = Duration::from_micros(pick(rng, &[50, 500, 500, 5_000]));
    setup.level = pick(rng, &[Level::ONE, Level::LATEST, Level::LATEST]);
    // A follower must be able to answer within patience, whatever the jitter.
    let patience = (setup.tuning.delta / pick(rng, &[2, 4, 4, 8])).max(2 * setup.longest_delay());
    setup.tuning.patience = (!one_in(rng, 5)).then_some(patience);
}

/// A third of the runs prune: at every replica, so that checkpoints are the only way back, or at some.
fn draw_retention(setup: &mut Setup, rng: &mut Rng) {
    if one_in(rng, 3) {
        setup.segment_blocks = Some(pick(rng, &[1, 2, 4, 16]));
        let (bytes, spares_some) = (pick(rng, &[0, 16 << 10, 128 << 10]), rng.bool());
        let pruning = setup.players().filter(|_| !(spares_some && one_in(rng, 3)));
        setup.retention = pruning.map(|player| (player, bytes)).collect();
    }
}

fn draw_auditors(setup: &mut Setup, rng: &mut Rng) {
    (setup.auditors, setup.t, setup.trusts_delta) = match rng.u8(..32) {
        0..=4 => (4, 1, false),
        5 => pick(rng, &[(2, 0, false), (5, 1, false), (7, 2, false)]),
        6..=8 if setup.timely => pick(rng, &[(3, 1, true), (3, 1, true), (5, 2, true)]),
        _ => (1, 0, false),
    };
}

fn draw_byzantine(setup: &mut Setup, rng: &mut Rng) {
    let mut players: Vec<_> = (0..setup.n).map(PlayerId).collect();
    rng.shuffle(&mut players);
    let count = pick(rng, &[0, setup.f, setup.f, setup.f.div_ceil(2)]);
    let (byzantine, correct) = players.split_at(count.into());
    // They collude: all pick on one victim, and often in one way.
    let victim = format!("p{}", pick(rng, correct));
    let common = deviation(setup, &victim, rng);
    for player in byzantine {
        let own = if rng.bool() { common.clone() } else { deviation(setup, &victim, rng) };
        setup.byzantine.insert(*player, own);
    }
    for _ in 0..pick(rng, &[0, setup.t, setup.t]) {
        let accuse = AuditorMisbehaviour::Accuse(victim.clone());
        let kinds = [
            AuditorMisbehaviour::Silent,
            AuditorMisbehaviour::Equivocate,
            AuditorMisbehaviour::Late,
            accuse,
        ];
        setup.byzantine_auditors.insert(AuditorId(rng.u16(..setup.auditors)), pick(rng, &kinds));
    }
}

fn deviation(setup: &Setup, victim: &str, rng: &mut Rng) -> Deviation {
    Deviation::Wrapped(match rng.u8(..28) {
        0 => Misbehaviour::Silent,
        1 | 2 => Misbehaviour::Equivocate,
        3 => Misbehaviour::FalseVote,
        4 => Misbehaviour::Withhold(victim.to_owned()),
        5 => Misbehaviour::Frame(victim.to_owned()),
        6 => Misbehaviour::OverQuota,
        7 => Misbehaviour::Malformed,
        8 => Misbehaviour::Slow { bits_per_second: pick(rng, &[100_000, 10_000_000]) },
        9 | 10 => Misbehaviour::LieStatus,
        11 => Misbehaviour::ForgeRead,
        12 => Misbehaviour::WithholdRelay,
        // A real link has one address for a key.
        13..=15 if setup.transport == Transport::Messages => return Deviation::Twins,
        18..=20 => Misbehaviour::Arbitrary,
        21 => Misbehaviour::Delay(setup.tuning.delta.mul_f32(rng.f32())),
        22 => Misbehaviour::LastMoment,
        23 => Misbehaviour::MasterOnly,
        24 => Misbehaviour::Bursts,
        25 => Misbehaviour::ComeAndGo,
        26 => Misbehaviour::Flood { victim: victim.to_owned(), period: setup.tuning.delta / 20 },
        27 => Misbehaviour::Untimed { bits_per_second: pick(rng, &[100_000, 10_000_000]) },
        _ => return Deviation::Selective,
    })
}
