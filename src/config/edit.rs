//! The edits to `cluster.toml` that follow from an order. Comments and layout are kept.

use super::cluster::Cluster;
use super::entry::Entry;
use super::error::Error;
use super::schema::ClusterFile;
use super::source::Source;
use super::{local, render};
use crate::durable;
use crate::types::PublicKey;

/// A checked new text for `cluster.toml`.
pub struct Edit(Source);

impl Edit {
    /// Lists those of the newcomers that are not listed already.
    pub fn add(cluster: &Cluster, entries: &[Entry]) -> Result<Edit, Error> {
        let mut source = Source::read(&cluster.path, "put it back")?;
        let is_listed = |entry: &&Entry| {
            cluster.with_role(entry.role).any(|it| it.name == entry.name && it.key == entry.key)
        };
        for entry in entries.iter().filter(|entry| !is_listed(entry)) {
            source.text = format!("{}\n\n{}", source.text.trim_end(), render::host(entry, ""));
        }
        Edit::checked(source)
    }

    /// Sets a player's or an auditor's `current_key`.
    pub fn change_key(cluster: &Cluster, name: &str, key: PublicKey) -> Result<Edit, Error> {
        let mut source = Source::read(&cluster.path, "put it back")?;
        let file: ClusterFile = source.parse()?;
        let table =
            file.player.iter().chain(&file.auditor).find(|table| table.get_ref().name.0 == name);
        let table = table
            .ok_or_else(|| source.error(format_args!("it lists no player or auditor {name}")))?;
        let place = match table.get_ref().current_key {
            Some(_) => source.key_after(&table.span(), "current_key"),
            None => {
                let start = source.key_after(&table.span(), "address").start;
                start..start
            }
        };
        source.text.replace_range(place, &format!("current_key = \"{key}\"\n"));
        Edit::checked(source)
    }

    /// Sets `current_authority`.
    pub fn change_authority(cluster: &Cluster, key: PublicKey) -> Result<Edit, Error> {
        let mut source = Source::read(&cluster.path, "put it back")?;
        let table = source.parse::<ClusterFile>()?.ledger;
        let place = match table.get_ref().current_authority {
            Some(_) => source.key_after(&table.span(), "current_authority"),
            None => {
                let end = source.key_after(&table.span(), "authority").end;
                end..end
            }
        };
        source.text.replace_range(place, &format!("current_authority = \"{key}\"\n"));
        Edit::checked(source)
    }

    pub fn save(self) -> Result<(), Error> {
        let Source { path, text } = self.0;
        durable::replace(&path, text.as_bytes()).map_err(|cause| Error::cannot_write(&path, cause))
    }

    fn checked(source: Source) -> Result<Edit, Error> {
        match Cluster::parse(&source, local::read(&source.path)?.as_ref()) {
            Ok(_) => Ok(Edit(source)),
            Err(error) => Err(Error::Mistake(format!("the order would spoil {error}"))),
        }
    }
}
