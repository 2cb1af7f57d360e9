//! Whom the master may blame, or go on without.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::rules::{CheckResult, Rule};
use crate::lab::sim::setup::Setup;
use crate::types::{Change, Committee, FULL_PACE, PlayerId, Time};

/// A player that is back needs to link up and catch up before it is a follower again, and a record
/// of its fault stays current for Δ.
const RECOVERY_DELTAS: u32 = 3;
/// A timing that saw the fault may end this much later.
const TIMING_DELTAS: u32 = 3;

/// How a player fails through no fault of the protocol's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fault {
    /// It has crashed, stopped or been cut off.
    #[default]
    Outage,
    /// It may answer the master, and still hold the others up.
    Slowness,
}

/// The faults that have hit one player.
#[derive(Default)]
struct Faults {
    /// How many faults single the player out now.
    ongoing: u32,
    /// The worst of the faults since the player was last a follower, and when the first began.
    worst: Fault,
    began: Time,
    ended: Option<Time>,
    awaits_rejoin: bool,
}

/// Knows who is byzantine and whom a fault has singled out, and so whom a configuration may punish.
pub struct Blame {
    timely: bool,
    delta: Duration,
    byzantine: BTreeSet<PlayerId>,
    faults: BTreeMap<PlayerId, Faults>,
    paces: BTreeMap<PlayerId, u8>,
    /// When a correct auditor began to close the newest configuration.
    closing_since: Option<Time>,
}

impl Blame {
    pub fn new(setup: &Setup) -> Blame {
        Blame {
            timely: setup.timely,
            delta: setup.tuning.delta,
            byzantine: setup.byzantine.keys().copied().collect(),
            faults: BTreeMap::new(),
            paces: BTreeMap::new(),
            closing_since: None,
        }
    }

    pub fn fault_begins(&mut self, now: Time, player: PlayerId, fault: Fault) {
        let (worst, began) = self.fault(now, player).unwrap_or((fault, now));
        let faults = self.faults.entry(player).or_default();
        (faults.ongoing, faults.worst, faults.began) =
            (faults.ongoing + 1, worst.max(fault), began);
    }

    pub fn fault_ends(&mut self, now: Time, player: PlayerId) {
        let faults = self.faults.entry(player).or_default();
        faults.ongoing = faults.ongoing.saturating_sub(1);
        faults.ended = faults.ended.max(Some(now));
    }

    /// The player has lost its disk, and may sign nothing until a configuration lists the new one.
    pub fn awaits_rejoin(&mut self, player: PlayerId) {
        self.faults.entry(player).or_default().awaits_rejoin = true;
    }

    /// Nobody recovers while every process stands still.
    pub fn note_pause(&mut self, from: Time, until: Time) {
        let ends = self.faults.values_mut().filter_map(|faults| faults.ended.as_mut());
        ends.filter(|ended| **ended + RECOVERY_DELTAS * self.delta >= from)
            .for_each(|it| *it = until.max(*it));
    }

    pub fn closing_begins(&mut self, now: Time) {
        self.closing_since.get_or_insert(now);
    }

    pub fn is_closing(&self) -> bool {
        self.closing_since.is_some()
    }

    /// The fault that the player has had since shortly before `at`, and when it began.
    pub fn fault(&self, at: Time, player: PlayerId) -> Option<(Fault, Time)> {
        let faults = self.faults.get(&player)?;
        let is_recent =
            faults.ended.is_some_and(|ended| ended + RECOVERY_DELTAS * self.delta >= at);
        (faults.ongoing > 0 || faults.awaits_rejoin || is_recent)
            .then_some((faults.worst, faults.began))
    }

    /// Checks the changes that a new configuration makes. A fault excuses only a closing that began
    /// soon after it.
    pub fn judge(&mut self, now: Time, committee: &Committee) -> CheckResult {
        let decided = self.closing_since.take().unwrap_or(now);
        for change in &committee.changes {
            let (rule, wronged) = match *change {
                Change::Convicted(player, _) | Change::Expelled(player) => {
                    (Rule::NoFalseBlame, !self.byzantine.contains(&player))
                }
                Change::Suspended { player, .. } => {
                    (Rule::NoFalseBlame, self.is_protected(decided, player))
                }
                Change::Unseated { player, .. } => {
                    (Rule::KeepsSeat, self.is_protected(decided, player))
                }
                Change::Paced { player, pace } => {
                    let before = self.paces.insert(player, pace).unwrap_or(FULL_PACE);
                    let timed = decided - TIMING_DELTAS * self.delta;
                    (Rule::KeepsSeat, pace < before && self.is_protected(timed, player))
                }
                Change::Rejoined(player) | Change::KeyChanged(player) => {
                    let is_rejoin = *change == Change::Rejoined(player);
                    self.fault_begins(
                        now,
                        player,
                        if is_rejoin { Fault::Outage } else { Fault::Slowness },
                    );
                    self.fault_ends(now, player);
                    self.faults.entry(player).or_default().awaits_rejoin &= !is_rejoin;
                    continue;
                }
                _ => continue,
            };
            rule.demands(!wronged, || {
                format!("in configuration {}, {}", committee.number, committee.explain(change))
            })?;
        }
        Ok(())
    }

    fn is_protected(&self, at: Time, player: PlayerId) -> bool {
        self.timely && self.fault(at, player).is_none() && !self.byzantine.contains(&player)
    }
}
