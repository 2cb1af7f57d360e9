//! Writes `cluster.toml` and entries for people to read and edit. No value needs escaping.

use std::fmt::{self, Display};

use humantime::format_duration;

use super::entry::Entry;
use super::genesis;
use super::host::Role;
use super::knobs::Knobs;
use super::source::{VERSION, VERSION_WITH_LEVEL};
use crate::protocol::da2a::Pattern;
use crate::service::Tuning;
use crate::transport::{Emulation, Settings};
use crate::types::{Configuration, Level, PublicKey, Signature};

pub fn cluster(
    first: &Configuration,
    signature: &Signature,
    entries: &[Entry],
    knobs: &Knobs,
) -> String {
    let version = if first.level > Level::ONE { VERSION_WITH_LEVEL } else { VERSION };
    let mut tables = vec![
        format!("# A FairLedger cluster. This file is public.\nversion = {version}\n"),
        ledger(first, signature),
        tuning(knobs),
    ];
    if knobs.emulation != Emulation::default() {
        tables.push(format!("[emulator]\n{}\n", emulation(&knobs.emulation).join("\n")));
    }
    tables.push(
        "# In each table, the lines down to `checksums` are signed. The rest may be edited, but\n\
         # what is one host's own belongs in its local.toml, where no new copy of this undoes it.\n"
            .into(),
    );
    let mut entries: Vec<_> = entries.iter().collect();
    entries.sort_by_key(|entry| entry.role);
    for entry in entries {
        let mut table = host(entry, &signed_lines(first, &entry.name));
        if let Some((_, own)) = knobs.own_emulation.iter().find(|(name, _)| *name == entry.name) {
            table += &format!("emulator = {{ {} }}\n", emulation(own).join(", "));
        }
        tables.push(table);
    }
    tables.join("\n")
}

/// An entry's file.
impl Display for Entry {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            out,
            "# A FairLedger entry. It is public.\nversion = {VERSION}\n\n{}",
            host(self, "")
        )
    }
}

fn ledger(first: &Configuration, signature: &Signature) -> String {
    let Configuration { ledger, f, window, master, authority, level, .. } = first;
    let level = if *level > Level::ONE { format!("level = {level}\n") } else { String::new() };
    format!(
        r#"# Signed by the authority, and never edited: `fl admin` changes a running ledger.
[ledger]
id = "{ledger}"
founders = [{founders}]
f = {f}
window = {window}
commit = "{commit}"
auditors = [{auditors}]
t = {t}
trust_delta = {trust_delta}
authority = "{authority}"
{level}signature = "{signature}"
checksums = "{checksums}"
"#,
        founders = quoted(first.players.iter().map(|player| &player.name)),
        commit = first.preferred_rule.name(),
        auditors = quoted(master.auditors.iter().map(|auditor| &auditor.name)),
        t = master.t,
        trust_delta = master.trusts_delta,
        signature = hex::encode(signature.0),
        checksums = genesis::checksums(&genesis::ledger_fields(first)),
    )
}

fn tuning(Knobs { tuning, link, .. }: &Knobs) -> String {
    let pattern = match tuning.pattern {
        Pattern::Direct => "direct".to_owned(),
        Pattern::Relays(count) => format!("relay:{count}"),
        Pattern::Alert => "alert".to_owned(),
    };
    let delta = format_duration(tuning.delta);
    let mut table =
        format!("[tuning]\ndelta = \"{delta}\"\npattern = \"{pattern}\"\nmtu = {}\n", link.mtu);
    // What is left out follows the defaults of whichever release reads the file, and does not
    // stop one that lacks the key.
    for line in optional_lines(tuning, link) {
        if !optional_lines(&Default::default(), &Default::default()).contains(&line) {
            table += &line;
        }
    }
    table
}

fn optional_lines(tuning: &Tuning, link: &Settings) -> Vec<String> {
    let span = |key, span| format!("{key} = \"{}\"\n", format_duration(span));
    let lines = [
        tuning.patience.map_or("patience = \"off\"\n".to_owned(), |it| span("patience", it)),
        span("max_round_trip", tuning.max_round_trip),
        format!("least_rate = \"{}\"\n", rate(tuning.least_rate)),
        format!("repair_round_trips = {}\n", tuning.repair_round_trips),
        format!("max_copies = {}\n", link.max_copies),
        span("copy_spacing", link.copy_spacing),
        span("reorder_window", link.reorder_window),
    ];
    lines.into_iter().chain(tuning.epoch_period.map(|it| span("epoch_period", it))).collect()
}

fn emulation(emulation: &Emulation) -> Vec<String> {
    let lines = [
        format!("delay = \"{}\"", format_duration(emulation.delay)),
        format!("jitter = \"{}\"", format_duration(emulation.jitter)),
        format!("loss = \"{}%\"", (emulation.loss * 100.0) as f32),
        format!("burst = {}", emulation.burst),
        format!("duplicate = \"{}%\"", (emulation.duplicate * 100.0) as f32),
    ];
    let limit = emulation.rate.map(|bits| format!("rate = \"{}\"", rate(bits)));
    lines.into_iter().chain(limit).collect()
}

fn rate(bits: u64) -> String {
    format!("{}mbit", bits as f64 / 1e6)
}

fn signed_lines(first: &Configuration, name: &str) -> String {
    let checksums = |fields| format!("checksums = \"{}\"\n", genesis::checksums(&fields));
    if let Some(player) = first.players.iter().find(|player| player.name == name) {
        let (count, bytes) = (player.nominal.transactions, player.nominal.bytes);
        let quota = format!("quota = {{ transactions = {count}, bytes = {bytes} }}\n");
        return quota + &checksums(genesis::player_fields(player));
    }
    let auditor = first.master.auditors.iter().find(|auditor| auditor.name == name);
    auditor.map(|auditor| checksums(genesis::auditor_fields(auditor))).unwrap_or_default()
}

pub fn host(entry: &Entry, signed_lines: &str) -> String {
    let Entry { role, name, key, address, .. } = entry;
    let mut table = format!("[[{role}]]\nname = \"{name}\"\nkey = \"{key}\"\n");
    if let Some(incarnation) = entry.incarnation {
        table += &format!("incarnation = \"{:016x}\"\n", incarnation.0);
    }
    table += &format!("{signed_lines}address = \"{address}\"\n");
    if let Some(listen) = &entry.listen {
        table += &format!("listen = \"{listen}\"\n");
    }
    if *role != Role::Auditor {
        table += &format!("clients = {}\n", key_list(&entry.clients));
    }
    table
}

fn key_list(keys: &[PublicKey]) -> String {
    let lines: Vec<_> = keys.iter().map(|key| format!("    \"{key}\",\n")).collect();
    format!("[\n{}]", lines.concat())
}

fn quoted(items: impl Iterator<Item = impl Display>) -> String {
    items.map(|item| format!("\"{item}\"")).collect::<Vec<_>>().join(", ")
}
