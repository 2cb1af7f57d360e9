//! `fl-replica`

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::ValueEnum;

use super::frame::{Run, usage};
use super::server_args::ServerArgs;
use crate::config::{Cluster, parse_retention};
use crate::replica::{Identity, Replica};
use crate::runtime::ServerNode;
use crate::storage::{Retention, Storage};
use crate::types::SecretKey;
use crate::types::store::Recovered;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Durability {
    /// Sync to the data directory before signing or acknowledging
    Fsync,
    /// For experiments: keep only the ledger's tail, in memory; a restart is a lost disk
    Memory,
}

impl Durability {
    pub fn name(self) -> &'static str {
        match self {
            Durability::Fsync => "fsync",
            Durability::Memory => "memory",
        }
    }
}

/// Run a player's or an observer's replica, until SIGTERM or SIGINT
///
/// On SIGTERM a member first gives up its seat, so that the others need not wait for it. It gets the
/// seat back by itself after its next start. SIGINT, or a second SIGTERM, stops it at once.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  fl-replica --config ledger/cluster.toml --name p0")]
pub struct Args {
    /// The player's or observer's name in cluster.toml
    #[arg(long)]
    name: String,
    #[command(flatten)]
    server: ServerArgs,
    /// Where the ledger is kept
    #[arg(long, default_value = "fsync")]
    durability: Durability,
    /// Prune the oldest segments beyond a size, an age or both, as 100GiB, 30d or 30d,100GiB
    /// [default: `retain` in local.toml, or all]
    #[arg(long, value_name = "LIMIT", value_parser = parse_retention)]
    retain: Option<Retention>,
    /// Move pruned segments to this directory, in place of deleting them [default: `archive` in
    /// local.toml]
    #[arg(long, value_name = "DIR")]
    archive: Option<PathBuf>,
}

impl Run for Args {
    fn run(self) -> Result<()> {
        serve(self, |replica, _| Ok(replica))
    }

    fn is_server(&self) -> bool {
        true
    }
}

/// Runs whatever `wrap` makes of the resumed replica and its key.
pub fn serve<C: ServerNode>(
    args: Args,
    wrap: impl Fn(Replica, &SecretKey) -> Result<C>,
) -> Result<()> {
    let cluster = Cluster::load(&args.server.files.config)?;
    let host = cluster.replica(&args.name)?;
    let _named = tracing::error_span!("replica", id = %host.name).entered();
    let retention = args.retain.unwrap_or(host.retention);
    let archive = args.archive.as_deref().or(host.archive.as_deref());
    if args.durability == Durability::Memory && (args.retain.is_some() || args.archive.is_some()) {
        return Err(usage(
            "--durability memory stores no ledger, so there is none to retain or archive",
        ));
    }
    if args.archive.is_some() && !retention.is_bounded() {
        return Err(usage("--archive takes what is pruned, so it needs a limit: add --retain"));
    }
    let (key, directory, server) = args.server.open(&cluster, host)?;
    let identity = Identity { name: host.name.clone(), key, incarnation: directory.incarnation() };
    let data = directory.path().to_owned();
    let resume = |recovered| {
        let mut replica =
            Replica::new(cluster.genesis.clone(), identity.clone(), cluster.tuning, recovered)
                .with_context(|| format!("cannot resume from {}", data.display()))?;
        if retention.is_bounded() {
            replica.note_bounded();
        }
        if replica.halt().is_none() {
            warn_if_unlisted(&replica, &identity);
        }
        wrap(replica, &identity.key)
    };
    let (replica, storage) = match args.durability {
        // Storage comes last, since it spends the incarnation: a refused start must not.
        Durability::Memory => (resume(Recovered::default())?, Storage::in_memory(directory)?),
        Durability::Fsync => {
            let waker = server.waker();
            let (storage, recovered) =
                Storage::retaining(directory, retention, archive, move || waker.wake())?;
            (resume(recovered)?, storage)
        }
    };
    server.run(replica, storage, args.server.pin)
}

fn warn_if_unlisted(replica: &Replica, identity: &Identity) {
    let committee = replica.committee();
    let Some(listed) = committee.players.iter().find(|it| it.name == identity.name) else { return };
    let number = committee.number;
    if listed.key != identity.key.public() {
        tracing::warn!(
            "configuration {number} lists another key for this player: following as an observer \
             until an order of `fl admin` changes it"
        );
    } else if listed.incarnation != identity.incarnation {
        tracing::warn!(
            "configuration {number} lists another disk for this player: signing nothing but a \
             request to rejoin, until the master grants it"
        );
    }
}
