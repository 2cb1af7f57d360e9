//! `GET /v1/transactions`, one transaction, and its proof.

use std::num::NonZeroU64;

use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::extract::{Path, Query, State};
use axum::http::header;
use axum::response::{IntoResponse, Response};
use serde::{Deserialize, Serialize};
use tokio::task::spawn_blocking;

use super::{Shared, bodies};
use crate::held::holding;
use crate::ledger::Transaction;
use crate::problem::{Kind, Problem};

const DEFAULT_LIMIT: u64 = 100;
const PAGE_BYTES: usize = 2 << 20;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Range {
    from: Option<u64>,
    limit: Option<NonZeroU64>,
}

pub fn query<T>(query: Result<Query<T>, QueryRejection>) -> Result<T, Problem> {
    query.map(|it| it.0).map_err(|error| Problem::new(Kind::BadRequest, error.body_text()))
}

pub async fn list(
    State(gateway): Shared,
    range: Result<Query<Range>, QueryRejection>,
) -> Result<Response, Problem> {
    #[derive(Serialize)]
    struct Page {
        transactions: Vec<Transaction>,
        next: u64,
    }
    let Range { from, limit } = query(range)?;
    let (from, limit) = (from.unwrap_or(0), limit.map_or(DEFAULT_LIMIT, NonZeroU64::get));
    let transactions = gateway.reads.page(from, limit, PAGE_BYTES).await?;
    let next = from + transactions.len() as u64;
    bodies::json(&Page { transactions, next }, |size| gateway.answers.take(size))
}

pub async fn one(
    State(gateway): Shared,
    path: Result<Path<u64>, PathRejection>,
) -> Result<Response, Problem> {
    let position = position(path)?;
    let transaction = gateway.reads.page(position, 1, PAGE_BYTES).await?.pop();
    bodies::json(&transaction.ok_or_else(|| not_yet(position))?, |size| gateway.answers.take(size))
}

pub async fn proof(
    State(gateway): Shared,
    path: Result<Path<u64>, PathRejection>,
) -> Result<Response, Problem> {
    let position = position(path)?;
    let file = gateway.reads.proof(position).await?.ok_or_else(|| not_yet(position))?;
    let unreadable =
        |error| Problem::new(Kind::Internal, format_args!("cannot read the proof: {error}"));
    let room = gateway.answers.take(file.path().metadata().map_err(unreadable)?.len() as usize)?;
    let proof = spawn_blocking(move || std::fs::read(file.path())).await?.map_err(unreadable)?;
    let headers = [
        (header::CONTENT_TYPE, "application/octet-stream".to_owned()),
        (header::CONTENT_DISPOSITION, format!("attachment; filename=\"{position}.proof\"")),
    ];
    Ok((headers, holding(proof, room)).into_response())
}

fn position(path: Result<Path<u64>, PathRejection>) -> Result<u64, Problem> {
    path.map(|it| it.0).map_err(|_| Problem::new(Kind::BadRequest, "a position is a number from 0"))
}

fn not_yet(position: u64) -> Problem {
    Problem::new(
        Kind::NotFound,
        format_args!("this replica's ledger has no position {position} yet"),
    )
}
