//! What can go wrong with a data directory, each with its cure.

use std::io;
use std::path::{Path, PathBuf};

use super::format::record::{Flaw, Violation};
use crate::types::{LaterLevel, LedgerId};

const REPAIR: &str = "stop the replica and run `fl repair`, after which it fetches the rest from \
    its peers";

/// A fault, with the data directory that it is in.
#[derive(Debug, thiserror::Error)]
#[error("data directory {}: {fault}", directory.display())]
pub struct Error {
    pub directory: PathBuf,
    pub fault: Fault,
}

/// Why storage cannot go on. It is always about this node, and never about a peer.
#[derive(Debug, thiserror::Error)]
pub enum Fault {
    #[error("cannot {action} {file}: {error}{}", cure(error))]
    Io { action: &'static str, file: String, error: io::Error },
    #[error("{file} is damaged at offset {offset}: {flaw}; {REPAIR}")]
    Damaged { file: String, offset: u64, flaw: Flaw },
    #[error("{0} is missing; {REPAIR}")]
    Missing(String),
    /// No checksum covers a version, so in any file but `identity` this counts as damage.
    #[error("{file} has format version {version}, which needs a later release; upgrade FairLedger")]
    Newer { file: String, version: u32 },
    #[error("{file} is intact, but its {level}; upgrade FairLedger")]
    Later { file: String, level: LaterLevel },
    #[error(
        "it is missing or wiped (there is no `identity` file); check the path, or run `fl rejoin` \
         if the disk was lost"
    )]
    Wiped,
    #[error("{0} is damaged or missing, and no peer has a copy; run `fl rejoin` to start afresh")]
    Irreplaceable(&'static str),
    #[error(
        "its last run halted ({0}), so nothing starts from it again; `fl rejoin --force` sets it \
         aside and makes a new one"
    )]
    Halted(String),
    #[error(
        "{what} was {how} while this process ran. Put the original back and start again. If it is \
         gone, run `fl repair` for one file, `fl rejoin` for the whole directory, or \
         `fl rejoin --force` if a backup took its place"
    )]
    Displaced { what: String, how: &'static str },
    #[error("a repair was interrupted; run `fl repair` again")]
    RepairInterrupted,
    #[error("it is in use by another process; stop that one first")]
    InUse,
    #[error("it is not empty, and is never overwritten; move it away or choose another path")]
    Occupied,
    #[error("it belongs to {found}, not to {expected}; check the name and the path")]
    OtherOwner { found: String, expected: String },
    #[error("it belongs to another ledger ({found}, not {expected}); check the path")]
    OtherLedger { found: LedgerId, expected: LedgerId },
    #[error(
        "it holds a durable ledger, which `--durability memory` would forget; use \
         `--durability fsync`"
    )]
    Durable,
    #[error(
        "it is a backup or an archive, which nothing starts from or writes to; make a data \
         directory of it with `fl rejoin --from`"
    )]
    Copy,
    #[error("it cannot take this copy, since it {0}; choose a new directory")]
    NotItsCopy(&'static str),
    #[error("storage was asked for something impossible, which is a bug: {0}")]
    Misuse(#[from] Violation),
}

fn cure(error: &io::Error) -> &'static str {
    use io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
    match error.kind() {
        StorageFull | QuotaExceeded | FileTooLarge => {
            "; the disk is full: make room and start again, nothing acknowledged is lost"
        }
        _ => "",
    }
}

impl Fault {
    pub fn io(action: &'static str, file: &str) -> impl FnOnce(io::Error) -> Fault {
        move |error| match error.kind() {
            io::ErrorKind::NotFound if action == "read" => Fault::Missing(file.to_owned()),
            _ => Fault::Io { action, file: file.to_owned(), error },
        }
    }

    /// Whether a file's contents are at fault, and not the access to it.
    pub fn is_damage(&self) -> bool {
        match self {
            Fault::Damaged { .. } | Fault::Missing(_) | Fault::Newer { .. } => true,
            Fault::Io { action, error, .. } => {
                *action == "read" && error.raw_os_error() == Some(libc::EIO)
            }
            _ => false,
        }
    }

    pub fn within(self, directory: &Path) -> Error {
        Error { directory: directory.to_owned(), fault: self }
    }
}

/// Turns damage into `None`, and passes every other fault on.
pub fn if_intact<T>(result: Result<T, Fault>) -> Result<Option<T>, Fault> {
    match result {
        Err(fault) if fault.is_damage() => Ok(None),
        other => other.map(Some),
    }
}
