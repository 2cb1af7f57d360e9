//! Whole agreements that begin with quick attempts.

use std::time::Duration;

use fastrand::Rng;

use super::auditors::Behaviour::{self, *};
use super::auditors::{Asynchrony, Auditors};
use super::{DELTA, for_seeds, master};
use crate::auditor::agreement::Quick;
use crate::lab::sim::world::NetworkFaults;
use crate::types::{Committee, Time};

const DELAY: Duration = Duration::from_millis(20);
/// A patience of 125 ms, and three round trips.
const LENGTH: Duration = Duration::from_millis(245);
/// Readies, the proposal, two for the bodies, prepares and endorsements.
const DELAYS_TO_DECIDE: u32 = 6;
const FAULTY: [Behaviour; 6] = [Absent, Silent, Equivocating, Late, Locking, Usurping];

fn prompt(mut auditors: Auditors) -> Auditors {
    auditors.delay = DELAY;
    auditors.make_quick(LENGTH);
    auditors
}

/// Successive seeds go through every combination.
fn faults(t: u16, seed: u64) -> Vec<Behaviour> {
    let kinds = FAULTY.len() as u64;
    (0..t).map(|index| FAULTY[(seed / kinds.pow(index.into()) % kinds) as usize]).collect()
}

/// `faults` in the seats of the first proposers.
fn first_in_turn(committee: &Committee, faults: &[Behaviour], seed: u64) -> Auditors {
    let (m, mut seats) = (committee.master.auditors.len(), faults.to_vec());
    seats.resize(m, Correct);
    seats.rotate_right(committee.number as usize % m);
    Auditors::seated(committee, seats, seed)
}

#[test]
fn with_no_fault_or_t_absent_no_timer_is_waited_for() {
    for (m, t) in [(2, 0), (3, 0), (4, 1), (7, 2)] {
        let committee = master(m, t, false);
        for_seeds(4, |seed| {
            let absent = vec![Absent; t.into()];
            for auditors in [
                Auditors::new(&committee, &[], seed),
                Auditors::new(&committee, &absent, seed),
                first_in_turn(&committee, &absent, seed),
            ] {
                let mut auditors = prompt(auditors);
                assert_eq!(auditors.decide().signed.attempt, 0);
                assert!(auditors.now <= Time::ZERO + DELAY * DELAYS_TO_DECIDE, "seed {seed}");
            }
        });
    }
}

#[test]
fn t_byzantine_auditors_cost_an_attempt_each_at_most() {
    for (m, t, seeds) in [(4, 1, 60), (5, 1, 20), (7, 2, 36)] {
        let (committee, mut worst, mut relocked) = (master(m, t, false), 0, 0);
        for_seeds(seeds, |seed| {
            let faults = faults(t, seed);
            for auditors in
                [Auditors::new(&committee, &faults, seed), first_in_turn(&committee, &faults, seed)]
            {
                let mut auditors = prompt(auditors);
                let attempt = auditors.decide().signed.attempt;
                assert!(attempt <= t.into(), "{faults:?} with seed {seed}");
                let failed = (LENGTH + DELAY) * u32::from(t);
                let bound = failed + LENGTH / 3 + DELAY * DELAYS_TO_DECIDE;
                assert!(auditors.now <= Time::ZERO + bound, "{faults:?} with seed {seed}");
                worst = worst.max(attempt);
                relocked += u32::from(auditors.has_relocked());
            }
        });
        assert!(worst == u64::from(t) && relocked > 0, "the adversary was too weak for m = {m}");
    }
}

#[test]
fn a_proposer_that_ignores_the_locks_cannot_undo_what_a_quorum_may_have_endorsed() {
    let (committee, mut relocked) = (master(4, 1, false), 0);
    for_seeds(40, |seed| {
        let mut auditors = prompt(first_in_turn(&committee, &[Correct, Usurping], seed));
        let faults = NetworkFaults { loss: 0.15, ..NetworkFaults::default() };
        auditors.asynchrony = Asynchrony { until: Time::ZERO + DELTA * 2, faults, restarts: 0.0 };
        auditors.decide();
        relocked += u32::from(auditors.has_relocked());
    });
    assert!(relocked > 0, "no run carried a lock into a later attempt");
}

#[test]
fn attempts_that_are_too_short_are_followed_by_longer_ones_and_then_by_slow_ones() {
    for (m, t) in [(4, 1), (7, 2)] {
        let (committee, turn) = (master(m, t, false), u64::from(t) + 1);
        for_seeds(3, |seed| {
            let decides_in = |length, delay, refuses| {
                let mut auditors = Auditors::new(&committee, &vec![Absent; t.into()], seed);
                auditors.make_quick(length);
                (auditors.delay, auditors.refuses) = (delay, refuses);
                auditors.decide().signed.attempt
            };
            assert!(decides_in(DELAY * 2, DELAY, false) <= turn);
            assert!(decides_in(Duration::ZERO, DELTA.mul_f64(0.99), false) <= 2 * turn);
            assert_eq!(decides_in(LENGTH, DELAY, true), turn);
        });
    }
}

#[test]
fn no_delay_loss_restart_or_mixture_of_quick_and_slow_yields_two_successors() {
    let (mut relocked, mut splits) = (0, 0);
    for (m, t, seeds) in [(3, 0, 20), (4, 1, 150), (7, 2, 9)] {
        let committee = master(m, t, false);
        for_seeds(seeds, |seed| {
            let mut rng = Rng::with_seed(seed);
            let mut auditors = Auditors::new(&committee, &faults(t, seed), seed);
            let slow = rng.choice([0.0, 0.25, 0.5]).unwrap();
            for auditor in committee.master.ids() {
                let quick = Quick { length: DELTA.mul_f64(rng.f64() * 8.0), absent: vec![] };
                auditors.set_quick(auditor, (rng.f64() >= slow).then_some(quick));
            }
            let delay_spikes = rng.f32() * 0.5;
            auditors.asynchrony = Asynchrony::drawn(&mut rng, m, delay_spikes);
            auditors.decide();
            relocked += u32::from(auditors.has_relocked());
            splits += u32::from(auditors.has_split());
        });
    }
    assert!(relocked > 0 && splits > 0, "the adversary was too weak");
}
