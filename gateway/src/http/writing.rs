//! `POST /v1/transactions` and `POST /v1/bulk`.

use std::borrow::Cow;
use std::time::Instant;

use axum::extract::{Request, State};
use axum::http::HeaderValue;
use axum::response::Response;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::Bytes;
use fairledger::client::MAX_TRANSACTION_BYTES;
use serde::{Deserialize, Serialize};

use super::bodies::{self, Budget};
use super::{Gateway, Shared};
use crate::ledger::{Receipt, Write, Written};
use crate::problem::{Kind, Problem};

const MAX_BULK_BYTES: usize = 4 << 20;
const MAX_BULK_TRANSACTIONS: usize = 10_000;
const MAX_KEY_BYTES: usize = 255;
/// What a transaction costs beyond its bytes while it waits, its receipt in the answer included.
const OVERHEAD_BYTES: usize = 160;
/// The same for a request.
const REQUEST_BYTES: usize = 512;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Bulk<'a> {
    #[serde(borrow)]
    transactions: Vec<Item<'a>>,
}

#[derive(Deserialize)]
struct Item<'a> {
    #[serde(borrow)]
    data_base64: Cow<'a, str>,
}

pub async fn single(State(gateway): Shared, request: Request) -> Result<Response, Problem> {
    let (key, body) = receive(request, MAX_TRANSACTION_BYTES, &gateway.uploads).await?;
    let transactions = vec![Bytes::copy_from_slice(&body)];
    drop(body);
    let (receipts, room) = write(&gateway, "single", key, transactions).await?;
    bodies::json(&receipts.first(), |_| Ok(room))
}

pub async fn bulk(State(gateway): Shared, request: Request) -> Result<Response, Problem> {
    #[derive(Serialize)]
    struct Answer {
        receipts: Vec<Receipt>,
    }
    let (key, body) = receive(request, MAX_BULK_BYTES, &gateway.bulk_uploads).await?;
    let transactions = decode(&body)?;
    drop(body);
    let (receipts, room) = write(&gateway, "bulk", key, transactions).await?;
    bodies::json(&Answer { receipts }, |_| Ok(room))
}

/// The idempotency key, if there is one, and the body.
async fn receive(
    request: Request,
    limit: usize,
    budget: &Budget,
) -> Result<(Option<Vec<u8>>, Bytes), Problem> {
    let keys: Vec<_> = request.headers().get_all("idempotency-key").iter().collect();
    let is_key = |key: &HeaderValue| (1..=MAX_KEY_BYTES).contains(&key.len());
    let key = match keys[..] {
        [] => None,
        [key] if is_key(key) => Some(key.as_bytes().to_vec()),
        _ => {
            let detail =
                format!("a request has one Idempotency-Key, of 1 to {MAX_KEY_BYTES} bytes");
            return Err(bodies::refuse(request, Problem::new(Kind::BadRequest, detail)).await);
        }
    };
    Ok((key, bodies::receive(request, limit, budget).await?))
}

/// All or nothing, so that a mistake in one transaction commits none.
fn decode(body: &[u8]) -> Result<Vec<Bytes>, Problem> {
    let bad = |detail: String| Problem::new(Kind::BadRequest, detail);
    let form = r#"{"transactions": [{"data_base64": ".."}, ..]}"#;
    let Bulk { transactions: items } = serde_json::from_slice(body)
        .map_err(|error| bad(format!("the body must be {form}: {error}")))?;
    if items.is_empty() {
        return Err(bad("there are no transactions".to_owned()));
    } else if items.len() > MAX_BULK_TRANSACTIONS {
        let detail = format_args!("a request has at most {MAX_BULK_TRANSACTIONS} transactions");
        return Err(Problem::new(Kind::TooLarge, detail));
    }
    let decode = |(index, item): (usize, &Item)| match BASE64_STANDARD.decode(&*item.data_base64) {
        Ok(data) if data.len() <= MAX_TRANSACTION_BYTES => Ok(data.into()),
        Ok(_) => {
            let detail =
                format_args!("transactions[{index}] is over {MAX_TRANSACTION_BYTES} bytes");
            Err(Problem::new(Kind::TooLarge, detail))
        }
        Err(error) => Err(bad(format!("transactions[{index}] is not base64: {error}"))),
    };
    items.iter().enumerate().map(decode).collect()
}

async fn write(
    gateway: &Gateway,
    route: &str,
    key: Option<Vec<u8>>,
    transactions: Vec<Bytes>,
) -> Written {
    let size: usize = transactions.iter().map(|it| it.len() + OVERHEAD_BYTES).sum();
    let (room, start) = (gateway.waiting.take(size + REQUEST_BYTES)?, Instant::now());
    let (receipts, room) = match key {
        None => gateway.unkeyed.write(Write { transactions, room }).await?,
        Some(key) => {
            let request = fingerprint(route, &transactions);
            gateway.keyed.write(&key, request, Write { transactions, room }).await?
        }
    };
    gateway.metrics.note_write(receipts.len(), start.elapsed());
    Ok((receipts, room))
}

/// Of the transactions, and not of their JSON, which a client may lay out anew for each try.
fn fingerprint(route: &str, transactions: &[Bytes]) -> [u8; 32] {
    let mut hasher = blake3::Hasher::new();
    for part in [route.as_bytes()].into_iter().chain(transactions.iter().map(|it| &it[..])) {
        hasher.update(&(part.len() as u32).to_le_bytes()).update(part);
    }
    hasher.finalize().into()
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_fingerprint_is_stored_and_so_keeps_its_bytes() {
        let fingerprint =
            blake3::Hash::from(super::fingerprint("bulk", &["pay".into(), "".into()]));
        let stored = "4f79c74d76ce1f0583235771a97c6a99b697a38de74ddfc3619c419d1bd919b6";
        assert_eq!(fingerprint.to_string(), stored);
    }
}
