//! What keeps a ledger from being healthy. The help of `--wait` gives the definition.

use super::report::{Observation, StatusReport};
use crate::config::Cluster;
use crate::proof::Lineage;
use crate::types::{Committee, Standing};

/// The report with its `problems`, or none if nobody answered.
pub fn assess(
    cluster: &Cluster,
    lineage: &Lineage,
    observations: &[Observation],
) -> Option<StatusReport> {
    let report = StatusReport::new(cluster, lineage, observations)?;
    Some(StatusReport { problems: problems(&report, lineage.latest(), observations), ..report })
}

/// A phrase for each fault, and none for a healthy ledger.
fn problems(
    report: &StatusReport,
    committee: &Committee,
    observations: &[Observation],
) -> Vec<String> {
    let mut problems = Vec::new();
    problems.extend(report.needs.as_ref().map(|needs| format!("it needs {needs}")));
    if !report.waiting_for.is_empty() {
        problems.push(format!("it is waiting for {}", report.waiting_for.join(", ")));
    }
    if report.frozen {
        problems.push("it is frozen for a reconfiguration".to_owned());
    }
    if report.mode != "normal" {
        problems.push(format!("it is in {} mode", report.mode));
    }
    for (player, shown) in committee.players.iter().zip(&report.players) {
        let name = &player.name;
        match player.standing {
            Standing::Expelled | Standing::Removed => {}
            Standing::Member if shown.reachable == Some(true) => {}
            Standing::Member => problems.push(format!("{name} is down")),
            Standing::Candidate => problems.push(format!("{name} has no seat yet")),
            _ => problems.push(format!("{name} is {}", shown.standing)),
        }
    }
    let down = report.auditors.iter().filter(|auditor| auditor.reachable == Some(false));
    problems.extend(down.map(|auditor| format!("{} is down", auditor.name)));
    // These would only repeat, from every side, any fault above.
    if problems.is_empty() {
        problems.extend(
            observations.iter().filter_map(|observation| own_problem(observation, committee)),
        );
    }
    problems
}

/// What a member or an auditor says of itself, which the report's one view may not show.
fn own_problem(
    Observation { host, view, .. }: &Observation,
    committee: &Committee,
) -> Option<String> {
    let is_seated = committee.seats().any(|(_, member)| member.name == host.name);
    let view = view.filter(|_| is_seated || committee.master.has(&host.name))?;
    let name = &host.name;
    if view.configuration != committee.number {
        return Some(format!("{name} is still in configuration {}", view.configuration));
    }
    // Not `waiting_for`: older replicas list there whoever is merely in flight.
    if view.frozen || view.needs.is_some() {
        return Some(format!("{name} is stalled"));
    }
    let is_cut_off = |id| view.players.iter().any(|it| it.player == id && !it.reachable);
    let (_, peer) = committee.seats().find(|(id, _)| is_cut_off(*id))?;
    Some(format!("{name} has no link to {}", peer.name))
}
