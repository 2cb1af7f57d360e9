//! Runs drawn from seeds.

use super::*;
use crate::lab::misbehave::Misbehaviour;
use crate::lab::sim::run::run;
use crate::lab::sim::scenario::{Action, Scenario};
use crate::lab::sim::world::Transport;
use crate::lab::sim::{Survey, rationality};

#[test]
fn seeded_runs_break_no_rule_and_reach_the_rare_branches() {
    let survey = Survey::of(0..=99, 2, |_| {});
    assert_eq!(survey.runs, 100);
    assert!(survey.failures.is_empty(), "by seed: {:#?}", survey.failures);
    for rare in [
        "closed_by_votes",
        "closed_by_certificate",
        "transactions_requeued",
        "blocks_fetched",
        "sessions_resumed",
        "sessions_fenced",
        "jumps_to_checkpoints",
        "expulsions",
        "suspensions_on_request",
        "suspensions_for_absence",
        "suspensions_for_lateness",
        "seatings",
        "rejoins",
        "orders",
        "changes_of_terms",
        "changes_of_master",
        "recoveries",
        "restarts_of_copies",
        "runs_with_byzantine_auditors",
        "runs_with_real_links_and_signatures",
    ] {
        assert!(survey.counts[rare] > 0, "never reached: {rare}");
    }
}

fn timely_overloads(n: u16) -> impl Iterator<Item = (u64, Scenario)> {
    let scenarios = (0..).map(|seed| (seed, Scenario::from_seed(seed)));
    let is_overload =
        |it: &Scenario| it.incidents.iter().any(|it| matches!(it.action, Action::Overload { .. }));
    scenarios.filter(move |(_, it)| is_overload(it) && it.setup.timely && it.setup.n == n)
}

#[test]
fn an_overload_that_no_link_limits_ends_at_its_budget() {
    let (seed, scenario) = timely_overloads(1).next().unwrap();
    let outcome = run(&scenario, seed, None);
    assert_eq!(outcome.verdict, Ok(()), "seed {seed}");
    assert_eq!(outcome.counts["transactions"], 500 * u64::from(scenario.setup.quotas[0]) + 1);
}

#[test]
fn seeded_overloads_break_no_rule_and_reduce_a_share() {
    let mut pace_changes = 0;
    for (seed, scenario) in timely_overloads(4).take(6) {
        let outcome = run(&scenario, seed, None);
        assert_eq!(outcome.verdict, Ok(()), "seed {seed}");
        pace_changes += outcome.counts["pace_changes"];
    }
    assert!(pace_changes > 0);
}

#[test]
fn a_seed_replays_exactly_and_another_does_not() {
    let is_real = |seed: &u64| Scenario::from_seed(*seed).setup.transport == Transport::Datagrams;
    for seed in (0..4).chain((0..).find(is_real)) {
        let scenario = Scenario::from_seed(seed);
        let [first, again, other] = [seed, seed, seed + 1].map(|seed| run(&scenario, seed, None));
        assert_eq!((first.fingerprint, first.counts), (again.fingerprint, again.counts));
        assert_ne!(first.fingerprint, other.fingerprint);
    }
}

#[test]
fn the_checker_notices_messages_that_leave_before_their_sync() {
    let mut scenario = Scenario::from_seed(0);
    scenario.setup.disks_lie = true;
    assert_eq!(run(&scenario, 0, None).verdict.unwrap_err().rule, Rule::SyncBeforeSend);
}

#[test]
fn a_panic_is_the_failure_of_one_run() {
    let scenario = Scenario { setup: Setup::new(2, 1), ..Scenario::from_seed(0) };
    assert_eq!(run(&scenario, 0, None).verdict.unwrap_err().rule, Rule::NoPanic);
}

#[test]
fn no_deviation_earns_a_larger_share_than_following() {
    let table = rationality::table(0).unwrap();
    assert!((table[0].share() - 0.2).abs() < 0.005);
    for payoff in &table {
        assert!(payoff.total > 200, "{:?} stopped the ledger", payoff.deviation);
        assert!(!payoff.beats(&table[0]), "{:?} pays", payoff.deviation);
        let is_slow = matches!(payoff.deviation, Some(Misbehaviour::Slow { .. }));
        assert!(!is_slow || payoff.share() < 0.15, "a slow player keeps its share");
    }
}
