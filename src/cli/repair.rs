//! `fl repair`

use std::path::PathBuf;

use super::print;
use super::verify::progress_bar;
use crate::config::Cluster;
use crate::ledger::audit::Audit;
use crate::ledger::{DataDirectory, Fault, Files};
use crate::proof::LedgerCheck;

/// Mend a damaged data directory, so that the replica can fetch the rest from its peers
///
/// Stop the replica first. The first damaged segment and all later ones are renamed, never deleted.
/// The record of what the replica has signed is kept. An intact directory is left as it is.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  fl repair --config ledger/cluster.toml --name p2\n  \
    fl-replica --config ledger/cluster.toml --name p2")]
pub struct Args {
    /// The ledger's cluster.toml
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// The player, observer or auditor whose directory is damaged
    #[arg(long)]
    name: String,
    /// Its data directory [default: data/NAME beside cluster.toml]
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let cluster = Cluster::load(&args.config)?;
    let name = &cluster.auditor(Some(&args.name)).or_else(|_| cluster.replica(&args.name))?.name;
    let path = args.data.unwrap_or_else(|| cluster.directory.data(name));
    let directory = DataDirectory::open(&path, cluster.genesis.ledger, name)?;
    let bytes = Audit::open(Files::read_only(&path)).and_then(|mut audit| audit.bytes());
    let bar = progress_bar(bytes.map_err(|fault| fault.within(&path))?);
    let mut check = LedgerCheck::new(&cluster.genesis);
    let outcome = directory.repair(&mut |item, bytes| {
        bar.set_position(bytes);
        check.take(item)
    })?;
    drop(bar);

    let Some((damage, repaired)) = outcome else {
        return Ok(print(format_args!("{} is intact: nothing was changed", path.display()))?);
    };
    print(match damage {
        Fault::Damaged { file, offset, flaw } => {
            format!("{file} was damaged at offset {offset}: {flaw}")
        }
        Fault::Missing(file) => format!("{file} was missing"),
        Fault::RepairInterrupted => "an earlier repair was interrupted".to_owned(),
        other => other.to_string(),
    })?;
    for file in &repaired.set_aside {
        print(format_args!("set aside {file}"))?;
    }
    let (length, pending) = (repaired.length, repaired.pending_bodies);
    print(format_args!(
        "kept {length} transactions, {pending} pending batches and what {name} has signed"
    ))?;
    Ok(print(format_args!("now start {name}: it fetches the rest from its peers"))?)
}
