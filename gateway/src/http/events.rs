//! `GET /v1/events`: every transaction from a position on, as server-sent events.
//!
//! A stream holds its position and no queue. It makes its next part only when its client has taken the
//! last, so a stuck one costs one part.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, State};
use axum::http::{HeaderMap, header};
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};
use serde::Deserialize;
use tokio::sync::{OwnedSemaphorePermit, watch};
use tokio::time::{sleep, timeout};

use super::reading::query;
use super::{Gateway, Shared};
use crate::ledger::{Events, push_event};
use crate::problem::{Kind, Problem};

const PART_BYTES: usize = 256 << 10;
/// A comment after so long keeps proxies from closing an idle stream, and finds a client that is gone.
const HEARTBEAT: Duration = Duration::from_secs(15);
const RETRY_PAUSE: Duration = Duration::from_secs(1);
const COMMENT: &[u8] = b":\n\n";

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Start {
    from: Option<u64>,
}

struct Stream {
    gateway: Arc<Gateway>,
    tail: watch::Receiver<Events>,
    position: u64,
    _room: OwnedSemaphorePermit,
}

pub async fn stream(
    State(gateway): Shared,
    start: Result<Query<Start>, QueryRejection>,
    headers: HeaderMap,
) -> Result<Response, Problem> {
    let (from, _room) = (query(start)?.from, gateway.streams.take(1)?);
    let (position, opening) = match after_last_event(&headers)?.or(from) {
        Some(position) => (position, COMMENT.to_vec()),
        // An id with no event, so that a client which comes back before the first one misses nothing.
        None => {
            let length = gateway.reads.length().await?;
            (length, format!("id: {}\n\n", i128::from(length) - 1).into_bytes())
        }
    };
    let mut stream = Stream { tail: gateway.tail.subscribe(), gateway, position, _room };
    // Before the answer begins, so that what is pruned gets its status.
    let first = [opening, stream.read().await?].concat();
    let gateway = Arc::clone(&stream.gateway);
    let rest = stream::unfold(Some(stream), async |stream| {
        let mut stream = stream?;
        Some(match stream.next_part().await {
            Ok(part) => (part, Some(stream)),
            Err(problem) => {
                ([b"event: problem\ndata: ", &problem.json()[..], b"\n\n"].concat(), None)
            }
        })
    });
    let parts =
        stream::iter([first]).chain(rest).take_until(async move { gateway.stopped().await });
    let body = Body::from_stream(parts.map(Ok::<_, Infallible>));
    Ok(([(header::CONTENT_TYPE, "text/event-stream")], body).into_response())
}

fn after_last_event(headers: &HeaderMap) -> Result<Option<u64>, Problem> {
    let Some(id) = headers.get("last-event-id").filter(|id| !id.is_empty()) else {
        return Ok(None);
    };
    let next = id
        .to_str()
        .ok()
        .and_then(|id| u64::try_from(id.parse::<i128>().ok()?.checked_add(1)?).ok());
    next.map(Some).ok_or(Problem::new(Kind::BadRequest, "Last-Event-ID is no event's id"))
}

impl Stream {
    /// It waits for a replica that is down, and fails only on what a later try would meet again.
    async fn next_part(&mut self) -> Result<Vec<u8>, Problem> {
        loop {
            let recent = self.tail.borrow_and_update().from(self.position, PART_BYTES);
            match recent {
                Some((_, 0)) if timeout(HEARTBEAT, self.tail.changed()).await.is_ok() => continue,
                Some((_, 0)) => {}
                Some((part, count)) => {
                    self.position += count;
                    return Ok(part);
                }
                None => match self.read().await {
                    Ok(part) if !part.is_empty() => return Ok(part),
                    Err(problem) if problem.kind != Kind::Unavailable => return Err(problem),
                    _ => sleep(RETRY_PAUSE).await,
                },
            }
            return Ok(COMMENT.to_vec());
        }
    }

    async fn read(&mut self) -> Result<Vec<u8>, Problem> {
        let page = self.gateway.reads.page(self.position, u64::MAX, PART_BYTES).await?;
        let mut part = Vec::new();
        page.iter().for_each(|transaction| push_event(&mut part, transaction));
        self.position += page.len() as u64;
        Ok(part)
    }
}
