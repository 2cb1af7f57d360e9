//! `local.toml`: a host's own settings, which no copy of `cluster.toml` can undo.

use std::collections::BTreeSet;
use std::fs;
use std::io::{BufReader, ErrorKind};
use std::ops::Range;
use std::path::Path;

use toml::Spanned;

use super::entry::Claims;
use super::error::Error;
use super::host::{Host, Role};
use super::keys::Directory;
use super::retention::parse_retention;
use super::schema::{LocalFile, LocalHostTable};
use super::source::Source;
use crate::proof::{EvidenceFile, FileError, Lineage};
use crate::types::{Committee, LinkKey, PublicKey};

/// The file beside `cluster`, if there is one. One that cannot be read is an error, and never
/// taken for absent, since that would undo its revocations.
pub fn read(cluster: &Path) -> Result<Option<Source>, Error> {
    let path = Directory::of(cluster).local();
    let is_absent = fs::symlink_metadata(&path).is_err_and(|it| it.kind() == ErrorKind::NotFound);
    if is_absent || cluster.file_name() == path.file_name() {
        return Ok(None);
    }
    Source::read(&path, "mend the symbolic link, or remove it").map(Some)
}

/// The configurations in the evidence file that `pin` names, which is relative to `local.toml`.
pub fn pinned(
    source: &Source,
    pin: &Spanned<String>,
    genesis: &Committee,
) -> Result<Lineage, Error> {
    let path = source.path.with_file_name("").join(pin.get_ref());
    let read = || {
        // Opening a pipe would wait for ever.
        if !fs::metadata(&path)?.is_file() {
            return Err(FileError::Foreign("evidence"));
        }
        EvidenceFile::read(BufReader::new(fs::File::open(&path)?), genesis)
    };
    read().map(|evidence| evidence.lineage).map_err(|fault| {
        let message = format!(
            "cannot pin {}: {fault}. `pin` names a file that `fl evidence` has saved",
            path.display()
        );
        source.error_at(&pin.span(), message)
    })
}

/// Lays a `[host.NAME]`, whose header is at `header`, over its host.
pub fn apply(
    source: &Source,
    header: &Range<usize>,
    table: &LocalHostTable,
    host: &mut Host,
    claims: &mut Claims,
) -> Result<(), Error> {
    let LocalHostTable { listen, clients, emulator, retain, archive, .. } = table;
    if host.role == Role::Auditor && (retain.is_some() || archive.is_some()) {
        let message = "an auditor holds no ledger, so it has no `retain` and no `archive`";
        return Err(source.error_at(header, message));
    }
    if let Some(text) = retain {
        let parsed = parse_retention(text.get_ref());
        host.retention = parsed.map_err(|message| source.error_at(&text.span(), message))?;
    }
    host.archive = archive.as_ref().map(|path| source.path.with_file_name("").join(path));
    if host.role == Role::Auditor && !clients.is_empty() {
        let message = "an auditor has no `clients`: list each key under its player or observer";
        return Err(source.error_at(header, message));
    }
    host.listen = listen.as_ref().map(|it| it.0.clone()).or(host.listen.take());
    host.emulation = emulator.clone().map_or(host.emulation, |it| it.over(host.emulation));
    let mut listed: BTreeSet<_> = host.clients.iter().copied().collect();
    // A key may be in both files, as it is while it moves from one to the other.
    for key in clients.iter().filter(|key| listed.insert(key.get_ref().0)) {
        let claimed = claims.add_client(host, &key.get_ref().0);
        claimed.map_err(|duplicate| source.error_at(&key.span(), duplicate.message))?;
        host.clients.push(key.get_ref().0);
    }
    Ok(())
}

/// Client keys that are refused wherever they are listed. Either half of a key is enough.
#[derive(Clone, Debug, Default)]
pub struct Revoked {
    signing: BTreeSet<[u8; 32]>,
    link: BTreeSet<LinkKey>,
}

impl Revoked {
    /// Refuses the key of a host or of the authority, which would look revoked and stay in force.
    pub(super) fn read(
        source: &Source,
        file: &LocalFile,
        hosts: &[Host],
        authority: &PublicKey,
    ) -> Result<Revoked, Error> {
        let mut revoked = Revoked::default();
        for listed in file.revoked.iter().chain(file.host.values().flat_map(|it| &it.revoked)) {
            let key = &listed.get_ref().0;
            let hosts = hosts.iter().map(|host| (host.name.as_str(), &host.key));
            let mut holders = hosts.chain([("the authority", authority)]);
            if let Some((name, _)) = holders.find(|(_, held)| held.overlaps(key)) {
                let message = format!(
                    "this is the key of {name}, and `revoked` is for client keys: a player's key \
                     changes by `fl admin change-key`"
                );
                return Err(source.error_at(&listed.span(), message));
            }
            revoked.signing.insert(key.signing);
            revoked.link.insert(key.link);
        }
        Ok(revoked)
    }

    pub fn contains(&self, key: &PublicKey) -> bool {
        self.signing.contains(&key.signing) || self.link.contains(&key.link)
    }

    pub fn count(&self) -> usize {
        self.link.len()
    }
}
