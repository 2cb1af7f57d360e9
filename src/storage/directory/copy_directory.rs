//! A backup or an archive on a real file system.

use std::fs::File;
use std::path::{Path, PathBuf};

use super::data_directory::{LOCK, lock};
use super::real_disk::RealDisk;
use crate::durable;
use crate::storage::error::{Error, Fault};
use crate::storage::format::files::DRAFT;
use crate::storage::format::{DiskIdentity, identity};
use crate::storage::store::copy::{self, LedgerCopy};

/// The directory of a copy, locked for as long as this lives.
pub struct CopyDirectory {
    pub path: PathBuf,
    pub copy: LedgerCopy<RealDisk>,
    _lock: File,
}

impl CopyDirectory {
    /// Opens the copy of the directory that has the identity `original`, or makes an empty one where
    /// there is no directory or an empty one.
    pub fn open(path: &Path, original: &DiskIdentity) -> Result<CopyDirectory, Error> {
        let open = || {
            durable::create_directory(path, 0o700).map_err(Fault::io("create", "the directory"))?;
            let entries = durable::entries(path).map_err(Fault::io("list", "the directory"))?;
            // An interrupted first attempt leaves no more than these.
            let is_own = |it: &PathBuf| [LOCK, DRAFT, copy::FILE].iter().any(|of| it.ends_with(of));
            if !entries.iter().all(is_own) && !path.join(copy::FILE).exists() {
                return Err(match path.join(identity::FILE).exists() {
                    true => Fault::NotItsCopy("is a data directory itself"),
                    false => Fault::Occupied,
                });
            }
            let disk = RealDisk::writable(path);
            let _lock = lock(&disk)?;
            let copy = LedgerCopy::open(disk, original)?;
            Ok(CopyDirectory { path: path.to_owned(), copy, _lock })
        };
        open().map_err(|fault| fault.within(path))
    }
}
