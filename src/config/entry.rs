//! What a participant publishes about itself: one table of `cluster.toml`.

use std::collections::BTreeMap;
use std::path::Path;

use toml::Spanned;

use super::address::Address;
use super::error::{Error, mistake};
use super::host::{Host, Role};
use super::schema::{EntryFile, HostTable};
use super::source::Source;
use crate::types::{Incarnation, PublicKey, check_name};

/// The stem of the authority's key file, and so a name that no participant may have.
pub(super) const AUTHORITY: &str = "authority";

/// All that the authority needs to list a participant. It holds nothing secret.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub role: Role,
    pub name: String,
    /// The key with which it joined.
    pub key: PublicKey,
    /// A player's first data directory.
    pub incarnation: Option<Incarnation>,
    pub address: Address,
    pub listen: Option<Address>,
    pub clients: Vec<PublicKey>,
}

impl Entry {
    /// The entries in a file that `fl keygen` wrote.
    pub fn load(path: &Path) -> Result<Vec<Entry>, Error> {
        let source = Source::read(path, "`fl keygen` writes entries")?;
        let file: EntryFile = source.parse()?;
        let read = |(role, table): (Role, &Spanned<HostTable>)| {
            let entry = Entry::read(&source, role, table)?;
            let HostTable { quota, current_key, emulator, .. } = table.get_ref();
            let fault = if role == Role::Player && entry.incarnation.is_none() {
                "a player's entry needs the `incarnation` that `fl keygen` wrote"
            } else if quota.is_some() || current_key.is_some() || emulator.is_some() {
                "an entry sets no `quota`, `current_key` or `emulator`: remove it"
            } else {
                return Ok(entry);
            };
            Err(source.error_at(&table.span(), fault))
        };
        let tables = with_roles(&file.player, &file.auditor, &file.observer);
        let entries = tables.map(read).collect::<Result<Vec<_>, _>>()?;
        if entries.is_empty() {
            return Err(source.error("it has no [[player]], [[auditor]] or [[observer]]"));
        }
        Ok(entries)
    }

    pub(super) fn read(
        source: &Source,
        role: Role,
        spanned: &Spanned<HostTable>,
    ) -> Result<Entry, Error> {
        let table = spanned.get_ref();
        let at = |key, message: String| source.error_at_key(&spanned.span(), key, message);
        let misplaced = [
            ("quota", role != Role::Player && table.quota.is_some()),
            ("incarnation", role != Role::Player && table.incarnation.is_some()),
            ("current_key", role == Role::Observer && table.current_key.is_some()),
            ("clients", role == Role::Auditor && !table.clients.is_empty()),
        ];
        if let Some((key, _)) = misplaced.into_iter().find(|(_, misplaced)| *misplaced) {
            return Err(at(key, format!("an [[{role}]] has no `{key}`: remove it")));
        }
        check_participant_name(&table.name.0).map_err(|error| at("name", error.to_string()))?;
        table.address.0.check_reachable().map_err(|reason| at("address", reason))?;
        Ok(Entry {
            role,
            name: table.name.0.clone(),
            key: table.key.0,
            incarnation: table.incarnation.as_ref().map(|it| it.0),
            address: table.address.0.clone(),
            listen: table.listen.as_ref().map(|it| it.0.clone()),
            clients: table.clients.iter().map(|it| it.0).collect(),
        })
    }
}

pub(super) fn with_roles<'a, T>(
    players: &'a [T],
    auditors: &'a [T],
    observers: &'a [T],
) -> impl Iterator<Item = (Role, &'a T)> {
    let roles = [(Role::Player, players), (Role::Auditor, auditors), (Role::Observer, observers)];
    roles.into_iter().flat_map(|(role, tables)| tables.iter().map(move |table| (role, table)))
}

pub(super) fn check_participant_name(name: &str) -> Result<(), Error> {
    check_name(name).or_else(|rule| mistake(format_args!("`{name}` will not do: {rule}")))?;
    if name.eq_ignore_ascii_case(AUTHORITY) {
        return mistake(format_args!("the name `{name}` is the authority's: choose another"));
    }
    Ok(())
}

/// What no two participants may share.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Claim {
    /// In lower case, since names become file names.
    Name(String),
    Address(Address),
    KeyHalf([u8; 32]),
}

/// A name, a key or an address that is claimed a second time.
pub(super) struct Duplicate {
    /// The key in the second claimant's table.
    pub key: &'static str,
    pub message: String,
}

/// Who has claimed what so far.
pub(super) struct Claims(BTreeMap<Claim, String>);

impl Claims {
    pub fn new(authority: &PublicKey) -> Claims {
        Claims(halves(authority).map(|half| (half, "the authority's key".to_owned())).into())
    }

    pub fn add(&mut self, entry: &Entry, current: Option<PublicKey>) -> Result<(), Duplicate> {
        let Entry { role, name, address, .. } = entry;
        let owner = format!("{role} {name}");
        self.claim("name", Claim::Name(name.to_lowercase()), format!("the name of {owner}"))?;
        let place = format!("the address of {owner}, {address},");
        self.claim("address", Claim::Address(address.clone()), place)?;
        let changed = current.filter(|key| *key != entry.key).map(|key| ("current_key", key));
        let clients = entry.clients.iter().map(|key| ("clients", *key));
        for (field, key) in [("key", entry.key)].into_iter().chain(changed).chain(clients) {
            let which = if field == "clients" { "a client key" } else { "the key" };
            for half in halves(&key) {
                self.claim(field, half, format!("{which} of {owner}"))?;
            }
        }
        Ok(())
    }

    pub fn add_client(&mut self, host: &Host, key: &PublicKey) -> Result<(), Duplicate> {
        let what = format!("a client key of {} {}", host.role, host.name);
        halves(key).into_iter().try_for_each(|half| self.claim("clients", half, what.clone()))
    }

    fn claim(&mut self, key: &'static str, claim: Claim, what: String) -> Result<(), Duplicate> {
        let (kind, cure) = match claim {
            Claim::Name(_) => ("name", "give each participant a name of its own"),
            Claim::Address(_) => ("address", "give each process a port of its own"),
            Claim::KeyHalf(_) => ("key", "each makes its own with `fl keygen`"),
        };
        self.0.insert(claim, what.clone()).map_or(Ok(()), |first| {
            let first = first.split(',').next().unwrap_or_default();
            let message = format!("duplicate {kind}: {what} is already {first}: {cure}");
            Err(Duplicate { key, message })
        })
    }
}

fn halves(key: &PublicKey) -> [Claim; 2] {
    [Claim::KeyHalf(key.signing), Claim::KeyHalf(key.link.0)]
}
