//! `GET /v1/status`, `/healthz` and `/metrics`.

use axum::extract::State;
use axum::http::header;
use axum::response::{IntoResponse, Response};
use fairledger::client::{PastChange, PlayerStatus};
use serde_json::json;

use super::{Shared, bodies};
use crate::problem::{Kind, Problem};

/// Only the newest are listed, so that the answer stays small however old the ledger is.
const MAX_CHANGES: usize = 1000;

/// Where `fl status --json` has the same field, it has the same name.
pub async fn status(State(gateway): Shared) -> Result<Response, Problem> {
    let status = gateway.reads.status().await?;
    let recent = gateway.reads.recent(status.transactions).await?;
    let seated = || status.players.iter().filter(|player| player.is_seated);
    let quotas: u64 = seated().map(|player| u64::from(player.quota)).sum();
    let recent_total: u64 = recent.values().sum();
    let part = |part: u64, whole: u64| part as f64 / whole.max(1) as f64;
    let player = |it: &PlayerStatus| {
        json!({
            "name": it.name,
            "standing": it.standing,
            "quota": it.quota,
            "quota_bytes": it.quota_bytes,
            "share": if it.is_seated { part(it.quota.into(), quotas) } else { 0.0 },
            "recent_share": part(recent.get(&it.name).copied().unwrap_or(0), recent_total),
        })
    };
    let change = |PastChange { configuration, epoch, position, reason, .. }: &PastChange| {
        json!({
            "configuration": configuration,
            "epoch": epoch,
            "position": position,
            "reason": reason,
        })
    };
    let changes = &status.changes[status.changes.len().saturating_sub(MAX_CHANGES)..];
    let answer = json!({
        "ledger": gateway.reads.client.ledger(),
        "player": gateway.player,
        "configuration": status.configuration,
        "mode": if status.is_alert { "alert" } else { "normal" },
        "f": status.f,
        "level": status.level,
        "transactions": status.transactions,
        "epochs": status.epochs,
        "committee": seated().map(|player| &player.name).collect::<Vec<_>>(),
        "players": status.players.iter().map(player).collect::<Vec<_>>(),
        "recent_transactions": recent_total,
        "waiting_for": status.waiting_for,
        "changes": changes.iter().map(change).collect::<Vec<_>>(),
        "latency_ms": gateway.metrics.latency(),
    });
    bodies::json(&answer, |size| gateway.answers.take(size))
}

/// It takes no token, so it names no player or address.
pub async fn health(State(gateway): Shared) -> Result<Response, Problem> {
    let unwell = |detail| Problem::new(Kind::Unavailable, detail);
    let status = gateway.reads.status().await.map_err(|_| unwell("the replica does not answer"))?;
    if status.players.iter().any(|it| it.name == gateway.player && !it.is_seated) {
        Err(unwell("this gateway's player has no seat"))
    } else if !status.waiting_for.is_empty() {
        Err(unwell("the ledger is stalled"))
    } else {
        Ok(([(header::CONTENT_TYPE, "application/json")], r#"{"status":"ok"}"#).into_response())
    }
}

pub async fn metrics(State(gateway): Shared) -> Result<Response, Problem> {
    let metrics = &gateway.metrics;
    metrics.connections.set(gateway.connections.used() as i64);
    metrics.streams.set(gateway.streams.used() as i64);
    metrics.waiting_bytes.set(gateway.waiting.used() as i64);
    let page = metrics.page().map_err(|error| Problem::new(Kind::Internal, error))?;
    let content_type = "application/openmetrics-text; version=1.0.0; charset=utf-8";
    Ok(([(header::CONTENT_TYPE, content_type)], page).into_response())
}
