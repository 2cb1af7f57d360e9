//! Takes connections, and ends those whose clients are stuck.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::response::IntoResponse;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{sleep, timeout};
use tower_service::Service;

use super::access::LocalAddress;
use super::bodies::Budget;
use super::{Gateway, router};
use crate::problem::Problem;

/// How long a client may take for a handshake, stay idle, take for a request's head, or read nothing.
const PATIENCE: Duration = Duration::from_secs(30);
/// What a connection may buffer, and so the longest head.
const BUFFER_BYTES: usize = 32 << 10;
/// So many connections beyond the limit are told so at a time, each for so long. Others are closed.
const MAX_REFUSALS: usize = 64;
const REFUSAL_TIME: Duration = Duration::from_secs(2);
const ACCEPT_PAUSE: Duration = Duration::from_millis(250);
/// How long the requests in progress get when the gateway stops.
const LAST_ANSWERS: Duration = Duration::from_secs(5);

/// Returns once the gateway is stopping and has given its last answers.
pub async fn serve(listener: TcpListener, gateway: Arc<Gateway>) {
    let (router, refusals) = (router(Arc::clone(&gateway)), Budget::new(MAX_REFUSALS, "refusals"));
    loop {
        let stream = tokio::select! {
            () = gateway.stopped() => break,
            accepted = listener.accept() => accepted,
        };
        let stream = match stream {
            Ok((stream, _)) => stream,
            Err(error) => {
                tracing::warn!("cannot take a connection: {error}");
                sleep(ACCEPT_PAUSE).await;
                continue;
            }
        };
        let (room, routes, limit) = match gateway.connections.take(1) {
            Ok(room) => (room, Ok(router.clone()), Duration::MAX),
            Err(full) => {
                let Ok(room) = refusals.take(1) else { continue };
                (room, Err(full), REFUSAL_TIME)
            }
        };
        let connection = timeout(limit, connect(stream, routes, Arc::clone(&gateway)));
        tokio::spawn(async move {
            if let Ok(Err(error)) = connection.await {
                tracing::debug!("a connection has failed: {error}");
            }
            drop(room);
        });
    }
    drop(listener);
    let _ = timeout(LAST_ANSWERS, gateway.connections.emptied()).await;
}

/// With a problem in place of `routes`, that is the answer to whatever is asked.
async fn connect(
    stream: TcpStream,
    routes: Result<Router, Problem>,
    gateway: Arc<Gateway>,
) -> anyhow::Result<()> {
    let local = LocalAddress(stream.local_addr()?.ip().to_canonical());
    stream.set_nodelay(true)?;
    SockRef::from(&stream).set_tcp_user_timeout(Some(PATIENCE))?;
    let tls = gateway.access.borrow().tls.clone();
    match tls {
        Some(tls) => {
            answer(timeout(PATIENCE, tls.accept(stream)).await??, local, routes, &gateway).await
        }
        None => answer(stream, local, routes, &gateway).await,
    }
}

async fn answer(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    local: LocalAddress,
    routes: Result<Router, Problem>,
    gateway: &Gateway,
) -> anyhow::Result<()> {
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(PATIENCE);
    builder.max_buf_size(BUFFER_BYTES).keep_alive(routes.is_ok());
    let service = service_fn(move |mut request: hyper::Request<_>| {
        request.extensions_mut().insert(local);
        let routes = routes.clone();
        async move {
            match routes {
                Ok(mut router) => router.call(request).await,
                Err(problem) => Ok::<_, Infallible>(problem.into_response()),
            }
        }
    });
    let mut connection = pin!(builder.serve_connection(TokioIo::new(stream), service));
    tokio::select! {
        ended = connection.as_mut() => return Ok(ended?),
        () = gateway.stopped() => connection.as_mut().graceful_shutdown(),
    }
    Ok(connection.await?)
}
