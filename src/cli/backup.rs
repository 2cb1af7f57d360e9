//! `fl backup`

use std::path::PathBuf;

use indicatif::BinaryBytes;

use super::data_args::DataArgs;
use super::frame::usage;
use super::output::print;
use crate::config::{Cluster, Role};
use crate::storage::{CopyDirectory, DataDirectory, Fault, RealDisk};

/// Copy a replica's ledger, or bring an earlier copy up to date
///
/// The replica may be running. The copy holds all that it had synced when the command began, and keeps
/// what the replica prunes later. Check it with `fl verify --data`, and start a new disk from it with
/// `fl rejoin --from`. No replica runs on the copy itself.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  fl backup --config ledger/cluster.toml --name p0 --to /backup/p0"
)]
pub struct Args {
    #[command(flatten)]
    files: DataArgs,
    /// The player or observer whose ledger to copy
    #[arg(long)]
    name: String,
    /// A new or empty directory, or an earlier copy of the same data directory
    #[arg(long, value_name = "DIR")]
    to: PathBuf,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let cluster = Cluster::load(&args.files.config)?;
    let host = cluster.host(&args.name)?;
    if host.role == Role::Auditor {
        return Err(usage(format_args!("{} is an auditor, and holds no ledger", host.name)));
    }
    let path = args.files.data_path(&cluster, host);
    let original = DataDirectory::inspect(&path)?;
    original.check_ledger(cluster.genesis.ledger).map_err(|fault| fault.within(&path))?;
    let mut backup = CopyDirectory::open(&args.to, &original)?;
    let added = backup.copy.update(RealDisk::read_only(&path)).map_err(|fault| match fault {
        Fault::NotItsCopy(_) => fault.within(&args.to),
        Fault::Io { action, .. } if action != "read" => fault.within(&args.to),
        _ => fault.within(&path),
    })?;
    let (added, total) = (BinaryBytes(added), BinaryBytes(backup.copy.contents.bytes()));
    Ok(print(format_args!("copied {added} to {}, which holds {total}", args.to.display()))?)
}
