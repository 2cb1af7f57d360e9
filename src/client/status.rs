//! Who takes part in the ledger, how that came about, and how far it has got.

use super::archive::Archive;
use super::error::Error;
use crate::proof::Lineage;
use crate::types::wire::Mode;
use crate::types::{Committee, Player};

/// The ledger as one replica has it. All of it is proved, but for `is_alert` and `waiting_for`. The
/// replica may be behind.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Status {
    /// The number of the configuration in force.
    pub configuration: u64,
    /// How many members may be byzantine.
    pub f: u16,
    /// The format level.
    pub level: u8,
    /// How many transactions are committed.
    pub transactions: u64,
    /// How many epochs are committed.
    pub epochs: u64,
    /// Everyone who is or was a player.
    pub players: Vec<PlayerStatus>,
    /// What each configuration has changed, oldest first.
    pub changes: Vec<PastChange>,
    /// Whether the master watches every epoch, as it does after a complaint.
    pub is_alert: bool,
    /// The members that a stalled epoch waits for.
    pub waiting_for: Vec<String>,
}

/// One player in a [`Status`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PlayerStatus {
    /// As in `cluster.toml`.
    pub name: String,
    /// `member`, `convicted`, `candidate`, `suspended`, `expelled` or `removed`.
    pub standing: &'static str,
    /// Whether it is in the committee.
    pub is_seated: bool,
    /// The most transactions that it may have in one epoch, while it is seated.
    pub quota: u32,
    /// The most bytes of them.
    pub quota_bytes: u32,
}

/// One difference between a configuration and the one before it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PastChange {
    /// The number of the configuration that made it.
    pub configuration: u64,
    /// That configuration's first epoch.
    pub epoch: u64,
    /// That configuration's first position.
    pub position: u64,
    /// What changed and why, as a sentence for people.
    pub reason: String,
}

impl Status {
    pub(super) fn ask(archive: &mut Archive, lineage: &mut Lineage) -> Result<Status, Error> {
        let (view, tip) = (archive.overview()?, archive.tip(lineage)?);
        archive.extend(lineage)?;
        let committee = lineage.latest();
        let tip = tip.max(committee.base);
        let awaited = committee.seats().filter(|(id, _)| view.waiting_for.contains(id));
        Ok(Status {
            configuration: committee.number,
            f: committee.f,
            level: committee.level.0,
            transactions: tip.length.0,
            epochs: tip.next.0,
            players: committee.players.iter().map(player_status).collect(),
            changes: lineage.committees().skip(1).flat_map(changes).collect(),
            is_alert: view.mode == Mode::Alert,
            waiting_for: awaited.map(|(_, player)| player.name.clone()).collect(),
        })
    }
}

fn player_status(player: &Player) -> PlayerStatus {
    PlayerStatus {
        name: player.name.clone(),
        standing: player.standing.name(),
        is_seated: player.standing.is_seated(),
        quota: player.quota().transactions,
        quota_bytes: player.quota().bytes,
    }
}

fn changes(committee: &Committee) -> impl Iterator<Item = PastChange> {
    let (configuration, epoch, position) =
        (committee.number, committee.base.next.0, committee.base.length.0);
    let reasons = committee.reasons().into_iter();
    reasons.map(move |reason| PastChange { configuration, epoch, position, reason })
}
