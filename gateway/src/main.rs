//! `fl-gateway`: the ledger over HTTP, for one institution's applications.
//!
//! `http` serves the routes, on one thread. `ledger` is what they call, and is built on the public client
//! library alone. Every queue and buffer has a bound, and a request that finds one full is refused.

mod args;
mod held;
mod http;
mod ledger;
mod metrics;
mod problem;

use std::io::Write;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::Parser;
use fairledger::client::{self, ErrorKind};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;

use args::{Args, Mistake};
use http::{Access, Gateway};
use ledger::{KeyStore, Replica};

/// The C library's allocator takes a fifth of the time of a small request.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    let args = Args::parse();
    args.start_logging();
    let Err(error) = run(&args) else { return ExitCode::SUCCESS };
    // The status tells of the failure even if nobody reads this.
    let _ = writeln!(std::io::stderr(), "fl-gateway: {}", printable(&format!("{error:#}")));
    let is_mistake = error.chain().any(|cause| {
        let kind = cause.downcast_ref().map(client::Error::kind);
        cause.is::<Mistake>() || kind == Some(ErrorKind::Configuration)
    });
    ExitCode::from(if is_mistake { 2 } else { 1 })
}

/// A message may quote a path or a name, which must not act on the terminal.
fn printable(message: &str) -> String {
    let escaped = |it: char| match it.is_control() && it != '\n' {
        true => it.escape_default().to_string(),
        false => it.to_string(),
    };
    message.chars().map(escaped).collect()
}

fn run(args: &Args) -> Result<()> {
    args.check_exposure()?;
    let access = Access::load(args)?;
    let replica = Replica::new(args);
    let reader = replica.open_for_reading()?;
    // Each connection takes a descriptor. If the limit stays low, `accept` fails and is tried again.
    let limit = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });

    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(async {
        let listener = TcpListener::bind(args.listen).await;
        let listener = listener.with_context(|| format!("cannot listen on {}", args.listen))?;
        let store = KeyStore::open(&args.state(), &reader.ledger(), &args.player, args.keep_keys)?;
        let (stop, stopping) = watch::channel(false);
        let (gateway, mut keyed) = Gateway::start(access, replica, reader, store, stopping)?;
        let signals = signals(args, &gateway)?;
        tracing::info!("listening on {}://{}", args.scheme(), listener.local_addr()?);
        let server = tokio::spawn(http::serve(listener, Arc::clone(&gateway)));
        tokio::select! {
            failure = keyed.failure() => return Err(failure),
            () = signals => {}
        }
        stop.send_replace(true);
        server.await?;
        keyed.stop().await
    });
    // A read or a claim may still be waiting for a replica that is down.
    runtime.shutdown_timeout(Duration::ZERO);
    outcome
}

/// Reads the tokens and the certificate again on SIGHUP, and ends on SIGTERM or SIGINT.
fn signals(args: &Args, gateway: &Gateway) -> Result<impl Future<Output = ()>> {
    let kinds = [SignalKind::hangup(), SignalKind::terminate(), SignalKind::interrupt()];
    let [hang_up, terminate, interrupt] = kinds.map(signal);
    let (mut hang_up, mut terminate, mut interrupt) = (hang_up?, terminate?, interrupt?);
    Ok(async move {
        loop {
            tokio::select! {
                _ = terminate.recv() => return,
                _ = interrupt.recv() => return,
                _ = hang_up.recv() => match Access::load(args) {
                    Ok(access) => {
                        gateway.access.send_replace(access);
                        tracing::info!("reloaded the tokens and the certificate");
                    }
                    Err(error) => tracing::error!("kept the old tokens and certificate: {error}"),
                },
            }
        }
    })
}
