//! Bodies in and out. Each takes its room from a budget first, so slow clients cost bounded memory.

use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, HttpBody};
use axum::extract::Request;
use axum::http::header;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use http_body_util::BodyExt;
use serde::Serialize;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use crate::held::holding;
use crate::problem::{Kind, Problem};

const UPLOAD_TIME: Duration = Duration::from_secs(30);
const DISCARD_TIME: Duration = Duration::from_secs(1);

/// A bound on something that requests hold.
pub struct Budget {
    free: Arc<Semaphore>,
    size: usize,
    what: &'static str,
}

impl Budget {
    pub fn new(size: usize, what: &'static str) -> Budget {
        Budget { free: Arc::new(Semaphore::new(size)), size, what }
    }

    /// What is larger than the whole budget gets in when nothing else is.
    pub fn take(&self, amount: usize) -> Result<OwnedSemaphorePermit, Problem> {
        let Budget { free, size, what } = self;
        let taken = Arc::clone(free).try_acquire_many_owned(amount.min(*size) as u32);
        taken.map_err(|_| Problem::new(Kind::Full, format_args!("there is room for {size} {what}")))
    }

    pub fn used(&self) -> usize {
        self.size - self.free.available_permits()
    }

    pub async fn emptied(&self) {
        drop(self.free.acquire_many(self.size as u32).await);
    }
}

/// The request's body, which holds its room until it is dropped.
pub async fn receive(request: Request, limit: usize, budget: &Budget) -> Result<Bytes, Problem> {
    let too_large = || Problem::new(Kind::TooLarge, format_args!("the body is over {limit} bytes"));
    let size = request.body().size_hint().exact().unwrap_or(limit as u64);
    let room = if size > limit as u64 { Err(too_large()) } else { budget.take(size as usize) };
    let room = match room {
        Ok(room) => room,
        Err(problem) => return Err(refuse(request, problem).await),
    };
    let (mut body, mut bytes) = (request.into_body(), Vec::with_capacity(size as usize));
    let read = async {
        while let Some(frame) = body.frame().await {
            let frame = frame.map_err(|error| Problem::new(Kind::BadRequest, error))?;
            let data = frame.into_data().unwrap_or_default();
            if bytes.len() + data.len() > limit {
                discard(body).await;
                return Err(too_large());
            }
            bytes.extend_from_slice(&data);
        }
        Ok(())
    };
    let late =
        |_| Problem::new(Kind::TooSlow, format_args!("a body has {UPLOAD_TIME:?} to arrive"));
    timeout(UPLOAD_TIME, read).await.map_err(late)??;
    bytes.shrink_to_fit();
    Ok(holding(bytes, room))
}

/// Closing a connection with data unread resets it, and the client might never see why.
pub async fn refuse(request: Request, problem: Problem) -> Problem {
    // A client that has asked first sends nothing.
    if !request.headers().contains_key(header::EXPECT) {
        discard(request.into_body()).await;
    }
    problem
}

async fn discard(mut body: Body) {
    let _ = timeout(DISCARD_TIME, async { while let Some(Ok(_)) = body.frame().await {} }).await;
}

/// An answer in JSON, which holds the room that `take` gives for its size until it has been sent.
pub fn json(
    value: &impl Serialize,
    take: impl FnOnce(usize) -> Result<OwnedSemaphorePermit, Problem>,
) -> Result<Response, Problem> {
    let text = serde_json::to_vec(value).map_err(|error| Problem::new(Kind::Internal, error))?;
    let room = take(text.capacity())?;
    Ok(([(header::CONTENT_TYPE, "application/json")], holding(text, room)).into_response())
}
