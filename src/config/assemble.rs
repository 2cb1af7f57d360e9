//! The authority's part: from public entries to a signed `cluster.toml`.

use super::cluster::Cluster;
use super::entry::{Claims, Entry};
use super::error::{Error, mistake};
use super::host::Role;
use super::keys::Directory;
use super::knobs::Knobs;
use super::source::Source;
use super::terms::Terms;
use super::{genesis, render};
use crate::types::{
    Auditor, Configuration, LedgerId, Master, Player, PublicKey, SecretKey, random,
};

/// Signs the first configuration of a new ledger, and writes its `cluster.toml`.
pub fn assemble(
    directory: &Directory,
    authority: &SecretKey,
    entries: &[Entry],
    terms: &Terms,
    knobs: &Knobs,
) -> Result<Cluster, Error> {
    knobs.check().or_else(mistake)?;
    let mut claims = Claims::new(&authority.public());
    for entry in entries {
        claims.add(entry, None).or_else(|duplicate| mistake(duplicate.message))?;
    }
    let first = first_configuration(authority.public(), entries, terms)?;
    let signature = authority.sign(&genesis::subject(&first));
    let text = render::cluster(&first, &signature, entries, knobs);
    let source = Source { path: directory.cluster(), text };
    let cluster = Cluster::parse(&source, None)?;
    directory.save_cluster(&source.text)?;
    Ok(cluster)
}

fn first_configuration(
    authority: PublicKey,
    entries: &[Entry],
    terms: &Terms,
) -> Result<Configuration, Error> {
    let with_role = |role| entries.iter().filter(move |entry| entry.role == role);
    let (n, m) = (with_role(Role::Player).count(), with_role(Role::Auditor).count());
    terms.check(n, m)?;
    let players = with_role(Role::Player).zip(terms.quotas(n)?).map(|(entry, quota)| {
        Player::member(entry.name.clone(), entry.key, entry.incarnation.unwrap_or_default(), quota)
    });
    let auditors =
        with_role(Role::Auditor).map(|it| Auditor { name: it.name.clone(), key: it.key });
    let master =
        Master { auditors: auditors.collect(), t: terms.t(m), trusts_delta: terms.trust_delta };
    let ledger = LedgerId(random().map_err(|cause| Error::Failure(cause.to_string()))?);
    let (f, window, rule) = (terms.f(n), terms.window, terms.commit);
    let first = Configuration::first(ledger, players.collect(), f, window, rule, master, authority);
    Ok(Configuration { level: terms.level, ..first })
}
