//! Key files, and the directory that holds them beside `cluster.toml` and the data.

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use serde::Deserialize;

use super::address::Address;
use super::entry::{AUTHORITY, Entry, check_participant_name};
use super::error::{Error, mistake};
use super::host::Role;
use super::schema::digits;
use super::source::{Source, VERSION};
use crate::durable;
use crate::storage::DataDirectory;
use crate::types::{PublicKey, SecretKey, random};

const PRIVATE: u32 = 0o600;
const PUBLIC: u32 = 0o644;

/// An operator's directory. It knows where each file belongs, and never overwrites one.
#[derive(Clone, Debug)]
pub struct Directory(PathBuf);

impl Directory {
    pub fn new(path: &Path) -> Directory {
        Directory(path.to_owned())
    }

    /// The one that holds this `cluster.toml`.
    pub fn of(cluster: &Path) -> Directory {
        Directory::new(cluster.parent().unwrap_or(Path::new("")))
    }

    pub fn local(&self) -> PathBuf {
        self.0.join("local.toml")
    }

    pub fn cluster(&self) -> PathBuf {
        self.0.join("cluster.toml")
    }

    pub fn keys(&self) -> PathBuf {
        self.0.join("keys")
    }

    pub fn data(&self, name: &str) -> PathBuf {
        self.all_data().join(name)
    }

    pub(super) fn all_data(&self) -> PathBuf {
        self.0.join("data")
    }

    pub fn key(&self, stem: &str) -> PathBuf {
        self.keys().join(format!("{stem}.key"))
    }

    /// Where the authority keeps the recovery that it has signed as the configuration of this number.
    pub fn recovery(&self, number: u64) -> PathBuf {
        self.0.join(format!("recovery-{number}.evidence"))
    }

    pub fn authority_key(&self) -> PathBuf {
        self.key(AUTHORITY)
    }

    pub fn make_authority(&self) -> Result<SecretKey, Error> {
        self.make_key(&self.authority_key())
    }

    /// Makes a participant, and saves its entry as `NAME.entry.toml` for its owner to hand over.
    pub fn make_and_publish(
        &self,
        role: Role,
        name: &str,
        address: Address,
        listen: Option<Address>,
    ) -> Result<(Entry, PathBuf), Error> {
        check_participant_name(name)?;
        let path = self.0.join(format!("{name}.entry.toml"));
        check_unused(&path)?;
        let entry = self.make_participant(role, name, address, listen)?;
        write_new(&path, &entry.to_string(), PUBLIC).map(|()| (entry, path))
    }

    /// Makes a participant's key and data directory, and a replica's first client key.
    pub(super) fn make_participant(
        &self,
        role: Role,
        name: &str,
        address: Address,
        listen: Option<Address>,
    ) -> Result<Entry, Error> {
        address.check_reachable().or_else(mistake)?;
        let (own, client) = (self.key(name), self.key(&format!("{name}.client")));
        [&own, &client, &self.data(name)].into_iter().try_for_each(|path| check_unused(path))?;
        self.prepare_data(&self.data(name))?;
        let incarnation = DataDirectory::create(&self.data(name), None, name)?.incarnation();
        let key = self.make_key(&own)?.public();
        let clients = match role {
            Role::Auditor => Vec::new(),
            Role::Player | Role::Observer => vec![self.make_key(&client)?.public()],
        };
        let incarnation = (role == Role::Player).then_some(incarnation);
        Ok(Entry { role, name: name.to_owned(), key, incarnation, address, listen, clients })
    }

    /// Makes an empty directory for data unless there is one. If root would have it, as it has a
    /// fresh mount, it goes to the user who has the keys, who could not start from it otherwise.
    pub fn prepare_data(&self, path: &Path) -> Result<(), Error> {
        let prepare = || {
            durable::create_directory(path, 0o700)?;
            let keys = fs::metadata(self.keys());
            let user = keys.or_else(|_| fs::metadata(durable::parent(&self.cluster())))?;
            // Where a symbolic link leads may be that user's choice, and not root's.
            if path.is_symlink() {
                return Ok(());
            }
            durable::hand_over(&durable::open_directory(path)?, &user)
        };
        prepare().map_err(|cause| Error::cannot_write(path, cause))
    }

    /// Makes one more key for `name` or for a client of it, under the first free file name.
    pub fn make_further_key(
        &self,
        name: &str,
        client: bool,
    ) -> Result<(PathBuf, PublicKey), Error> {
        if client || name != AUTHORITY {
            check_participant_name(name)?;
        }
        let stem = if client { format!("{name}.client") } else { name.to_owned() };
        let stem = |number| if number == 1 { stem.clone() } else { format!("{stem}.{number}") };
        let path = durable::first_free(|number| self.key(&stem(number)));
        self.make_key(&path).map(|key| (path, key.public()))
    }

    fn make_key(&self, path: &Path) -> Result<SecretKey, Error> {
        let failed = |cause| Error::cannot_write(path, cause);
        durable::create_directory(&self.keys(), 0o700).map_err(failed)?;
        let seed = random().map_err(failed)?;
        let key = SecretKey::from_seed(&seed);
        let (public, seed) = (key.public(), hex::encode(seed));
        let text = format!(
            "# A FairLedger private key. Only `public` may leave this host.\n\
             version = {VERSION}\npublic = \"{public}\"\nsecret = \"{seed}\"\n"
        );
        write_new(path, &text, PRIVATE).map(|()| key)
    }

    pub(super) fn save_cluster(&self, text: &str) -> Result<(), Error> {
        let made = durable::create_directory(&self.0, 0o777);
        made.map_err(|cause| Error::cannot_write(&self.0, cause))?;
        write_new(&self.cluster(), text, PUBLIC)
    }

    /// The keys here that are among `listed`, whatever their files are called.
    pub fn keys_among(&self, listed: &[PublicKey]) -> Vec<SecretKey> {
        let entries = fs::read_dir(self.keys()).into_iter().flatten().flatten();
        let mut paths: Vec<_> = entries.map(|entry| entry.path()).collect();
        paths.retain(|path| path.is_file() && path.extension().is_some_and(|it| it == "key"));
        paths.sort();
        paths.retain(|path| parse_key(path).is_ok_and(|key| listed.contains(&key.public())));
        paths.iter().filter_map(|path| read_key(path).ok()).collect()
    }

    /// A `listed` key: the one in `file`, or else that in `STEM.key` or any other file here.
    /// `refusal` says what is wrong with another key.
    pub(super) fn find_key(
        &self,
        file: Option<&Path>,
        stem: &str,
        listed: &[PublicKey],
        refusal: impl Fn(&PublicKey) -> String,
    ) -> Result<SecretKey, Error> {
        let path = file.map_or_else(|| self.key(stem), Path::to_owned);
        let error = match read_key(&path) {
            Ok(key) if listed.contains(&key.public()) => return Ok(key),
            Ok(key) => Error::Mistake(format!("{} {}", path.display(), refusal(&key.public()))),
            Err(error) => error,
        };
        let elsewhere = if file.is_none() { self.keys_among(listed).pop() } else { None };
        elsewhere.ok_or(error)
    }
}

#[derive(Deserialize)]
struct KeyFile {
    version: i64,
    #[serde(default)]
    public: String,
    #[serde(default)]
    secret: String,
}

/// Reads a key file, and warns if others could too.
pub fn read_key(path: &Path) -> Result<SecretKey, Error> {
    let key = parse_key(path)?;
    let mode = fs::metadata(path).map_or(PRIVATE, |file| file.permissions().mode() & 0o777);
    if mode & 0o077 != 0 {
        let path = path.display();
        tracing::warn!(
            "other users have access to {path} (mode {mode:04o}): run `chmod 600` on it"
        );
    }
    Ok(key)
}

fn parse_key(path: &Path) -> Result<SecretKey, Error> {
    let cure = "put the key there, name its file with --key, or make one with `fl keygen`";
    let source = Source::read(path, cure)?;
    // A parser's message could quote the secret, so it is not passed on.
    let damaged = || source.error("it is not a key file, or is damaged: restore it from a backup");
    source.check_size()?;
    let KeyFile { version, public, secret } =
        toml::from_str(&source.text).map_err(|_| damaged())?;
    source.check_version(Some(version), VERSION)?;
    let key = SecretKey::from_seed(&digits(&secret).map_err(|_| damaged())?);
    if public.parse().ok() == Some(key.public()) { Ok(key) } else { Err(damaged()) }
}

/// Fails if `path` holds anything. An empty directory or a fresh mount does not count.
pub(super) fn check_unused(path: &Path) -> Result<(), Error> {
    let is_unused = durable::is_empty(path) || fs::symlink_metadata(path).is_err();
    if is_unused { Ok(()) } else { Err(exists(path)) }
}

fn exists(path: &Path) -> Error {
    Error::Mistake(format!(
        "{} exists already, and is never overwritten: choose another directory, or move it away",
        path.display()
    ))
}

fn write_new(path: &Path, text: &str, mode: u32) -> Result<(), Error> {
    durable::write_new(path, text.as_bytes(), mode).map_err(|cause| match cause.kind() {
        io::ErrorKind::AlreadyExists => exists(path),
        _ => Error::cannot_write(path, cause),
    })
}
