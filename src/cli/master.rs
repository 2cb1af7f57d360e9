//! `fl-master`

use std::time::Duration;

use anyhow::{Context, Result};

use super::frame::Run;
use super::server_args::ServerArgs;
use crate::auditor::Auditor;
use crate::config::Cluster;
use crate::runtime::ServerNode;
use crate::storage::Storage;
use crate::types::SecretKey;

/// Run the master, or one of its auditors, until SIGTERM or SIGINT
#[derive(clap::Args)]
#[command(after_help = "Example:\n  fl-master --config ledger/cluster.toml --name a0")]
pub struct Args {
    /// The auditor's name in cluster.toml, if there are several
    #[arg(long)]
    name: Option<String>,
    #[command(flatten)]
    server: ServerArgs,
}

impl Run for Args {
    fn run(self) -> Result<()> {
        serve(self, |auditor, _, _| Ok(auditor))
    }

    fn is_server(&self) -> bool {
        true
    }
}

/// Runs whatever `wrap` makes of the resumed auditor, its key and Δ.
pub fn serve<C: ServerNode>(
    args: Args,
    wrap: impl Fn(Auditor, &SecretKey, Duration) -> Result<C>,
) -> Result<()> {
    let cluster = Cluster::load(&args.server.files.config)?;
    let host = cluster.auditor(args.name.as_deref())?;
    let _named = tracing::error_span!("auditor", id = %host.name).entered();
    let (key, directory, server) = args.server.open(&cluster, host)?;
    let (data, waker, delta) = (directory.path().to_owned(), server.waker(), cluster.tuning.delta);
    let has_rejoined = directory.has_rejoined();
    let (storage, recovered) = Storage::durable(directory, move || waker.wake())?;
    let mut auditor =
        Auditor::new(cluster.genesis.clone(), key.clone(), cluster.tuning, &recovered)
            .with_context(|| format!("cannot resume from {}", data.display()))?;
    drop(recovered);
    if has_rejoined {
        auditor.note_new_disk();
    }
    if auditor.committee().master.auditor_at(&key.public().link).is_none() {
        tracing::warn!(
            "configuration {} does not list this key in the master: standing by, and signing \
             nothing unless a later one does",
            auditor.committee().number
        );
    }
    server.run(wrap(auditor, &key, delta)?, storage, args.server.pin)
}
