//! Whom the master may blame.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::rules::{CheckResult, Rule};
use crate::lab::sim::setup::Setup;
use crate::types::{Change, Committee, FULL_PACE, PlayerId, Time};

/// A player that is back needs to link up and catch up before it is a follower again.
const RECOVERY_DELTAS: u32 = 3;

/// The faults that have hit one player.
#[derive(Default)]
struct Faults {
    /// How many faults single the player out now.
    ongoing: u32,
    ended: Option<Time>,
    awaits_rejoin: bool,
}

/// Knows who is byzantine and whom a fault has singled out, and so whom a configuration may punish.
pub struct Blame {
    timely: bool,
    recovery: Duration,
    byzantine: BTreeSet<PlayerId>,
    faults: BTreeMap<PlayerId, Faults>,
    paces: BTreeMap<PlayerId, u8>,
    /// When the newest configuration appeared. No record in it can be older.
    since: Time,
}

impl Blame {
    pub fn new(setup: &Setup) -> Blame {
        Blame {
            timely: setup.timely,
            recovery: setup.tuning.delta * RECOVERY_DELTAS,
            byzantine: setup.byzantine.keys().copied().collect(),
            faults: BTreeMap::new(),
            paces: BTreeMap::new(),
            since: Time::ZERO,
        }
    }

    /// The player has crashed, or been cut off or slowed, through no fault of the protocol's.
    pub fn fault_begins(&mut self, player: PlayerId) {
        self.faults.entry(player).or_default().ongoing += 1;
    }

    pub fn fault_ends(&mut self, now: Time, player: PlayerId) {
        let faults = self.faults.entry(player).or_default();
        faults.ongoing = faults.ongoing.saturating_sub(1);
        faults.ended = Some(now);
    }

    /// The player has lost its disk, and may sign nothing until a configuration lists the new one.
    pub fn awaits_rejoin(&mut self, player: PlayerId) {
        self.faults.entry(player).or_default().awaits_rejoin = true;
    }

    /// Checks the changes that a new configuration makes.
    pub fn judge(&mut self, now: Time, committee: &Committee) -> CheckResult {
        for change in &committee.changes {
            let wronged = match *change {
                Change::Convicted(player, _) | Change::Expelled(player) => {
                    !self.byzantine.contains(&player)
                }
                Change::Suspended { player, .. } | Change::Unseated { player, .. } => {
                    self.is_protected(player)
                }
                Change::Paced { player, pace } => {
                    let before = self.paces.insert(player, pace).unwrap_or(FULL_PACE);
                    pace < before && self.is_protected(player)
                }
                Change::Rejoined(player) | Change::KeyChanged(player) => {
                    let faults = self.faults.entry(player).or_default();
                    faults.awaits_rejoin &= *change != Change::Rejoined(player);
                    faults.ended = Some(now);
                    false
                }
                _ => false,
            };
            Rule::NoFalseBlame.demands(!wronged, || {
                format!("in configuration {}, {}", committee.number, committee.explain(change))
            })?;
        }
        self.since = now;
        Ok(())
    }

    fn is_protected(&self, player: PlayerId) -> bool {
        let is_faulty = self.faults.get(&player).is_some_and(|faults| {
            faults.ongoing > 0
                || faults.awaits_rejoin
                || faults.ended.is_some_and(|at| at + self.recovery >= self.since)
        });
        self.timely && !is_faulty && !self.byzantine.contains(&player)
    }
}
