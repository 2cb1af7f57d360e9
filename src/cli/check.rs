//! `fl check`

use std::path::PathBuf;

use humantime::format_duration;

use super::table::Table;
use super::{print, usage};
use crate::config::{Cluster, Host};

/// Check cluster.toml without running anything: its signature, its host names and this host's keys
#[derive(clap::Args)]
#[command(after_help = "Example:\n  fl check --config ledger/cluster.toml")]
pub struct Args {
    /// The cluster.toml to check
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// Do not look up host names
    #[arg(long)]
    offline: bool,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let cluster = Cluster::load(&args.config)?;
    let (first, delta) = (&cluster.genesis, format_duration(cluster.tuning.delta));
    print(format_args!("ledger {}, signed by the authority {}", first.ledger, first.authority))?;
    print(format_args!("first configuration {}", hex::encode(first.hash().0)))?;
    let (n, f, rule, mtu) = (first.n(), first.f, first.rule().name(), cluster.link.mtu);
    print(format_args!("n = {n}, f = {f}, {rule}, delta = {delta}, mtu = {mtu}\n"))?;
    let mut table = Table::new(["NAME", "ROLE", "ADDRESS", "CLIENTS", "KEY HERE"]);
    let mut faults = Vec::new();
    for host in &cluster.hosts {
        if !args.offline {
            faults.extend(
                host.address.resolve().err().map(|error| format!("{}: {error}", host.name)),
            );
        }
        let here = key_here(&cluster, host).unwrap_or_else(|error| {
            faults.push(error.to_string());
            "wrong"
        });
        table.row([&host.name, &host.role, &host.address, &host.clients.len(), &here]);
    }
    print(table)?;
    if faults.is_empty() { Ok(()) } else { Err(usage(faults.join("\n"))) }
}

fn key_here(cluster: &Cluster, host: &Host) -> Result<&'static str, crate::config::Error> {
    match cluster.host_key(host, None) {
        Ok(_) => Ok("yes"),
        Err(error) if cluster.directory.key(&host.name).exists() => Err(error),
        Err(_) => Ok("no"),
    }
}
