//! Whole agreements of slow attempts.
//!
//! `Auditors::decide` fails on a fork, a stall or a correct auditor's contradiction.

use std::time::Duration;

use super::auditors::{Asynchrony, Auditors, Behaviour};
use super::{DELTA, for_seeds, master};
use crate::types::Time;

const FAST: Duration = Duration::from_millis(1);
const BYZANTINE: [Behaviour; 3] = [Behaviour::Silent, Behaviour::Equivocating, Behaviour::Late];

fn behaviours(t: u16, seed: u64) -> Vec<Behaviour> {
    (0..t).map(|index| BYZANTINE[(seed / 3u64.pow(index.into()) % 3) as usize]).collect()
}

#[test]
fn auditors_that_all_answer_wait_for_no_timer_and_keep_everyones_findings() {
    for (m, t) in [(2, 0), (3, 0), (4, 1), (7, 2)] {
        let mut auditors = Auditors::new(&master(m, t, false), &[], 0);
        auditors.delay = FAST;
        let successor = auditors.decide();
        assert!(auditors.now <= Time::ZERO + FAST * 7);
        assert_eq!(successor.closing.findings.len(), usize::from(m.min(3)));
    }
}

#[test]
fn t_silent_auditors_cost_two_delta() {
    for (m, t) in [(4, 1), (7, 2)] {
        for_seeds(5, |seed| {
            let mut auditors =
                Auditors::new(&master(m, t, false), &vec![Behaviour::Silent; t.into()], seed);
            auditors.delay = FAST;
            assert_eq!(auditors.decide().signed.attempt, 0);
            assert_eq!(auditors.now.since(Time::ZERO).as_secs(), 2 * DELTA.as_secs());
        });
    }
}

#[test]
fn while_delta_holds_an_attempt_that_split_is_followed_by_one_that_decides() {
    for (m, t, seeds) in [(4, 1, 90), (5, 1, 15), (7, 2, 27)] {
        let (committee, mut splits) = (master(m, t, false), 0);
        for_seeds(seeds, |seed| {
            let mut auditors = Auditors::new(&committee, &behaviours(t, seed), seed);
            let attempt = auditors.decide().signed.attempt;
            assert!(attempt <= 1, "seed {seed}");
            splits += u32::from(auditors.has_split() && attempt == 1);
        });
        assert!(splits > 0);
    }
}

#[test]
fn an_equivocator_costs_ten_delta() {
    let mut runs = (0..20).map(|seed| {
        let mut auditors = Auditors::new(&master(4, 1, false), &[Behaviour::Equivocating], seed);
        auditors.delay = FAST;
        (auditors.decide().signed.attempt, auditors)
    });
    // Its seat and its lies are drawn from the seed, and not all of them hold up the first attempt.
    let (attempt, auditors) = runs.find(|(attempt, _)| *attempt > 0).unwrap();
    assert_eq!(attempt, 1);
    assert_eq!(auditors.now.since(Time::ZERO).as_secs(), 10 * DELTA.as_secs());
}

#[test]
fn the_papers_threshold_never_splits_while_delta_holds() {
    for (m, t, seeds) in [(3, 1, 90), (4, 1, 15), (5, 2, 45)] {
        let committee = master(m, t, true);
        for_seeds(seeds, |seed| {
            let mut auditors = Auditors::new(&committee, &behaviours(t, seed), seed);
            assert_eq!(auditors.decide().signed.attempt, 0, "seed {seed}");
            assert!(!auditors.has_split(), "seed {seed}");
        });
    }
}

#[test]
fn under_the_papers_threshold_an_auditor_that_begins_late_causes_no_split() {
    for (m, t, seeds) in [(3, 1, 45), (5, 2, 18)] {
        let committee = master(m, t, true);
        for_seeds(seeds, |seed| {
            let mut auditors = Auditors::new(&committee, &behaviours(t, seed), seed);
            auditors.delay_one(DELTA * 7);
            auditors.decide();
            assert!(!auditors.has_split(), "seed {seed}");
        });
    }
}

#[test]
fn no_delay_loss_or_restart_yields_two_successors() {
    let mut relocked = 0;
    for (m, t, seeds) in [(1, 0, 20), (3, 0, 20), (4, 1, 150), (7, 2, 9)] {
        let committee = master(m, t, false);
        for_seeds(seeds, |seed| {
            let mut auditors = Auditors::new(&committee, &behaviours(t, seed), seed);
            auditors.asynchrony = Asynchrony::drawn(&mut fastrand::Rng::with_seed(seed), m, 0.5);
            auditors.decide();
            relocked += u32::from(auditors.has_relocked());
        });
    }
    assert!(relocked > 0, "no run carried a lock into a later attempt");
}
