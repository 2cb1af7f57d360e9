//! A data directory: made once, then held by one process at a time.

use std::fs::{self, File, Metadata, TryLockError};
use std::path::{Path, PathBuf};

use super::real_disk::RealDisk;
use super::{aside, halt};
use crate::durable;
use crate::storage::error::{Error, Fault};
use crate::storage::format::{DiskIdentity, RecordFiles, Violation, identity};
use crate::storage::store::copy;
use crate::storage::store::on_disk::Store;
use crate::storage::store::repair::{Repaired, repair};
use crate::storage::store::scrub::Visitor;
use crate::types::store::Recovered;
use crate::types::{Incarnation, LedgerId, check_name, random};

const REJOINED: &str = "rejoined";

pub const LOCK: &str = "lock";

/// A replica's or an auditor's directory, locked for as long as this lives. To hold one shows that
/// the directory is this node's, of this ledger, and not halted.
#[derive(Debug)]
pub struct DataDirectory {
    path: PathBuf,
    identity: DiskIdentity,
    _lock: File,
}

impl DataDirectory {
    /// Makes a directory with a random incarnation, where there is none or an empty one.
    /// Without a `ledger`, it joins the one that it is first opened for.
    pub fn create(
        path: &Path,
        ledger: Option<LedgerId>,
        owner: &str,
    ) -> Result<DataDirectory, Error> {
        DataDirectory::create_like(None, path, ledger, owner)
    }

    /// Like `create`, with the owner and mode of the files that were set aside in `old`.
    pub fn create_after(
        old: &Path,
        path: &Path,
        ledger: LedgerId,
        owner: &str,
    ) -> Result<DataDirectory, Error> {
        let model = fs::metadata(old.join(identity::FILE)).ok().filter(Metadata::is_file);
        DataDirectory::create_like(model, path, Some(ledger), owner)
    }

    /// Its files get the owner and mode of `model`.
    fn create_like(
        model: Option<Metadata>,
        path: &Path,
        ledger: Option<LedgerId>,
        owner: &str,
    ) -> Result<DataDirectory, Error> {
        let mut disk = RealDisk::writable(path);
        disk.model = model;
        let create = || {
            check_name(owner).map_err(|rule| Violation(rule.0))?;
            make_empty(path)?;
            let lock = lock(&disk)?;
            let (incarnation, salt) = (random_incarnation()?, u32::from_le_bytes(random_bytes()?));
            let identity = DiskIdentity { ledger, owner: owner.to_owned(), incarnation, salt };
            Store::create(disk, &identity)?;
            Ok(DataDirectory { path: path.to_owned(), identity, _lock: lock })
        };
        create().map_err(|fault: Fault| fault.within(path))
    }

    /// Refuses a directory that is wiped, halted, in use, another's or of a newer version.
    pub fn open(path: &Path, ledger: LedgerId, owner: &str) -> Result<DataDirectory, Error> {
        let found = DataDirectory::inspect(path)?;
        let open = || {
            found.check_ledger(ledger)?;
            if path.join(copy::FILE).exists() {
                return Err(Fault::Copy);
            }
            if found.owner != owner {
                return Err(Fault::OtherOwner { found: found.owner, expected: owner.to_owned() });
            }
            let lock = lock(&RealDisk::writable(path))?;
            halt::check(path)?;
            // The last holder of the lock may have changed the identity since.
            let mut files = RecordFiles::new(RealDisk::writable(path));
            let mut identity = DiskIdentity::load(&mut files)?;
            identity.check_ledger(ledger)?;
            if identity.ledger.replace(ledger).is_none() {
                identity.save(&mut files)?;
            }
            Ok(DataDirectory { path: path.to_owned(), identity, _lock: lock })
        };
        open().map_err(|fault| fault.within(path))
    }

    /// Says whose a directory is, even while it is in use.
    pub fn inspect(path: &Path) -> Result<DiskIdentity, Error> {
        let mut files = RecordFiles::new(RealDisk::read_only(path));
        DiskIdentity::load(&mut files).map_err(|fault| fault.within(path))
    }

    /// Whether `path` holds anything but `lost+found` and what was set aside before.
    pub fn is_occupied(path: &Path) -> bool {
        aside::occupants(path).is_ok_and(|names| !names.is_empty())
    }

    /// Moves what `path` holds to a new directory, whose path it returns, and leaves `path` empty
    /// with its owner and mode. That directory is `NAME.lost-N` beside it, or `lost-N` inside one
    /// that cannot be renamed, such as a mount point.
    pub fn set_aside(path: &Path) -> Result<PathBuf, Error> {
        let moved = path.canonicalize().and_then(|path| aside::move_aside(&path));
        moved.map_err(|error| Fault::io("set aside", "what it holds")(error).within(path))
    }

    /// Records that this directory replaces a lost one, whose signatures it does not remember.
    pub fn mark_rejoined(&self) -> std::io::Result<()> {
        crate::durable::write_new(&self.path().join(REJOINED), &[], 0o600)
    }

    pub fn has_rejoined(&self) -> bool {
        self.path().join(REJOINED).symlink_metadata().is_ok()
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn incarnation(&self) -> Incarnation {
        self.identity.incarnation
    }

    /// Recovers the directory's store. Keep `self` for as long as the store, since it is the lock.
    pub fn store(&self) -> Result<(Store<RealDisk>, Recovered), Error> {
        Store::open(RealDisk::writable(&self.path)).map_err(|fault| fault.within(&self.path))
    }

    /// Returns the damage that was found and what was done about it, if there was any.
    pub fn repair(&self, visit: Visitor) -> Result<Option<(Fault, Repaired)>, Error> {
        repair(RealDisk::writable(&self.path), visit).map_err(|fault| fault.within(&self.path))
    }

    /// Whether the directory at the path is now that of another disk or owner.
    pub fn is_superseded(&self) -> bool {
        DataDirectory::inspect(&self.path).is_ok_and(|found| found.salt != self.identity.salt)
    }

    /// Leaves another incarnation for the next start, because this run will keep nothing.
    pub fn spend_incarnation(&self) -> Result<(), Fault> {
        let identity = DiskIdentity { incarnation: random_incarnation()?, ..self.identity.clone() };
        identity.save(&mut RecordFiles::new(RealDisk::writable(&self.path)))
    }
}

fn random_bytes<const N: usize>() -> Result<[u8; N], Fault> {
    random().map_err(Fault::io("choose", "an incarnation"))
}

/// Has 63 bits, since configuration files hold it and TOML's integers are signed.
fn random_incarnation() -> Result<Incarnation, Fault> {
    Ok(Incarnation(u64::from_le_bytes(random_bytes()?) >> 1))
}

fn make_empty(path: &Path) -> Result<(), Fault> {
    durable::create_directory(path, 0o700).map_err(Fault::io("create", "the directory"))?;
    if !aside::occupants(path).map_err(Fault::io("list", "the directory"))?.is_empty() {
        return Err(Fault::Occupied);
    }
    // Whoever made the directory a moment ago may not have synced it.
    durable::sync_directory(&path.join("..")).map_err(Fault::io("fsync", "the parent directory"))
}

pub(super) fn lock(disk: &RealDisk) -> Result<File, Fault> {
    let file = disk.create_or_append(LOCK).map_err(Fault::io("open", LOCK))?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => Err(Fault::InUse),
        Err(TryLockError::Error(error)) => Err(Fault::io("take", LOCK)(error)),
    }
}
