//! From the names that the authority types to a master.

use crate::cli::frame::usage;
use crate::config::{self, Cluster};
use crate::proof::Lineage;
use crate::types::{Auditor, Master, PublicKey};

/// The auditors called `names`. Those that stay keep their keys and their order, and a newcomer has
/// the key that `cluster.toml` lists. Unless `t` is given it rises with their number, and never falls.
pub fn master(
    cluster: &Cluster,
    lineage: &Lineage,
    names: &[String],
    t: Option<u16>,
) -> anyhow::Result<Master> {
    let current = &lineage.latest().master;
    let mut auditors = current.auditors.clone();
    auditors.retain(|auditor| names.contains(&auditor.name));
    for name in names.iter().filter(|name| !current.has(name)) {
        if lineage.has_retired(name) {
            let cure = "it needs a new name and a new key from `fl keygen auditor`";
            return Err(usage(format_args!("{name} has left the master for good: {cure}")));
        }
        let host = cluster.auditor(Some(name));
        let host = host.map_err(|it| usage(format_args!("{it}: add it with `fl admin list`")))?;
        auditors.push(Auditor { name: name.clone(), key: host.key });
    }
    let largest = config::largest_t(auditors.len(), current.trusts_delta) as u16;
    let grown = if auditors.len() > current.auditors.len() { largest } else { 0 };
    let t = t.unwrap_or(current.t.max(grown));
    if t > largest {
        return Err(usage(format_args!(
            "t = {t} cannot be met by {} auditors: name more, or give --t {largest} or less",
            auditors.len()
        )));
    }
    Ok(Master { auditors, t, trusts_delta: current.trusts_delta })
}

/// The present master, with another key for one auditor.
pub fn rekeyed(lineage: &Lineage, name: &str, key: PublicKey) -> anyhow::Result<Master> {
    let mut master = lineage.latest().master.clone();
    let has_key = |master: &Master| master.auditors.iter().any(|it| it.key.overlaps(&key));
    if !has_key(&master) && lineage.committees().any(|it| has_key(&it.master)) {
        return Err(usage(
            "that key has been retired: make a new one with `fl keygen replacement`",
        ));
    }
    master.auditors.iter_mut().filter(|it| it.name == name).for_each(|it| it.key = key);
    Ok(master)
}
