//! The signed part of `cluster.toml`: the first configuration.
//!
//! A signature cannot say which field was edited, so each signed table also carries a short
//! checksum of each of its fields. They serve that message only: nothing is trusted for them.

use toml::Spanned;

use super::error::Error;
use super::host::Role;
use super::schema::{ClusterFile, HostTable, Name};
use super::source::Source;
use super::terms::Terms;
use crate::types::{
    Auditor, Committee, Configuration, Domain, Hash, Level, Master, Player, Quota, encode,
};

/// A signed table's keys, each with the encoding of its value.
type Fields = Vec<(&'static str, Vec<u8>)>;

const CHECKSUM_BYTES: usize = 3;
const CURE: &str = "restore it from the authority's copy. A running ledger's players, shares, \
                    keys, terms and level change by `fl admin`";

/// What the authority signs.
pub fn subject(first: &Configuration) -> Hash {
    Hash::of(Domain::Genesis, first)
}

pub fn ledger_fields(first: &Configuration) -> Fields {
    let founders: Vec<_> = first.players.iter().map(|player| &player.name).collect();
    let auditors: Vec<_> = first.master.auditors.iter().map(|auditor| &auditor.name).collect();
    let mut fields = vec![
        ("id", encode(&first.ledger)),
        ("founders", encode(&founders)),
        ("f", encode(&first.f)),
        ("window", encode(&first.window)),
        ("commit", encode(&first.preferred_rule)),
        ("auditors", encode(&auditors)),
        ("t", encode(&first.master.t)),
        ("trust_delta", encode(&first.master.trusts_delta)),
        ("authority", encode(&first.authority)),
    ];
    fields.extend((first.level > Level::ONE).then(|| ("level", encode(&first.level))));
    fields
}

pub fn player_fields(player: &Player) -> Fields {
    vec![
        ("key", encode(&player.key)),
        ("incarnation", encode(&player.incarnation)),
        ("quota", encode(&player.nominal)),
    ]
}

pub fn auditor_fields(auditor: &Auditor) -> Fields {
    vec![("key", encode(&auditor.key))]
}

pub fn checksums(fields: &Fields) -> String {
    fields.iter().map(|(_, value)| checksum(value)).collect::<Vec<_>>().join(" ")
}

fn checksum(value: &[u8]) -> String {
    hex::encode(&Hash::of_bytes(value).0[..CHECKSUM_BYTES])
}

/// The first configuration, if it is legal and its authority signed it.
pub fn read(source: &Source, file: &ClusterFile) -> Result<Committee, Error> {
    let ledger = file.ledger.get_ref();
    let at_ledger = |message: String| source.error_at(&file.ledger.span(), message);
    let founders = tables(&ledger.founders, &file.player, Role::Player).map_err(at_ledger)?;
    let auditors = tables(&ledger.auditors, &file.auditor, Role::Auditor).map_err(at_ledger)?;
    check_newcomers(source, file)?;
    let players = founders.iter().map(|table| founder(source, table)).collect::<Result<_, _>>()?;
    let auditor = |table: &HostTable| Auditor { name: table.name.0.clone(), key: table.key.0 };
    let master = Master {
        auditors: auditors.iter().map(|table| auditor(table.get_ref())).collect(),
        t: ledger.t,
        trusts_delta: ledger.trust_delta,
    };
    let (id, rule, authority) = (ledger.id.0, ledger.commit.0, ledger.authority.0);
    let first = Configuration::first(id, players, ledger.f, ledger.window, rule, master, authority);
    let level = ledger.level.as_ref().map_or(Level::ONE, |it| it.0);
    let first = Configuration { level, ..first };
    if authority.verifies(&subject(&first), &ledger.signature.0) {
        return Committee::new(first).map_err(|invalid| at_ledger(invalid.to_string()));
    }

    let mut signed =
        vec![("[ledger]", file.ledger.span(), &ledger.checksums, ledger_fields(&first))];
    let fields = first.players.iter().map(player_fields);
    let fields = fields.chain(first.master.auditors.iter().map(auditor_fields));
    for (table, fields) in founders.into_iter().chain(auditors).zip(fields) {
        signed.push((&table.get_ref().name.0, table.span(), &table.get_ref().checksums, fields));
    }
    let mut edits = (signed.into_iter())
        .filter_map(|(owner, span, listed, fields)| Some((owner, span, edited(&fields, listed)?)))
        .chain(
            level_edited(&first, &ledger.checksums)
                .then(|| ("[ledger]", file.ledger.span(), "level")),
        );
    let Some((owner, span, key)) = edits.next() else {
        return Err(at_ledger(format!("`signature` does not match the signed fields: {CURE}")));
    };
    let message = format!("`{key}` of {owner} was changed after the authority signed it");
    let besides = fault(&first).map_or_else(String::new, |it| format!(". Besides, {it}"));
    Err(source.error_at_key(&span, key, format!("{message}: {CURE}{besides}")))
}

fn edited(fields: &Fields, checksums: &str) -> Option<&'static str> {
    let mut pairs = fields.iter().zip(checksums.split_whitespace());
    pairs.find(|((_, value), listed)| checksum(value) != *listed).map(|((key, _), _)| *key)
}

/// Level 1 has no checksum, so their number tells whether the authority signed a higher one.
fn level_edited(first: &Configuration, checksums: &str) -> bool {
    let other = if first.level > Level::ONE { Level::ONE } else { Level::LATEST };
    let other = ledger_fields(&Configuration { level: other, ..first.clone() });
    checksums.split_whitespace().count() == other.len()
}

/// Why even a new signature would not make these terms work.
fn fault(first: &Configuration) -> Option<Error> {
    let Configuration { f, window, master, .. } = first;
    let (t, trust_delta) = (Some(master.t), master.trusts_delta);
    let terms = Terms { f: Some(*f), window: *window, t, trust_delta, ..Terms::default() };
    terms.check(first.players.len(), master.auditors.len()).err()
}

fn tables<'a>(
    names: &[Name],
    tables: &'a [Spanned<HostTable>],
    role: Role,
) -> Result<Vec<&'a Spanned<HostTable>>, String> {
    let table = |Name(name): &Name| {
        tables.iter().find(|table| table.get_ref().name.0 == *name).ok_or_else(|| {
            format!(
                "the authority signed for a [[{role}]] with the `name` {name}, and there is none. \
                 Its table stays even after it has left: {CURE}"
            )
        })
    };
    names.iter().map(table).collect()
}

fn founder(source: &Source, spanned: &Spanned<HostTable>) -> Result<Player, Error> {
    let HostTable { name: Name(name), key, incarnation, quota, .. } = spanned.get_ref();
    let missing =
        |key| source.error_at(&spanned.span(), format_args!("{name} lacks `{key}`: {CURE}"));
    let incarnation = incarnation.as_ref().ok_or_else(|| missing("incarnation"))?.0;
    let quota = quota.as_ref().ok_or_else(|| missing("quota"))?;
    let quota = Quota { transactions: quota.transactions, bytes: quota.bytes.0 };
    Ok(Player::member(name.clone(), key.0, incarnation, quota))
}

/// Refuses what looks as if it were in force, though no signature covers it.
fn check_newcomers(source: &Source, file: &ClusterFile) -> Result<(), Error> {
    let founders = &file.ledger.get_ref().founders;
    let is_stray =
        |it: &HostTable| it.quota.is_some() && !founders.iter().any(|name| name.0 == it.name.0);
    let Some(table) = file.player.iter().find(|it| is_stray(it.get_ref())) else { return Ok(()) };
    let message = format!(
        "{} is not among the signed `founders`, so its quota comes from `fl admin admit`: remove \
         `quota`",
        table.get_ref().name.0
    );
    Err(source.error_at(&table.span(), message))
}
