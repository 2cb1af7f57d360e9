//! The processes of a cluster, and the clients that each lets in.

use std::collections::BTreeSet;
use std::fmt;
use std::path::PathBuf;

use super::address::Address;
use crate::storage::Retention;
use crate::transport::Emulation;
use crate::types::PublicKey;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    Player,
    Auditor,
    Observer,
}

impl fmt::Display for Role {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Role::Player => "player",
            Role::Auditor => "auditor",
            Role::Observer => "observer",
        })
    }
}

/// One process of the cluster.
#[derive(Clone, Debug)]
pub struct Host {
    pub role: Role,
    pub name: String,
    /// The key that it has now.
    pub key: PublicKey,
    pub address: Address,
    pub listen: Option<Address>,
    /// Those of both files that are not revoked.
    pub clients: Vec<PublicKey>,
    /// What to do to the datagrams that it sends.
    pub emulation: Emulation,
    /// How much of the ledger a replica keeps, and where the rest goes.
    pub retention: Retention,
    pub archive: Option<PathBuf>,
}

/// So that a line stays short enough for any log.
const MAX_NAMED_KEYS: usize = 24;

/// Client keys, each with the name of its replica.
pub struct Clients<'a>(BTreeSet<(&'a str, PublicKey)>);

impl<'a> Clients<'a> {
    pub(super) fn of(hosts: impl IntoIterator<Item = &'a Host>) -> Clients<'a> {
        let keys = |host: &'a Host| host.clients.iter().map(|key| (host.name.as_str(), *key));
        Clients(hosts.into_iter().flat_map(keys).collect())
    }

    /// Those that `host` lets in: its own, or everyone's at an auditor.
    pub fn served_by(host: &Host, hosts: &'a [Host]) -> Clients<'a> {
        let served = |it: &&Host| host.role == Role::Auditor || it.name == host.name;
        Clients::of(hosts.iter().filter(served))
    }

    /// Those that are not among `others`, if there are any.
    pub fn without(&self, others: &Clients<'a>) -> Option<Clients<'a>> {
        Some(Clients(&self.0 - &others.0)).filter(|rest| !rest.0.is_empty())
    }

    pub fn keys(&self) -> impl Iterator<Item = &PublicKey> {
        self.0.iter().map(|(_, key)| key)
    }
}

impl fmt::Display for Clients<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let named =
            self.0.iter().take(MAX_NAMED_KEYS).map(|(name, key)| format!("{key} of {name}"));
        out.write_str(&named.collect::<Vec<_>>().join(", "))?;
        match self.0.len().saturating_sub(MAX_NAMED_KEYS) {
            0 => Ok(()),
            rest => write!(out, " and {rest} more"),
        }
    }
}
