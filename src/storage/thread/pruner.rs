//! How much of its ledger a replica keeps, and the thread that disposes of the rest.
//!
//! Deleting or moving a segment can take long, and a sync must not wait for that.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::time::Duration;

use crossbeam_channel::{Receiver, RecvTimeoutError};

use crate::storage::directory::copy_directory::CopyDirectory;
use crate::storage::directory::data_directory::DataDirectory;
use crate::storage::directory::real_disk::RealDisk;
use crate::storage::error::{Error, Fault};
use crate::storage::format::{DiskIdentity, segment};

const RETRY: Duration = Duration::from_secs(10);

/// A file goes when it passes either limit. The default keeps everything.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Retention {
    pub bytes: Option<u64>,
    /// Since this host last wrote to the file. The ledger itself has no clock.
    pub age: Option<Duration>,
}

impl Retention {
    pub fn is_bounded(self) -> bool {
        self != Retention::default()
    }

    pub fn has_expired(self, file: &Path) -> bool {
        let age = || fs::metadata(file).ok()?.modified().ok()?.elapsed().ok();
        self.age.is_some_and(|limit| age().is_some_and(|age| age > limit))
    }
}

/// Deletes the files that a store has pruned, once the archive has them if there is one.
pub struct Pruner {
    directory: PathBuf,
    archive: Option<CopyDirectory>,
}

impl Pruner {
    /// `first_kept` is the oldest segment that the directory has not pruned.
    pub fn new(directory: &Path, archive: Option<&Path>, first_kept: u32) -> Result<Pruner, Error> {
        let open = |path| {
            let original: DiskIdentity = DataDirectory::inspect(directory)?;
            let archive = CopyDirectory::open(path, &original)?;
            if archive.copy.contents.last_segment() >= Some(first_kept) {
                let why = "has segments that the original has not pruned";
                return Err(Fault::NotItsCopy(why).within(path));
            }
            Ok(archive)
        };
        Ok(Pruner { directory: directory.to_owned(), archive: archive.map(open).transpose()? })
    }

    /// Works until the sender is gone. What it could not dispose of by then stays for the next start.
    pub fn run(mut self, pruned: &Receiver<u32>) {
        let mut waiting = std::collections::VecDeque::new();
        loop {
            match pruned.recv_timeout(RETRY) {
                Ok(number) => waiting.push_back(number),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return,
            }
            while let Some(&number) = waiting.front() {
                if let Err(error) = self.dispose(number) {
                    tracing::error!("pruned files stay in the data directory for now: {error}");
                    break;
                }
                waiting.pop_front();
            }
        }
    }

    fn dispose(&mut self, number: u32) -> Result<(), Error> {
        let name = segment::name(number);
        let file = self.directory.join(&name);
        if fs::symlink_metadata(&file).is_err_and(|error| error.kind() == ErrorKind::NotFound) {
            return Ok(());
        }
        if let Some(CopyDirectory { path, copy, .. }) = &mut self.archive {
            let link = |name: &str| fs::hard_link(&file, path.join(name)).is_ok();
            let added = copy.add_pruned(RealDisk::read_only(&self.directory), number, link);
            added.map_err(|fault| fault.within(path))?;
        }
        fs::remove_file(file).map_err(|it| Fault::io("remove", &name)(it).within(&self.directory))
    }
}
