//! The little that a store needs of a file system.

use std::io;

/// One flat directory of files.
///
/// A crash may lose or tear any `write` or `truncate` since that file's last `sync`, and undo any
/// `create`, `rename` or `remove` since the last `sync_names`. It harms no other bytes.
pub trait Disk {
    /// Every file's name, in any order.
    fn list(&mut self) -> io::Result<Vec<String>>;
    fn length(&mut self, file: &str) -> io::Result<u64>;
    /// Returns fewer than `length` bytes only where the file ends.
    fn read(&mut self, file: &str, offset: u64, length: usize) -> io::Result<Vec<u8>>;
    /// Makes an empty file, in place of any of that name.
    fn create(&mut self, file: &str) -> io::Result<()>;
    /// Writes `parts` back to back. `offset` is never past the file's end.
    fn write(&mut self, file: &str, offset: u64, parts: &[&[u8]]) -> io::Result<()>;
    /// Shortens a file.
    fn truncate(&mut self, file: &str, length: u64) -> io::Result<()>;
    fn sync(&mut self, file: &str) -> io::Result<()>;
    /// Replaces `to`, if it exists, in one step.
    fn rename(&mut self, from: &str, to: &str) -> io::Result<()>;
    fn remove(&mut self, file: &str) -> io::Result<()>;
    fn sync_names(&mut self) -> io::Result<()>;
    /// Lets go of a file that somebody else will remove, so that its room is freed.
    fn close(&mut self, _file: &str) {}
}
