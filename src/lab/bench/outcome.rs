//! What an experiment found. The field names are those of `--json`.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Serialize, Serializer};
use serde_json::{Value, json};

use super::experiment::Protocol;
use super::testbed::Testbed;
use super::usage::{self, Counters, Usage};
use crate::load::{Latency, LoadReport, Measurement};
use crate::protocol::da2a::Pattern;
use crate::types::{Committee, Standing};

#[derive(Serialize)]
pub struct Outcome {
    #[serde(flatten, serialize_with = "its_report")]
    pub total: Measurement,
    pub per_player: BTreeMap<String, u64>,
    pub per_player_failed: BTreeMap<String, u64>,
    pub per_player_tx_per_s: BTreeMap<String, f64>,
    pub per_player_latency_ms: BTreeMap<String, Latency>,
    /// Those that were running at the end.
    pub replicas: BTreeMap<String, Usage>,
    /// In cores, of all processes.
    pub cpu: f64,
    /// Summed over the replicas.
    pub counters: Counters,
    pub configuration: Option<LastConfiguration>,
    pub settings: Value,
}

#[derive(Serialize)]
pub struct LastConfiguration {
    pub number: u64,
    pub committee: Vec<String>,
    pub suspended: Vec<String>,
    pub expelled: Vec<String>,
    /// Transactions in a full batch.
    pub quotas: BTreeMap<String, u32>,
}

fn its_report<S: Serializer>(measurement: &Measurement, out: S) -> Result<S::Ok, S::Error> {
    measurement.report.serialize(out)
}

impl Outcome {
    pub(super) fn new(
        testbed: &Testbed,
        outstanding: BTreeMap<String, u64>,
        total: Measurement,
        reports: BTreeMap<String, LoadReport>,
        mut usage: BTreeMap<String, Usage>,
        last: Option<Committee>,
    ) -> Outcome {
        let cpu = (usage.values().map(|it| it.cpu).sum::<f64>() * 1e3).round() / 1e3;
        usage.retain(|name, _| testbed.experiment.players().any(|player| player == *name));
        let each = || reports.iter().map(|(name, report)| (name.clone(), report));
        Outcome {
            total,
            per_player: each().map(|(name, it)| (name, it.committed)).collect(),
            per_player_failed: each().map(|(name, it)| (name, it.failed)).collect(),
            per_player_tx_per_s: each().map(|(name, it)| (name, it.tx_per_s)).collect(),
            per_player_latency_ms: each().map(|(name, it)| (name, it.latency_ms)).collect(),
            counters: usage::sum(usage.values().flat_map(|it| it.counters.clone())),
            replicas: usage,
            cpu,
            configuration: last.as_ref().map(LastConfiguration::of),
            settings: settings(testbed, &outstanding),
        }
    }
}

impl LastConfiguration {
    fn of(committee: &Committee) -> LastConfiguration {
        let names = |fits: fn(Standing) -> bool| {
            let players = committee.players.iter().filter(|player| fits(player.standing));
            players.map(|player| player.name.clone()).collect()
        };
        let quotas = committee.seats().map(|(_, it)| (it.name.clone(), it.quota().transactions));
        LastConfiguration {
            number: committee.number,
            committee: names(Standing::is_seated),
            suspended: names(|it| it == Standing::Suspended),
            expelled: names(|it| it == Standing::Expelled),
            quotas: quotas.collect(),
        }
    }
}

fn milliseconds(span: Duration) -> f64 {
    span.as_micros() as f64 / 1e3
}

fn settings(testbed: &Testbed, outstanding: &BTreeMap<String, u64>) -> Value {
    let (experiment, link) = (testbed.experiment, testbed.cluster.link);
    let (plan, knobs) = (&experiment.plan, &experiment.cluster.knobs);
    let own_rates = knobs.own_emulation.iter().map(|(name, it)| (name, it.rate));
    let mut settings = json!({
        "protocol": experiment.protocol,
        "players": experiment.cluster.players,
        "f": experiment.cluster.players.saturating_sub(1) / 3,
        "durability": experiment.durability,
        "size": plan.size,
        "duration_s": plan.duration.as_secs_f64(),
        "warmup_s": plan.warmup.as_secs_f64(),
        "outstanding": outstanding.values().max(),
        "outstanding_per_player": outstanding,
        "tx_rate": plan.tx_rate,
        "delay_ms": milliseconds(knobs.emulation.delay),
        "jitter_ms": milliseconds(knobs.emulation.jitter),
        "loss": knobs.emulation.loss,
        "loss_burst": knobs.emulation.burst,
        "duplicate": knobs.emulation.duplicate,
        "rate_bits_per_s": knobs.emulation.rate,
        "player_rates": own_rates.collect::<BTreeMap<_, _>>(),
        "mtu": link.mtu,
        "max_copies": link.max_copies,
        "copy_spacing_ms": milliseconds(link.copy_spacing),
        "reorder_window_ms": milliseconds(link.reorder_window),
        "optimised_build": !cfg!(debug_assertions),
    });
    if experiment.protocol == Protocol::Fairledger
        && let (Some(settings), Value::Object(own)) =
            (settings.as_object_mut(), own_settings(testbed))
    {
        settings.extend(own);
    }
    settings
}

/// Those that mean nothing to the baseline.
fn own_settings(testbed: &Testbed) -> Value {
    let (experiment, first, tuning) =
        (testbed.experiment, &testbed.cluster.genesis, testbed.cluster.tuning);
    let (mode, relays) = match tuning.pattern {
        Pattern::Direct => ("direct", 0),
        Pattern::Relays(count) => ("relay", count),
        Pattern::Alert => ("alert", 2 * first.f + 1),
    };
    let misbehaviours = experiment.misbehaviours.iter().map(|(name, it)| (name, it.to_string()));
    let faults = (experiment.faults.iter())
        .map(|it| json!({"action": it.action, "name": it.name, "at_s": it.at.as_secs_f64()}));
    json!({
        "f": first.f,
        "commit": first.rule().name(),
        "mode": mode,
        "relays": relays,
        "auditors": if experiment.master { first.master.auditors.len() } else { 0 },
        "window": first.window,
        "quotas": first.quotas().map(|it| it.transactions).collect::<Vec<_>>(),
        "quota_bytes": first.quotas().map(|it| it.bytes).collect::<Vec<_>>(),
        "delta_ms": milliseconds(tuning.delta),
        "epoch_period_ms": tuning.epoch_period.map(milliseconds),
        "repair_round_trips": tuning.repair_round_trips,
        "misbehave": misbehaviours.collect::<BTreeMap<_, _>>(),
        "faults": faults.collect::<Vec<_>>(),
    })
}
