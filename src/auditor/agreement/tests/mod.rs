mod auditors;
mod dolev_strong;
mod quick_rules;
mod quick_runs;
mod rules;
mod runs;
mod subject;

use std::sync::LazyLock;
use std::time::Duration;

use super::Seat;
use crate::lab::fixture;
use crate::lab::signatures::modelled;
use crate::types::{
    AuditorId, Closing, CommitRule, Committee, Configuration, Finding, Hash, Incarnation, PlayerId,
    Rejoin, SecretKey, Signed, Step,
};

const DELTA: Duration = Duration::from_secs(1);

static AUDITOR_KEYS: LazyLock<Vec<SecretKey>> =
    LazyLock::new(|| (0..7).map(|id| fixture::auditor_key(AuditorId(id))).collect());

/// `AGREEMENT_SEEDS=100` multiplies the number of runs by 100.
fn for_seeds(seeds: u64, run: impl FnMut(u64)) {
    let factor = std::env::var("AGREEMENT_SEEDS").map_or(1, |factor| factor.parse().unwrap());
    (0..seeds * factor).for_each(run);
}

fn master(m: u16, t: u16, trusts_delta: bool) -> Committee {
    let mut configuration =
        Configuration::clone(&fixture::committee(3, 1, CommitRule::TwoRound, m));
    (configuration.master.t, configuration.master.trusts_delta) = (t, trusts_delta);
    modelled(Committee::new(configuration).unwrap())
}

fn seat(committee: &Committee, me: u16) -> Seat {
    let key = AUDITOR_KEYS[usize::from(me)].clone();
    Seat { committee: committee.clone(), me: AuditorId(me), key }
}

/// A valid closing, with a finding and a base that depend on `variant`.
fn closing(committee: &Committee, variant: u16) -> Closing {
    let player = PlayerId(variant % 3);
    let rejoin = Rejoin { player, incarnation: Incarnation(u64::from(variant) + 2) };
    let rejoin = Signed::new(rejoin, committee, &fixture::player_key(player));
    let voted = [Step { transactions: variant.into(), digests: Hash::default() }];
    let status = |player| fixture::status(committee, PlayerId(player), committee.base, &voted);
    Closing { findings: vec![Finding::Rejoin(rejoin)], statuses: vec![status(0), status(1)] }
}
