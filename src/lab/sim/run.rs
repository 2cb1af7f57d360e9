//! One seed, from its scenario to its outcome.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};

use super::checker::{CheckResult, Rule};
use super::cluster::{Cluster, Settlement, Tracer};
use super::scenario::Scenario;
use super::world::Transport;
use crate::client::appender::Ending;
use crate::protocol::disaster::VOIDED_ORDERS;
use crate::types::{Cause, Change, Time};

/// How often each thing of note happened, by name.
pub type Counts = BTreeMap<&'static str, u64>;

pub struct Outcome {
    pub verdict: CheckResult,
    /// Equal for equal runs.
    pub fingerprint: u64,
    pub counts: Counts,
}

/// Plays `scenario`, with `seed` deciding all that it leaves to chance.
pub fn run(scenario: &Scenario, seed: u64, tracer: Option<Tracer>) -> Outcome {
    let outcome = catch_unwind(AssertUnwindSafe(|| play(scenario, seed, tracer)));
    let outcome = outcome.unwrap_or_else(|panic| {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        let text = text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("no message");
        let rule = if text.starts_with("livelock") { Rule::NoLivelock } else { Rule::NoPanic };
        Err(rule.broken(text))
    });
    outcome.unwrap_or_else(|violation| Outcome {
        verdict: Err(violation),
        fingerprint: 0,
        counts: Counts::new(),
    })
}

fn play(scenario: &Scenario, seed: u64, tracer: Option<Tracer>) -> CheckResult<Outcome> {
    let mut cluster = Cluster::new(scenario.setup.clone(), seed, tracer)?;
    let ending = scenario.play(&mut cluster);
    cluster.finish_stats();
    let counts = counts(&cluster, ending == Ok(Settlement::Waiting));
    Ok(Outcome { verdict: ending.map(drop), fingerprint: cluster.stats.fingerprint, counts })
}

fn counts(cluster: &Cluster, waiting: bool) -> Counts {
    let (setup, stats, history) = (&cluster.setup, &cluster.stats, &cluster.checker.history);
    let changes = |is_it: fn(&Change) -> bool| {
        let all = history.committees().iter().flat_map(|committee| &committee.changes);
        all.filter(|change| is_it(change)).count() as u64
    };
    Counts::from([
        ("runs_with_real_links_and_signatures", (setup.transport == Transport::Datagrams).into()),
        ("runs_with_delta_violated", (!setup.timely).into()),
        ("runs_with_byzantine_players", (!setup.byzantine.is_empty()).into()),
        ("runs_with_byzantine_auditors", (!setup.byzantine_auditors.is_empty()).into()),
        ("runs_left_waiting_for_room", waiting.into()),
        ("simulated_seconds", cluster.now().since(Time::ZERO).as_secs()),
        ("messages", stats.messages),
        ("epochs", history.tip().next.0),
        ("transactions", history.tip().length.0),
        ("transactions_requeued", stats.requeued),
        ("sessions_resumed", stats.resumptions),
        (
            "sessions_fenced",
            stats.endings.values().filter(|it| **it == Ending::Fenced).count() as u64,
        ),
        ("blocks_fetched", stats.blocks_fetched),
        ("runs_with_pruning", (!setup.retention.is_empty()).into()),
        ("jumps_to_checkpoints", stats.jumped.len() as u64),
        ("restarts", stats.restarts),
        ("restarts_of_copies", stats.trial_restarts),
        ("reconfigurations", history.newest().number),
        ("closed_by_votes", history.closed_by_votes),
        ("closed_by_certificate", history.closed_by_certificate),
        ("decided_after_the_first_attempt", history.decided_late),
        ("orders", history.newest().last_order % VOIDED_ORDERS),
        ("expulsions", changes(|it| matches!(it, Change::Expelled(_)))),
        ("suspensions", changes(|it| it.suspends().is_some())),
        (
            "suspensions_on_request",
            changes(|it| matches!(it, Change::Unseated { cause: Cause::Left, .. })),
        ),
        (
            "suspensions_for_absence",
            changes(|it| matches!(it, Change::Unseated { cause: Cause::Absent, .. })),
        ),
        (
            "suspensions_for_lateness",
            changes(|it| matches!(it, Change::Unseated { cause: Cause::Late, .. })),
        ),
        ("upgrades", changes(|it| matches!(it, Change::LevelRaised(_)))),
        ("changes_of_terms", changes(|it| *it == Change::TermsSet)),
        ("changes_of_master", changes(|it| *it == Change::MasterSet)),
        ("changes_of_authority", changes(|it| *it == Change::AuthorityChanged)),
        ("recoveries", changes(|it| matches!(it, Change::Recovered(_)))),
        ("seatings", changes(|it| matches!(it, Change::Seated(_)))),
        ("rejoins", changes(|it| matches!(it, Change::Rejoined(_)))),
        ("pace_changes", changes(|it| matches!(it, Change::Paced { .. }))),
    ])
}
