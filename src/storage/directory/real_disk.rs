//! A `Disk` of real files.

use std::collections::VecDeque;
use std::fs::{self, File, Metadata, OpenOptions};
use std::io::{self, IoSlice, Read, Seek, SeekFrom, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use crate::durable;
use crate::storage::disk::Disk;
use crate::storage::format::identity;

const MAX_OPEN_FILES: usize = 16;
/// A longer read grows its buffer as the bytes turn up.
const MAX_RESERVED_BYTES: usize = 8 << 20;
/// A write of this size starts on its way to the device before its sync is asked for.
const EARLY_WRITEBACK_BYTES: usize = 256 << 10;
/// How many such writes stay cached for readers. Later ones reuse the memory of earlier ones.
const CACHED_LARGE_WRITES: usize = 32;
/// As the end of a range to evict.
const WHOLE_FILE: u64 = 0;
/// What a write fails with if another program has shortened the file.
pub const CUT_SHORT: io::ErrorKind = io::ErrorKind::UnexpectedEof;

/// The files of one directory, of which it keeps a bounded number open. Every file that it makes
/// gets the owner and mode of the others, so a command under `sudo` cannot lock the node out.
pub struct RealDisk {
    directory: PathBuf,
    writable: bool,
    /// Whose owner and mode new files get, while the directory has no `identity` to go by.
    pub(super) model: Option<Metadata>,
    /// The most recently used comes first.
    open: VecDeque<(String, File)>,
    /// The file and the end of each large write that is still cached, the oldest first.
    cached: VecDeque<(String, u64)>,
}

impl RealDisk {
    pub fn writable(directory: &Path) -> RealDisk {
        RealDisk { writable: true, ..RealDisk::read_only(directory) }
    }

    pub fn read_only(directory: &Path) -> RealDisk {
        let (open, cached) = Default::default();
        RealDisk { directory: directory.to_owned(), writable: false, model: None, open, cached }
    }

    /// Makes a file with the owner and mode of the others, whoever runs this process.
    pub fn create_new(&self, name: impl AsRef<Path>) -> io::Result<File> {
        let file = File::create_new(self.directory.join(name))?;
        let maker = file.metadata()?.uid();
        let identity = self.directory.join(identity::FILE).symlink_metadata();
        match self.model.clone().or(identity.ok().filter(Metadata::is_file)) {
            Some(model) => durable::copy_owner_and_mode(&file, &model)?,
            None => durable::hand_over(&file, &fs::metadata(&self.directory)?)?,
        }
        // `sync` leaves the owner out, and a crash must not give the file back to root.
        if file.metadata()?.uid() != maker {
            file.sync_all()?;
        }
        Ok(file)
    }

    pub fn create_or_append(&self, name: &str) -> io::Result<File> {
        self.create_new(name).or_else(|error| match error.kind() {
            io::ErrorKind::AlreadyExists => {
                File::options().append(true).open(self.directory.join(name))
            }
            _ => Err(error),
        })
    }

    fn file(&mut self, name: &str) -> io::Result<&File> {
        let entry = match self.forget(name) {
            Some(entry) => entry,
            None => {
                let path = self.directory.join(name);
                (name.to_owned(), OpenOptions::new().read(true).write(self.writable).open(path)?)
            }
        };
        self.open.truncate(MAX_OPEN_FILES - 1);
        self.open.push_front(entry);
        Ok(&self.open[0].1)
    }

    fn forget(&mut self, name: &str) -> Option<(String, File)> {
        let index = self.open.iter().position(|(open, _)| open == name)?;
        self.open.remove(index)
    }

    /// Under load, a cache that only grew would crowd out all else, and fresh memory is slow.
    fn trim_cache(&mut self) {
        while self.cached.len() > CACHED_LARGE_WRITES
            && let Some((name, end)) = self.cached.pop_front()
        {
            // One that was renamed meanwhile just stays cached.
            if let Ok(file) = self.file(&name) {
                page_cache::evict(file, end);
            }
        }
    }
}

impl Disk for RealDisk {
    fn list(&mut self) -> io::Result<Vec<String>> {
        let entries = fs::read_dir(&self.directory)?;
        entries.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())).collect()
    }

    fn length(&mut self, file: &str) -> io::Result<u64> {
        Ok(self.file(file)?.metadata()?.len())
    }

    fn read(&mut self, file: &str, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        let mut file = self.file(file)?;
        let mut bytes = Vec::with_capacity(length.min(MAX_RESERVED_BYTES));
        file.seek(SeekFrom::Start(offset))?;
        file.take(length as u64).read_to_end(&mut bytes)?;
        Ok(bytes)
    }

    fn create(&mut self, file: &str) -> io::Result<()> {
        match self.remove(file) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
            _ => self.create_new(file).map(drop),
        }
    }

    fn write(&mut self, name: &str, offset: u64, parts: &[&[u8]]) -> io::Result<()> {
        let mut file = self.file(name)?;
        let filled = parts.iter().filter(|part| !part.is_empty());
        let mut slices: Vec<_> = filled.map(|part| IoSlice::new(part)).collect();
        let mut rest = &mut slices[..];
        // A write past the end would hide with a hole that the file was cut short.
        match file.seek(SeekFrom::End(0))? {
            end if end < offset => return Err(CUT_SHORT.into()),
            end if end > offset => _ = file.seek(SeekFrom::Start(offset))?,
            _ => {}
        }
        while !rest.is_empty() {
            match file.write_vectored(rest) {
                Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
                Ok(written) => IoSlice::advance_slices(&mut rest, written),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        let length = parts.iter().map(|part| part.len()).sum();
        if length >= EARLY_WRITEBACK_BYTES {
            page_cache::start_writeback(file, offset, length);
            self.cached.push_back((name.to_owned(), offset + length as u64));
        }
        Ok(())
    }

    fn truncate(&mut self, file: &str, length: u64) -> io::Result<()> {
        self.file(file)?.set_len(length)
    }

    fn sync(&mut self, file: &str) -> io::Result<()> {
        let file = self.file(file)?;
        // After a failed sync Linux keeps the unwritten pages as clean ones, and a restart would
        // take them for durable.
        file.sync_data().inspect_err(|_| page_cache::evict(file, WHOLE_FILE))?;
        self.trim_cache();
        Ok(())
    }

    fn rename(&mut self, from: &str, to: &str) -> io::Result<()> {
        self.forget(from);
        self.forget(to);
        fs::rename(self.directory.join(from), self.directory.join(to))
    }

    fn remove(&mut self, file: &str) -> io::Result<()> {
        self.forget(file);
        fs::remove_file(self.directory.join(file))
    }

    fn close(&mut self, file: &str) {
        self.forget(file);
        self.cached.retain(|(name, _)| name != file);
    }

    fn sync_names(&mut self) -> io::Result<()> {
        durable::sync_directory(&self.directory)
    }
}

#[cfg(target_os = "linux")]
#[allow(unsafe_code, reason = "the standard library has neither system call")]
mod page_cache {
    use std::fs::File;
    use std::os::fd::AsRawFd;

    /// Only a hint: the sync that follows reports any failure.
    pub fn start_writeback(file: &File, offset: u64, length: usize) {
        // The last page is left out, since the next record goes into it.
        let length = (offset + length as u64) / 4096 * 4096 - offset;
        let flags = libc::SYNC_FILE_RANGE_WRITE;
        // SAFETY: the call takes no pointer, and the descriptor is open while `file` lives.
        unsafe { libc::sync_file_range(file.as_raw_fd(), offset as _, length as _, flags) };
    }

    /// Drops the clean pages before `end`.
    pub fn evict(file: &File, end: u64) {
        // It is only advice, so a failure loses nothing.
        let _ =
            rustix::fs::fadvise(file, 0, std::num::NonZero::new(end), rustix::fs::Advice::DontNeed);
    }
}

#[cfg(not(target_os = "linux"))]
mod page_cache {
    use std::fs::File;

    pub fn start_writeback(_: &File, _offset: u64, _length: usize) {}

    pub fn evict(_: &File, _end: u64) {}
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn writes_that_leave_the_cache_read_back_even_from_a_renamed_file() {
        let root = tempfile::tempdir().unwrap();
        let mut files = RealDisk::writable(root.path());
        let piece = |index: usize| vec![index as u8; EARLY_WRITEBACK_BYTES];
        let offset = |index: usize| (index * EARLY_WRITEBACK_BYTES) as u64;
        let pieces = 0..CACHED_LARGE_WRITES + 4;
        files.create("draft").unwrap();
        files.write("draft", 0, &[&piece(0)]).unwrap();
        files.rename("draft", "log").unwrap();
        for index in pieces.clone().skip(1) {
            files.write("log", offset(index), &[&piece(index)]).unwrap();
        }
        files.sync("log").unwrap();
        assert_eq!(files.cached.len(), CACHED_LARGE_WRITES);
        for index in pieces {
            let read = files.read("log", offset(index), EARLY_WRITEBACK_BYTES).unwrap();
            assert!(read == piece(index), "piece {index}");
        }
    }
}
