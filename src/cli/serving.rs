//! What `fl-replica` and `fl-master` share.

use std::net::{SocketAddr, ToSocketAddrs};
use std::path::PathBuf;

use anyhow::Result;
use core_affinity::CoreId;

use super::site::Site;
use crate::config::{Cluster, Host};
use crate::format::crypto::SecretKey;
use crate::ledger::DataDirectory;
use crate::runtime::Server;

#[derive(clap::Args)]
pub struct Serving {
    #[command(flatten)]
    pub site: Site,
    /// The private key [default: the listed one in keys/ beside cluster.toml]
    #[arg(long, value_name = "FILE")]
    key: Option<PathBuf>,
    /// Keep the event loop on this CPU core
    #[arg(long, value_name = "CORE", value_parser = core)]
    pub pin: Option<CoreId>,
    /// Serve Prometheus metrics at http://ADDR/metrics, to anyone who can reach it
    #[arg(long, value_name = "ADDR", value_parser = tcp_address)]
    metrics: Option<SocketAddr>,
}

impl Serving {
    /// Reads the key, locks the data directory and takes the ports.
    pub fn open(
        &self,
        cluster: &Cluster,
        host: &Host,
    ) -> Result<(SecretKey, DataDirectory, Server)> {
        let key = cluster.host_key(host, self.key.as_deref())?;
        let data = self.site.data_path(cluster, host);
        let directory = DataDirectory::open(&data, cluster.genesis.ledger, &host.name)?;
        let server = Server::bind(cluster, host, &key, self.metrics)?;
        Ok((key, directory, server))
    }
}

fn core(text: &str) -> Result<CoreId, String> {
    let cores = core_affinity::get_core_ids().unwrap_or_default();
    cores.iter().copied().find(|core| Ok(core.id) == text.parse()).ok_or_else(|| {
        let ids: Vec<_> = cores.iter().map(|core| core.id.to_string()).collect();
        format!("this process may use only the cores {}", ids.join(", "))
    })
}

fn tcp_address(text: &str) -> Result<SocketAddr, String> {
    let address = text.to_socket_addrs().ok().and_then(Iterator::min);
    address.ok_or_else(|| "give an address of this host and a port, as 127.0.0.1:9100".to_owned())
}
