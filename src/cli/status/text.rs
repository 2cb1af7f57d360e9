//! The report for people.

use std::fmt;

use indicatif::BinaryBytes;

use super::report::{PastChange, PlayerReport, Presence, StatusReport};
use crate::cli::table::Table;

impl fmt::Display for StatusReport {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let StatusReport { ledger, configuration, f, commit, mode, transactions, epochs, .. } =
            self;
        let frozen = if self.frozen { ", frozen for a reconfiguration" } else { "" };
        writeln!(out, "ledger         {ledger}, as {} sees it", self.seen_by)?;
        writeln!(
            out,
            "configuration  {configuration}, f = {f}, {commit}, format level {}",
            self.level
        )?;
        writeln!(out, "mode           {mode}{frozen}")?;
        writeln!(out, "committee      {}", self.committee.join(", "))?;
        writeln!(out, "committed      {transactions} transactions in {epochs} epochs")?;
        writeln!(out, "auditors       {}", presences(&self.auditors))?;
        if !self.observers.is_empty() {
            writeln!(out, "observers      {}", presences(&self.observers))?;
        }
        for recovery in &self.recoveries {
            writeln!(out, "recovered      {recovery}")?;
        }
        let horizons = (self.players.iter().map(|it| (&it.name, it.horizon)))
            .chain(self.observers.iter().map(|it| (&it.name, it.horizon)))
            .filter_map(|(name, at)| Some(format!("{name} from {}", at.filter(|at| *at > 0)?)));
        if let horizons @ [_, ..] = &horizons.collect::<Vec<_>>()[..] {
            writeln!(out, "horizons       {}", horizons.join(", "))?;
        }
        if !self.waiting_for.is_empty() {
            writeln!(out, "waiting for    {}", self.waiting_for.join(", "))?;
        }
        if let Some(needs) = &self.needs {
            writeln!(out, "needs          {needs}")?;
        }
        write!(out, "\n{}", players(&self.players))?;
        if !self.changes.is_empty() {
            write!(out, "\n\n{}", changes(&self.changes))?;
        }
        Ok(())
    }
}

fn presences(all: &[Presence]) -> String {
    let one = |it: &Presence| match it.reachable {
        Some(true) => format!("{} up", it.name),
        Some(false) => format!("{} DOWN", it.name),
        None if it.asked => format!("{} silent (it may not list this key)", it.name),
        None => format!("{} not asked", it.name),
    };
    all.iter().map(one).collect::<Vec<_>>().join(", ")
}

fn players(players: &[PlayerReport]) -> Table<8> {
    let headings =
        ["PLAYER", "STANDING", "LINK", "SHARE", "QUOTA", "PROPOSED", "VOTED", "COMMITTED"];
    let mut table = Table::new(headings);
    for player in players {
        let link = player.reachable.map_or("-", |up| if up { "up" } else { "DOWN" });
        let slowed = if player.pace < 1.0 { " (slowed)" } else { "" };
        let share = format!("{:.1}%{slowed}", 100.0 * player.share);
        let quota = format!("{}, {}", player.quota, BinaryBytes(player.quota_bytes.into()));
        let [proposed, voted, committed] = [player.proposed, player.voted, player.committed]
            .map(|epochs| epochs.map_or("-".to_owned(), |epochs| epochs.to_string()));
        let cause = player.cause.map(|cause| format!(" ({cause})")).unwrap_or_default();
        let standing = format!("{}{cause}", player.standing);
        table.row([&player.name, &standing, &link, &share, &quota, &proposed, &voted, &committed]);
    }
    table
}

fn changes(changes: &[PastChange]) -> Table<3> {
    let mut table = Table::new(["CONFIGURATION", "EPOCH", "CHANGE"]);
    for PastChange { configuration, epoch, reason } in changes {
        table.row([configuration, epoch, reason]);
    }
    table
}
