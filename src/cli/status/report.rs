//! One picture of the ledger from many views. Its fields are those of `fl status --json`.

use serde::Serialize;

use crate::cli::recovery_report::RecoveryReport;
use crate::config::{Cluster, Host, Role};
use crate::proof::Lineage;
use crate::text::safe;
use crate::types::wire::{Mode, Overview};
use crate::types::{Cause, Change, Committee, Configuration, FULL_PACE, Player, PlayerId};

/// The most that is shown of a sentence from the network.
const MAX_NEED_CHARS: usize = 500;

/// A process that was asked, with its answer if it gave one.
pub struct Observation<'a> {
    pub host: &'a Host,
    pub view: Option<&'a Overview>,
    /// Unknown if it is silent, but may only be ignoring the key that asks.
    pub is_up: Option<bool>,
    pub horizon: Option<u64>,
}

#[derive(Debug, Serialize)]
pub struct StatusReport {
    pub configuration: u64,
    pub mode: &'static str,
    pub committee: Vec<String>,
    pub players: Vec<PlayerReport>,
    pub ledger: String,
    pub hash: String,
    pub f: u16,
    pub t: u16,
    pub window: u16,
    pub commit: &'static str,
    pub level: u8,
    pub frozen: bool,
    pub epochs: u64,
    pub transactions: u64,
    pub waiting_for: Vec<String>,
    pub needs: Option<String>,
    pub auditors: Vec<Presence>,
    pub observers: Vec<Presence>,
    pub seen_by: String,
    pub changes: Vec<PastChange>,
    pub recoveries: Vec<RecoveryReport>,
    /// Why the ledger is not healthy. It is empty if it is.
    pub problems: Vec<String>,
}

#[derive(Debug, Serialize)]
pub struct PlayerReport {
    pub name: String,
    pub standing: &'static str,
    /// Why it is suspended, if it is.
    pub cause: Option<&'static str>,
    /// Its part of a full epoch's transactions.
    pub share: f64,
    pub quota: u32,
    pub quota_bytes: u32,
    /// The part of its nominal quota that it may use.
    pub pace: f64,
    pub reachable: Option<bool>,
    pub proposed: Option<u64>,
    pub voted: Option<u64>,
    pub committed: Option<u64>,
    /// The first position from which it holds the whole ledger, if it has said.
    pub horizon: Option<u64>,
}

#[derive(Debug, Serialize)]
pub struct Presence {
    pub name: String,
    /// Whether a key on this host may ask it.
    pub asked: bool,
    /// Unknown if it was not asked, or may not list the key that asked.
    pub reachable: Option<bool>,
    pub configuration: Option<u64>,
    pub committed: Option<u64>,
    pub horizon: Option<u64>,
}

#[derive(Debug, Serialize)]
pub struct PastChange {
    pub configuration: u64,
    pub epoch: u64,
    pub reason: String,
}

impl StatusReport {
    /// None if nobody answered. `problems` is left for `health::assess`.
    pub fn new(
        cluster: &Cluster,
        lineage: &Lineage,
        observations: &[Observation],
    ) -> Option<StatusReport> {
        let committee = lineage.latest();
        let answers = || observations.iter().filter_map(|it| Some((it.host, it.view?)));
        let (source, view) = answers().max_by_key(|(host, view)| {
            let seated = committee.seats().any(|(_, member)| member.name == host.name);
            let current = view.configuration == committee.number;
            (current, committee.master.has(&host.name), seated, view.committed.next)
        })?;
        // Auditors learn of commits only when they poll.
        let committed = answers().map(|(_, view)| view.committed).max_by_key(|tip| tip.next)?;
        let awaited = committee.roster().filter(|(id, _)| view.waiting_for.contains(id));
        let waiting_for: Vec<_> = awaited.map(|(_, player)| player.name.clone()).collect();
        let presence = |name| presence(name, observations);
        let auditors: Vec<_> =
            committee.master.auditors.iter().map(|it| presence(&it.name)).collect();
        let is_stuck = view.frozen || !waiting_for.is_empty();
        let said =
            view.needs.as_ref().map(|it| it.chars().take(MAX_NEED_CHARS).collect::<String>());
        let needs = missing_master(committee, &auditors).filter(|_| is_stuck);
        Some(StatusReport {
            configuration: committee.number,
            mode: if view.mode == Mode::Alert { "alert" } else { "normal" },
            committee: committee.seats().map(|(_, member)| member.name.clone()).collect(),
            players: committee
                .roster()
                .map(|(id, it)| player(lineage, id, it, view, observations))
                .collect(),
            ledger: committee.ledger.to_string(),
            hash: hex::encode(committee.hash().0),
            f: committee.f,
            t: committee.master.t,
            window: committee.window,
            commit: committee.rule().name(),
            level: committee.level.0,
            frozen: view.frozen,
            epochs: committed.next.0,
            transactions: committed.length.0,
            waiting_for,
            needs: needs.or(said.map(|sentence| safe(&sentence))),
            auditors,
            observers: cluster.with_role(Role::Observer).map(|it| presence(&it.name)).collect(),
            seen_by: source.name.clone(),
            changes: lineage.configurations().flat_map(|it| changes(&it.configuration)).collect(),
            recoveries: lineage.recoveries().map(|it| RecoveryReport::of(it)).collect(),
            problems: Vec::new(),
        })
    }
}

fn presence(name: &str, observations: &[Observation]) -> Presence {
    let observation = observations.iter().find(|it| it.host.name == name);
    let view = observation.and_then(|it| it.view);
    Presence {
        name: name.to_owned(),
        asked: observation.is_some(),
        reachable: observation.and_then(|it| it.is_up),
        configuration: view.map(|view| view.configuration),
        committed: view.map(|view| view.committed.next.0),
        horizon: observation.and_then(|it| it.horizon),
    }
}

fn missing_master(committee: &Committee, auditors: &[Presence]) -> Option<String> {
    let silent = auditors.iter().filter(|it| it.reachable == Some(false));
    let silent: Vec<_> = silent.map(|it| it.name.as_str()).collect();
    let quorum = committee.master.quorum();
    (auditors.len() - silent.len() < quorum).then(|| {
        format!(
            "the players that it waits for, or else the master to reconfigure it: that takes \
             {quorum} of {} auditors, and there is no answer from {}",
            auditors.len(),
            silent.join(", ")
        )
    })
}

/// A player's own word on its progress comes before that of `view`.
fn player(
    lineage: &Lineage,
    id: PlayerId,
    player: &Player,
    view: &Overview,
    observations: &[Observation],
) -> PlayerReport {
    let observation = observations.iter().find(|it| it.host.name == player.name);
    let own = observation.and_then(|it| it.view);
    let progress_in = |view: &Overview| view.players.iter().find(|it| it.player == id).copied();
    let progress = own.and_then(progress_in).or(progress_in(view));
    let reported = progress_in(view).map(|it| it.reachable);
    let total: u32 = lineage.latest().quotas().map(|quota| quota.transactions).sum();
    let quota = player.quota();
    let seated_quota = if player.standing.is_seated() { quota.transactions } else { 0 };
    PlayerReport {
        name: player.name.clone(),
        standing: player.standing.name(),
        cause: lineage.suspension(id).map(cause),
        share: f64::from(seated_quota) / f64::from(total),
        quota: quota.transactions,
        quota_bytes: quota.bytes,
        pace: f64::from(player.pace) / f64::from(FULL_PACE),
        reachable: observation.and_then(|it| it.is_up).max(reported),
        horizon: observation.and_then(|it| it.horizon),
        proposed: progress.map(|it| it.proposed.0),
        voted: progress.map(|it| it.voted.0),
        committed: own
            .map(|it| it.committed.next)
            .or(progress.and_then(|it| it.committed))
            .map(|it| it.0),
    }
}

fn cause(suspension: &Change) -> &'static str {
    match suspension {
        Change::Unseated { cause: Cause::Left, .. } => "left",
        Change::Unseated { cause: Cause::Absent, .. } => "absent",
        Change::Unseated { cause: Cause::Late, .. } => "late",
        _ => "silent",
    }
}

fn changes(configuration: &Configuration) -> Vec<PastChange> {
    let reasons = configuration.reasons();
    let (number, epoch) = (configuration.number, configuration.base.next.0);
    reasons.into_iter().map(|reason| PastChange { configuration: number, epoch, reason }).collect()
}
