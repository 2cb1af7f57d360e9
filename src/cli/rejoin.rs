//! `fl rejoin`

use std::path::{Path, PathBuf};

use anyhow::Context;

use super::data_args::DataArgs;
use super::frame::usage;
use super::last_disk;
use super::output::{note, print};
use super::restore::Origin;
use crate::config::{Cluster, Role};
use crate::storage::{DataDirectory, Fault};
use crate::types::LedgerId;

/// Make a new data directory after a lost disk
///
/// Start the replica as usual afterwards: it fetches the ledger from its peers, and asks the master
/// to list its new disk. What is left of the old directory is moved aside, never deleted.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  fl rejoin --config ledger/cluster.toml --name p2\n  \
    fl-replica --config ledger/cluster.toml --name p2")]
pub struct Args {
    #[command(flatten)]
    files: DataArgs,
    /// The player, observer or auditor that lost its disk
    #[arg(long)]
    name: String,
    /// Replace a directory that can still be read: one restored from a backup, or one that halted
    #[arg(long)]
    force: bool,
    /// Begin with the ledger in a backup, an archive or a data directory, of any player or observer
    #[arg(long, value_name = "COPY")]
    from: Option<PathBuf>,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let cluster = Cluster::load(&args.files.config)?;
    let host = cluster.host(&args.name)?;
    let (ledger, name) = (cluster.genesis.ledger, &host.name);
    let path = args.files.data_path(&cluster, host);
    if args.from.is_some() && host.role == Role::Auditor {
        return Err(usage(format_args!(
            "{name} is an auditor, and holds no ledger: leave --from out"
        )));
    }
    let origin = args.from.as_ref().map(|from| Origin::open(from, &path, &cluster.genesis));
    let origin = origin.transpose()?;
    let made = if DataDirectory::is_occupied(&path) {
        check_replaceable(&path, ledger, &args)?;
        if args.force {
            last_disk::warn(&cluster, host, &path);
        }
        let old = DataDirectory::set_aside(&path)?;
        note(format_args!("moved the old directory to {}", old.display()));
        DataDirectory::create_after(&old, &path, ledger, name)
    } else {
        cluster.directory.prepare_data(&path)?;
        DataDirectory::create(&path, Some(ledger), name)
    };
    let directory = made?;
    if let Some(origin) = origin {
        let length = origin.restore(&directory, &cluster.genesis, name)?;
        note(format_args!("verified and restored the ledger up to position {length}"));
    }
    let incarnation = directory.incarnation();
    if host.role == Role::Auditor {
        let cure = "run this again with --force";
        directory
            .mark_rejoined()
            .with_context(|| format!("cannot mark {}: {cure}", path.display()))?;
        note(format_args!(
            "note: {name} has forgotten what it signed, and counts as byzantine in a \
             reconfiguration that was under way"
        ));
    }
    let (path, incarnation) = (path.display(), incarnation.0);
    Ok(print(format_args!("made {path} with incarnation {incarnation:016x}: now start {name}"))?)
}

fn check_replaceable(path: &Path, ledger: LedgerId, args: &Args) -> anyhow::Result<()> {
    let opened = DataDirectory::open(path, ledger, &args.name);
    let doubt = match opened.and_then(|directory| directory.store().map(drop)) {
        Ok(()) => {
            "shows no damage, but its files cannot tell whether it is current. If it was ever \
             restored from a backup or a snapshot, starting from it could get its owner expelled"
        }
        // A path that was typed by hand may be anything at all.
        Err(error) if matches!(error.fault, Fault::Wiped) && args.files.data.is_some() => {
            "holds files, but is no data directory"
        }
        Err(error) => match error.fault {
            Fault::Wiped | Fault::Irreplaceable(_) => return Ok(()),
            Fault::Damaged { .. } | Fault::Missing(_) | Fault::RepairInterrupted => {
                "is damaged. Unless it comes from a backup, `fl repair` may mend it and keep what \
                 was signed"
            }
            Fault::Halted(reason) => &format!("was halted ({reason}), so nothing starts from it"),
            Fault::Io { .. } if error.fault.is_damage() => return Ok(()),
            _ => return Err(error.into()),
        },
    };
    if args.force {
        return Ok(());
    }
    Err(usage(format_args!(
        "{} {doubt}: add --force to set it aside and make a new one",
        path.display()
    )))
}
