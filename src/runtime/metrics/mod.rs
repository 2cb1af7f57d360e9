//! `--metrics`: the loop copies its counters when asked, and another thread does the rest.

mod families;
mod http;
mod page;

use std::collections::BTreeMap;
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;

use anyhow::{Result, anyhow};

use super::socket::SocketStatistics;
use crate::format::configuration::Committee;
use crate::protocol::Counters;
use crate::wire::client::Overview;
use crate::{ledger, link};

/// One process at one moment.
pub struct Snapshot {
    pub committee: Committee,
    pub overview: Overview,
    /// An auditor has none.
    pub counters: Option<Counters>,
    pub storage: ledger::Statistics,
    pub socket: SocketStatistics,
    pub endpoint: link::Statistics,
    pub links: BTreeMap<String, link::LinkStatistics>,
}

pub fn serve(
    address: SocketAddr,
    snapshot: impl Fn() -> Option<Snapshot> + Send + Sync + 'static,
) -> Result<()> {
    let listener = TcpListener::bind(address).map_err(|error| {
        anyhow!("cannot serve metrics on TCP {address}: {error}; give --metrics another address")
    })?;
    tracing::info!("serving metrics on http://{}/metrics", listener.local_addr()?);
    Ok(http::serve(listener, Arc::new(move || snapshot().as_ref().map(families::render)))?)
}
