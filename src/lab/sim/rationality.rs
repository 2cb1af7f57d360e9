//! What each deviation earns its player, next to what following the protocol earns.

use std::time::Duration;

use super::checker::CheckResult;
use super::cluster::Cluster;
use super::setup::{Deviation, Setup};
use crate::lab::misbehave::Misbehaviour;
use crate::types::{PlayerId, Standing};

const PLAYERS: u16 = 5;
const DEVIANT: PlayerId = PlayerId(0);
const QUOTA: u32 = 4;
const WINDOW: u16 = 2;
/// Beside much smaller batches, repairs alone would keep a slow member from being timed.
const TRANSACTION_BYTES: usize = 4_096;
const DELTAS: u32 = 16;

/// One run in which every player always has more to append than its quota admits.
pub struct Payoff {
    /// `None` for following the protocol.
    pub deviation: Option<Misbehaviour>,
    /// The deviant's committed transactions, and everyone's.
    pub own: usize,
    pub total: usize,
    pub standing: Standing,
}

impl Payoff {
    pub fn share(&self) -> f64 {
        self.own as f64 / self.total.max(1) as f64
    }

    pub fn beats(&self, other: &Payoff) -> bool {
        self.own * other.total > other.own * self.total
    }
}

/// Following first, then each deviation.
pub fn table(seed: u64) -> CheckResult<Vec<Payoff>> {
    let deviations = [
        Misbehaviour::Silent,
        Misbehaviour::Equivocate,
        Misbehaviour::FalseVote,
        Misbehaviour::Withhold("p1".to_owned()),
        Misbehaviour::Frame("p1".to_owned()),
        Misbehaviour::OverQuota,
        Misbehaviour::Malformed,
        Misbehaviour::Slow { bits_per_second: 3_000_000 },
        Misbehaviour::LieStatus,
        Misbehaviour::ForgeRead,
        Misbehaviour::WithholdRelay,
        Misbehaviour::LastMoment,
        Misbehaviour::MasterOnly,
        Misbehaviour::Bursts,
        Misbehaviour::ComeAndGo,
        Misbehaviour::Untimed { bits_per_second: 3_000_000 },
    ];
    let strategies = std::iter::once(None).chain(deviations.map(Some));
    strategies.map(|deviation| payoff(deviation, seed)).collect()
}

fn payoff(deviation: Option<Misbehaviour>, seed: u64) -> CheckResult<Payoff> {
    let mut setup = Setup::new(PLAYERS, 1);
    (setup.quotas, setup.window) = (vec![QUOTA; PLAYERS.into()], WINDOW);
    setup.delay = Duration::from_millis(40);
    setup.tuning.delta = Duration::from_millis(500);
    setup.byzantine.extend(deviation.clone().map(|kind| (DEVIANT, Deviation::Wrapped(kind))));
    let mut cluster = Cluster::new(setup, seed, None)?;
    let outstanding = 4 * QUOTA as usize * usize::from(WINDOW);
    (0..PLAYERS).for_each(|host| cluster.saturate(host.into(), outstanding, TRANSACTION_BYTES));
    cluster.run_for(cluster.delta() * DELTAS)?;
    let history = &cluster.checker.history;
    let standing = history.newest().players[usize::from(DEVIANT.0)].standing;
    Ok(Payoff {
        deviation,
        own: cluster.committed_by(DEVIANT),
        total: history.entries().len(),
        standing,
    })
}
