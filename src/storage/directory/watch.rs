//! Notices that a data directory was deleted, moved or replaced under its process.
//!
//! Writes to an open file succeed whatever has become of its name, so a sync alone does not show
//! that a restart would find them.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirEntryExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::data_directory::{DataDirectory, LOCK};
use super::halt;
use super::real_disk::RealDisk;
use crate::storage::error::Fault;
use crate::storage::format::hard_state::{SLOTS, WATERMARK};
use crate::storage::format::segment::{self, Place};
use crate::storage::format::{DiskIdentity, RecordFiles, Watermark, identity};

/// How often `review` is due.
pub const PERIOD: Duration = Duration::from_secs(1);
pub const DIRECTORY: &str = "the directory";
const FIXED_FILES: [&str; 5] = [identity::FILE, LOCK, WATERMARK, SLOTS[0], SLOTS[1]];

/// Remembers which file each name led to. While `check` passes, a restart would open the files that
/// this process writes.
pub struct DirectoryWatch {
    pub identity: DiskIdentity,
    directory: OpenFile,
    fixed: Vec<OpenFile>,
    last_segment: Option<(u32, OpenFile)>,
    /// The inode of every segment, which a listing gives without a call for each.
    segments: BTreeMap<OsString, u64>,
    /// Earlier segments have been pruned.
    first_kept: u32,
    /// When the directory had last changed, as of the last listing.
    listed: (i64, i64),
    /// Two changes can have the same time, so a listing is repeated once at the next review.
    is_listing_due: bool,
}

/// Kept open, so that no other file can get its inode's number.
struct OpenFile {
    name: String,
    path: PathBuf,
    inode: (u64, u64),
    _file: File,
}

impl OpenFile {
    fn open(name: &str, path: PathBuf) -> Result<OpenFile, Fault> {
        let opened = File::open(&path).and_then(|file| Ok((inode(&file.metadata()?), file)));
        let (inode, _file) = opened.map_err(not_found(name))?;
        Ok(OpenFile { name: name.to_owned(), path, inode, _file })
    }

    fn check(&self) -> Result<Metadata, Fault> {
        let found = fs::metadata(&self.path).map_err(not_found(&self.name))?;
        if inode(&found) == self.inode { Ok(found) } else { Err(replaced(&self.name)) }
    }
}

fn inode(file: &Metadata) -> (u64, u64) {
    (file.dev(), file.ino())
}

fn not_found(name: &str) -> impl FnOnce(io::Error) -> Fault {
    move |error| match error.kind() {
        ErrorKind::NotFound | ErrorKind::NotADirectory => gone(name),
        _ => Fault::io("look at", name)(error),
    }
}

fn gone(name: &str) -> Fault {
    Fault::Displaced { what: name.to_owned(), how: "deleted or moved" }
}

pub fn replaced(name: &str) -> Fault {
    Fault::Displaced { what: name.to_owned(), how: "replaced" }
}

pub fn overwritten(name: &str) -> Fault {
    Fault::Displaced { what: name.to_owned(), how: "overwritten" }
}

impl DirectoryWatch {
    pub fn new(directory: &DataDirectory) -> Result<DirectoryWatch, Fault> {
        let path = directory.path();
        let fixed = FIXED_FILES.iter().map(|name| OpenFile::open(name, path.join(name)));
        let mut watch = DirectoryWatch {
            identity: DataDirectory::inspect(path).map_err(|error| error.fault)?,
            directory: OpenFile::open(DIRECTORY, path.to_owned())?,
            fixed: fixed.collect::<Result<_, _>>()?,
            last_segment: None,
            segments: BTreeMap::new(),
            first_kept: 0,
            listed: (0, 0),
            is_listing_due: true,
        };
        watch.list()?;
        Ok(watch)
    }

    /// Checks that the names still lead to our files, and that the ledger ends at `end`.
    /// It takes seven `stat` calls, and a listing if the directory has changed.
    pub fn check(&mut self, end: Option<Place>) -> Result<(), Fault> {
        let found = self.directory.check()?;
        for file in &self.fixed {
            if file.check()?.len() == 0 && file.name != LOCK {
                return Err(overwritten(&file.name));
            }
        }
        if let Some(end) = end {
            let held = match self.last_segment.take() {
                Some((number, held)) if number == end.segment => held,
                _ => {
                    let name = segment::name(end.segment);
                    OpenFile::open(&name, self.path().join(&name))?
                }
            };
            let (_, held) = self.last_segment.insert((end.segment, held));
            if held.check()?.len() != end.offset {
                return Err(overwritten(&held.name));
            }
        }
        let changed = (found.ctime(), found.ctime_nsec());
        if changed != self.listed {
            self.list()?;
            (self.listed, self.is_listing_due) = (changed, true);
        }
        Ok(())
    }

    /// `check`, and what is too slow to do at every sync.
    pub fn review(&mut self, end: Option<Place>) -> Result<(), Fault> {
        let was_due = std::mem::take(&mut self.is_listing_due);
        self.check(end)?;
        if was_due {
            self.list()?;
        }
        Ok(())
    }

    /// If an older copy has taken the directory's place, halts it, since a supervisor would
    /// otherwise start the process from it at once. `synced` is how far the original had come.
    pub fn halt_older_copy(&self, synced: Watermark) -> Result<(), Fault> {
        let mut files = RecordFiles::new(RealDisk::read_only(self.path()));
        let is_copy = DiskIdentity::load(&mut files).is_ok_and(|it| it == self.identity);
        if is_copy && Watermark::load(&mut files).is_ok_and(|it| it.sequence < synced.sequence) {
            halt::mark(self.path(), "an older copy took the directory's place", None)?;
        }
        Ok(())
    }

    /// Stops watching the segments that have been pruned.
    pub fn forget_before(&mut self, first_kept: u32) {
        self.first_kept = first_kept;
    }

    pub fn path(&self) -> &Path {
        &self.directory.path
    }

    fn list(&mut self) -> Result<(), Fault> {
        let entries = match fs::read_dir(self.path()) {
            // A passing lack of descriptors says nothing about the directory.
            Err(error) if matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE)) => {
                self.is_listing_due = true;
                return Ok(());
            }
            entries => entries.map_err(not_found(DIRECTORY))?,
        };
        let mut found = BTreeMap::new();
        for entry in entries {
            let entry = entry.map_err(not_found(DIRECTORY))?;
            if entry.file_name().to_str().and_then(segment::number).is_some() {
                found.insert(entry.file_name(), entry.ino());
            }
        }
        let is_kept =
            |name: &OsString| name.to_str().and_then(segment::number) >= Some(self.first_kept);
        for (name, inode) in self.segments.iter().filter(|(name, _)| is_kept(name)) {
            match found.get(name) {
                Some(now) if now == inode => {}
                Some(_) => return Err(replaced(&name.to_string_lossy())),
                None => return Err(gone(&name.to_string_lossy())),
            }
        }
        self.segments = found;
        Ok(())
    }
}
