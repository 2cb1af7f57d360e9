//! The routes, and what they share.
//!
//! `server` takes connections, and every request passes `access` before it reaches `writing`, `reading`,
//! `events` or `status`. `bodies` bounds the memory of what comes in and goes out.

mod access;
mod bodies;
mod events;
mod reading;
mod server;
mod status;
mod writing;

use std::sync::Arc;

pub use access::Access;
use axum::Router;
use axum::extract::{MatchedPath, Request, State};
use axum::http::{HeaderValue, header};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodRouter, get, post};
use bodies::Budget;
use fairledger::client::Client;
pub use server::serve;
use tokio::sync::watch;

use crate::ledger::{KeyStore, Keyed, KeyedThread, Reads, Replica, Tail, Unkeyed};
use crate::metrics::Metrics;
use crate::problem::{Kind, Problem};

const MAX_CONNECTIONS: usize = 4096;
const MAX_STREAMS: usize = 256;
/// Below the 16 MiB at which the client library would block the thread that serves every request.
const MAX_WAITING_BYTES: usize = 15 << 20;
/// The bodies that are still arriving. Bulk ones have as much again, so that they shut no others out.
const MAX_UPLOAD_BYTES: usize = 32 << 20;
/// The answers that clients have yet to take.
const MAX_ANSWER_BYTES: usize = 64 << 20;
/// The page loads nothing from another host, and no other page may frame it.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; \
                      img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

pub struct Gateway {
    pub access: watch::Sender<Access>,
    player: String,
    unkeyed: Arc<Unkeyed>,
    keyed: Keyed,
    reads: Reads,
    tail: Tail,
    metrics: Metrics,
    connections: Budget,
    streams: Budget,
    waiting: Budget,
    uploads: Budget,
    bulk_uploads: Budget,
    answers: Budget,
    stopping: watch::Receiver<bool>,
}

type Shared = State<Arc<Gateway>>;

impl Gateway {
    pub fn start(
        access: Access,
        replica: Replica,
        reader: Client,
        store: KeyStore,
        stopping: watch::Receiver<bool>,
    ) -> anyhow::Result<(Arc<Gateway>, KeyedThread)> {
        let ((keyed, thread), reads) = (Keyed::start(replica.clone(), store)?, Reads::new(reader));
        let gateway = Gateway {
            access: watch::Sender::new(access),
            player: replica.player.clone(),
            unkeyed: Unkeyed::new(replica),
            keyed,
            tail: Tail::new(Arc::clone(&reads.client)),
            reads,
            metrics: Metrics::new(),
            connections: Budget::new(MAX_CONNECTIONS, "connections"),
            streams: Budget::new(MAX_STREAMS, "event streams"),
            waiting: Budget::new(MAX_WAITING_BYTES, "bytes of writes that wait for their commit"),
            uploads: Budget::new(MAX_UPLOAD_BYTES, "bytes of bodies that are arriving"),
            bulk_uploads: Budget::new(MAX_UPLOAD_BYTES, "bytes of bulk bodies that are arriving"),
            answers: Budget::new(
                MAX_ANSWER_BYTES,
                "bytes of answers that clients have yet to take",
            ),
            stopping,
        };
        Ok((Arc::new(gateway), thread))
    }

    async fn stopped(&self) {
        // An error means that the sender is gone, which is a stop too.
        let _ = self.stopping.clone().wait_for(|is_stopping| *is_stopping).await;
    }
}

fn router(gateway: Arc<Gateway>) -> Router {
    let problem = |kind, detail| move || async move { Problem::new(kind, detail) };
    Router::new()
        .route("/v1/transactions", get(reading::list).post(writing::single))
        .route("/v1/transactions/{position}", get(reading::one))
        .route("/v1/transactions/{position}/proof", get(reading::proof))
        .route("/v1/bulk", post(writing::bulk))
        .route("/v1/events", get(events::stream))
        .route("/v1/status", get(status::status))
        .route("/healthz", get(status::health))
        .route("/metrics", get(status::metrics))
        .route(
            "/openapi.json",
            asset("application/json", include_str!("../../assets/openapi.json")),
        )
        .route("/", asset("text/html; charset=utf-8", include_str!("../../assets/page.html")))
        .route("/page.js", asset("text/javascript", include_str!("../../assets/page.js")))
        .route("/page.css", asset("text/css", include_str!("../../assets/page.css")))
        .fallback(problem(Kind::NotFound, "there is no such route: /openapi.json lists them"))
        .method_not_allowed_fallback(problem(
            Kind::WrongMethod,
            "the Allow header lists its methods",
        ))
        .layer(from_fn_with_state(Arc::clone(&gateway), admit))
        .with_state(gateway)
}

fn asset(content_type: &'static str, text: &'static str) -> MethodRouter<Arc<Gateway>> {
    get(move || async move { ([(header::CONTENT_TYPE, content_type)], text) })
}

async fn admit(State(gateway): Shared, request: Request, next: Next) -> Response {
    let route = request.extensions().get::<MatchedPath>().cloned();
    let route = route.as_ref().map_or("other", MatchedPath::as_str);
    let verdict = gateway.access.borrow().check(&request, route);
    let mut response = match verdict {
        Ok(()) => next.run(request).await,
        Err(problem) => bodies::refuse(request, problem).await.into_response(),
    };
    gateway.metrics.note_answer(route, response.status().as_u16());
    let headers = response.headers_mut();
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    if route == "/" {
        headers.insert(header::CONTENT_SECURITY_POLICY, HeaderValue::from_static(POLICY));
    }
    response
}
