//! Every failure that a request can have, as an `application/problem+json` answer (RFC 9457).

use std::fmt::Display;
use std::sync::Arc;

use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use fairledger::client::{self, ErrorKind};
use serde::Serialize;
use tokio::sync::OwnedSemaphorePermit;

use crate::held::holding;
use crate::ledger::Receipt;

/// A detail may quote the request, which must not make its answer large.
const MAX_DETAIL_CHARS: usize = 500;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    BadRequest,
    NoToken,
    Forbidden,
    NotAPlayer,
    NotFound,
    WrongMethod,
    TooSlow,
    OutcomeLost,
    Pruned,
    TooLarge,
    KeyReused,
    Full,
    Internal,
    LevelTooLow,
    BadReplica,
    Unavailable,
    OutcomeUnknown,
}

impl Kind {
    /// The status, the end of the type's URN, and the title.
    fn describe(self) -> (u16, &'static str, &'static str) {
        match self {
            Kind::BadRequest => (400, "bad-request", "The request is malformed"),
            Kind::NoToken => (401, "no-token", "A bearer token is needed"),
            Kind::Forbidden => (403, "forbidden", "The request is not allowed"),
            Kind::NotAPlayer => (403, "not-a-player", "This replica takes no transactions"),
            Kind::NotFound => (404, "not-found", "There is no such thing"),
            Kind::WrongMethod => (405, "wrong-method", "The route does not take this method"),
            Kind::TooSlow => (408, "too-slow", "The body did not arrive in time"),
            Kind::OutcomeLost => (409, "outcome-lost", "The outcome is unknown, and will stay so"),
            Kind::Pruned => (410, "pruned", "The replica has pruned that part of the ledger"),
            Kind::TooLarge => (413, "too-large", "The request is too large"),
            Kind::KeyReused => (422, "key-reused", "The idempotency key is of another request"),
            Kind::Full => (429, "full", "The gateway is full"),
            Kind::Internal => (500, "internal", "The gateway has failed"),
            Kind::LevelTooLow => (501, "level-too-low", "Idempotency keys take format level 2"),
            Kind::BadReplica => (502, "bad-replica", "The replica's answer cannot be used"),
            Kind::Unavailable => (503, "unavailable", "The ledger is not available"),
            Kind::OutcomeUnknown => (504, "outcome-unknown", "The outcome is unknown"),
        }
    }
}

/// What became of the transactions of a write that have no receipt.
#[derive(Clone, Copy, Debug, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Outcome {
    NotCommitted,
    Unknown,
}

#[derive(Clone, Debug, Serialize)]
pub struct Problem {
    #[serde(skip)]
    pub kind: Kind,
    detail: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    outcome: Option<Outcome>,
    /// Of the first transactions of a bulk write, which are committed.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    receipts: Vec<Receipt>,
    #[serde(skip_serializing_if = "Option::is_none")]
    horizon: Option<u64>,
    /// What the receipts count against until the answer has been sent.
    #[serde(skip)]
    room: Option<Arc<OwnedSemaphorePermit>>,
}

impl Problem {
    pub fn new(kind: Kind, detail: impl Display) -> Problem {
        let detail = detail.to_string().chars().take(MAX_DETAIL_CHARS).collect();
        Problem { kind, detail, outcome: None, receipts: Vec::new(), horizon: None, room: None }
    }

    pub fn holding(self, room: OwnedSemaphorePermit) -> Problem {
        Problem { room: Some(Arc::new(room)), ..self }
    }

    pub fn of_write(self, outcome: Outcome, receipts: Vec<Receipt>) -> Problem {
        Problem { outcome: Some(outcome), receipts, ..self }
    }

    pub fn json(&self) -> Vec<u8> {
        #[derive(Serialize)]
        struct Whole<'a> {
            r#type: String,
            title: &'static str,
            status: u16,
            #[serde(flatten)]
            rest: &'a Problem,
        }
        let (status, name, title) = self.kind.describe();
        let r#type = format!("urn:fairledger:problem:{name}");
        serde_json::to_vec(&Whole { r#type, title, status, rest: self }).unwrap_or_default()
    }
}

impl From<client::Error> for Problem {
    fn from(error: client::Error) -> Problem {
        let kind = match error.kind() {
            ErrorKind::TooLarge => Kind::TooLarge,
            ErrorKind::NotAPlayer => Kind::NotAPlayer,
            ErrorKind::Unsupported => Kind::LevelTooLow,
            ErrorKind::Unavailable if error.horizon().is_some() => Kind::Pruned,
            ErrorKind::Unavailable | ErrorKind::Forged | ErrorKind::Outdated => Kind::BadReplica,
            _ => Kind::Unavailable,
        };
        Problem { horizon: error.horizon(), ..Problem::new(kind, error) }
    }
}

impl From<tokio::task::JoinError> for Problem {
    fn from(error: tokio::task::JoinError) -> Problem {
        Problem::new(Kind::Internal, error)
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let status = StatusCode::from_u16(self.kind.describe().0).unwrap_or_default();
        let content_type = [(header::CONTENT_TYPE, "application/problem+json")];
        let mut response = (status, content_type, holding(self.json(), self.room)).into_response();
        let (name, value) = match self.kind {
            Kind::Full | Kind::Unavailable => (header::RETRY_AFTER, "1"),
            Kind::NoToken => (header::WWW_AUTHENTICATE, "Bearer"),
            _ => return response,
        };
        response.headers_mut().insert(name, HeaderValue::from_static(value));
        response
    }
}
