//! A proof that is being saved. It takes its name only when it is whole.

use std::fs::{File, Permissions};
use std::io::{self, BufWriter};
use std::ops::Range;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use tempfile::TempPath;

use super::Error;
use crate::format::block::Block;
use crate::format::ids::Position;
use crate::proof::{Lineage, ProofWriter, Verifier};

type Writer = ProofWriter<BufWriter<File>>;

pub struct ProofFile {
    path: PathBuf,
    file: File,
    /// `None` when writing straight to a pipe or a device, which must not be replaced.
    draft: Option<TempPath>,
    range: Range<Position>,
    /// Begun at the first block, when the configurations that lead to it are known.
    writer: Option<Writer>,
}

impl ProofFile {
    pub fn create(path: PathBuf, range: Range<Position>) -> Result<ProofFile, Error> {
        let (file, draft) = open(&path).map_err(|cause| cannot_write(&path, cause))?;
        Ok(ProofFile { path, file, draft, range, writer: None })
    }

    pub fn add_block(&mut self, lineage: &Lineage, block: &Block) -> Result<(), Error> {
        let added =
            self.take_writer(lineage).and_then(|it| self.writer.insert(it).add_block(block));
        added.map_err(|cause| cannot_write(&self.path, cause))
    }

    pub fn add_body(&mut self, body: &[u8]) -> Result<(), Error> {
        let added = self.writer.as_mut().map_or(Ok(()), |writer| writer.add_body(body));
        added.map_err(|cause| cannot_write(&self.path, cause))
    }

    pub fn finish(mut self, verifier: &Verifier) -> Result<(), Error> {
        let mut finish = || {
            self.take_writer(verifier.lineage())?.finish(verifier.position())?;
            let Some(draft) = self.draft.take() else { return Ok(()) };
            self.file.sync_all()?;
            draft.persist(&self.path).map_err(|failure| failure.error)
        };
        finish().map_err(|cause| cannot_write(&self.path, cause))
    }

    fn take_writer(&mut self, lineage: &Lineage) -> io::Result<Writer> {
        match self.writer.take() {
            Some(writer) => Ok(writer),
            None => ProofWriter::new(BufWriter::new(self.file.try_clone()?), lineage, &self.range),
        }
    }
}

fn open(path: &Path) -> io::Result<(File, Option<TempPath>)> {
    if path.symlink_metadata().is_ok_and(|existing| !existing.is_file()) {
        return Ok((File::create(path)?, None));
    }
    let (file, draft) = (tempfile::Builder::new().prefix(".proof"))
        .permissions(Permissions::from_mode(0o666))
        .tempfile_in(path.parent().unwrap_or(Path::new(".")))
        // Its own message names the draft, which means nothing to the user.
        .map_err(|error| error.kind())?
        .into_parts();
    Ok((file, Some(draft)))
}

fn cannot_write(path: &Path, cause: io::Error) -> Error {
    Error::io(format_args!("cannot write {}", path.display()), cause)
}
