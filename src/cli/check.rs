//! `fl check`

use std::path::{Path, PathBuf};

use humantime::format_duration;

use super::frame::usage;
use super::genesis_args::resilience;
use super::output::print;
use super::table::Table;
use crate::config::{Cluster, Host, undone_by};
use crate::text::safe;

/// Check cluster.toml and local.toml without running anything: the signature, the host names and this host's keys
#[derive(clap::Args)]
#[command(after_help = "Example:\n  fl check --config ledger/cluster.toml")]
pub struct Args {
    /// The cluster.toml to check
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// Do not look up host names
    #[arg(long)]
    offline: bool,
    /// Instead, check that a copy of FILE over cluster.toml would undo none of this host's settings
    #[arg(long, value_name = "FILE")]
    replacement: Option<PathBuf>,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let cluster = Cluster::load(&args.config)?;
    if let Some(path) = &args.replacement {
        return check_replacement(&cluster, path);
    }
    let (first, delta) = (&cluster.genesis, format_duration(cluster.tuning.delta));
    print(format_args!("ledger {}, signed by the authority {}", first.ledger, first.authority))?;
    print(format_args!("first configuration {}", hex::encode(first.hash().0)))?;
    if let Some(local) = &cluster.local {
        let (local, revoked) = (safe(&local.to_string_lossy()), cluster.revoked.count());
        print(format_args!("with {local}, revoked client keys: {revoked}"))?;
    }
    if let Some(pinned) = Some(cluster.trusted.latest()).filter(|it| it.number > 0) {
        let hash = hex::encode(pinned.hash().0);
        print(format_args!("pinned configuration {}, {hash}", pinned.number))?;
    }
    let (n, f, rule, mtu) = (first.n(), first.f, first.rule().name(), cluster.link.mtu);
    let patience = cluster.tuning.patience.map(|it| it.min(cluster.tuning.delta));
    let patience = patience.map_or("off".to_owned(), |it| format_duration(it).to_string());
    print(format_args!(
        "n = {n}, f = {f}, {rule}, delta = {delta}, mtu = {mtu}, patience = {patience}, level = {}",
        first.level
    ))?;
    print(format_args!("as founded, {}\n", resilience(first)))?;
    let mut table = Table::new(["NAME", "ROLE", "ADDRESS", "CLIENTS", "KEY HERE"]);
    let mut faults = Vec::new();
    for host in &cluster.hosts {
        let here = key_here(&cluster, host).unwrap_or_else(|error| {
            faults.push(error.to_string());
            "wrong"
        });
        table.row([&host.name, &host.role, &host.address, &host.clients.len(), &here]);
    }
    print(table)?;
    let unresolved = if args.offline { Vec::new() } else { unresolved(&cluster.hosts) };
    if !faults.is_empty() {
        return Err(usage([faults, unresolved].concat().join("\n")));
    }
    // The resolver may be down, so this is no proof of a mistake in the file.
    anyhow::ensure!(unresolved.is_empty(), "{}", unresolved.join("\n"));
    Ok(())
}

/// Looks all names up at once, so that a dead resolver costs one timeout.
fn unresolved(hosts: &[Host]) -> Vec<String> {
    let failure = |host: &Host| Some(format!("{}: {}", host.name, host.address.resolve().err()?));
    std::thread::scope(|scope| {
        let threads: Vec<_> = hosts.iter().map(|it| scope.spawn(move || failure(it))).collect();
        threads.into_iter().filter_map(|thread| thread.join().ok()?).collect()
    })
}

fn check_replacement(cluster: &Cluster, path: &Path) -> anyhow::Result<()> {
    let next = cluster.load_replacement(path)?;
    let [own, new, local] = [&cluster.path, &next.path, &cluster.directory.local()]
        .map(|path| safe(&path.to_string_lossy()));
    if next.genesis.hash() != cluster.genesis.hash() {
        return Err(usage(format_args!("{new} is another ledger's than {own}")));
    }
    let undone = undone_by(cluster, &next);
    if undone.is_empty() {
        return Ok(print(format_args!("{new} keeps the client keys and settings of {own}"))?);
    }
    Err(usage(format_args!(
        "{new} would change the settings of {own}:\n  {}\nPut what must stay in {local}. If you \
         want every change, copy the file as it is",
        undone.join("\n  ")
    )))
}

fn key_here(cluster: &Cluster, host: &Host) -> Result<&'static str, crate::config::Error> {
    match cluster.host_key(host, None) {
        Ok(_) => Ok("yes"),
        Err(error) if cluster.directory.key(&host.name).exists() => Err(error),
        Err(_) => Ok("no"),
    }
}
