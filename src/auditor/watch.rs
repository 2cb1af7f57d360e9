//! Probing the nodes, and switching between normal and alert mode.

use std::collections::VecDeque;
use std::time::Duration;

use super::presence::Presence;
use crate::service::Tuning;
use crate::types::wire::{Envelope, Hello, Mode, Oversight, Probe};
use crate::types::{Committee, Epoch, Level, Peer, Time};

/// An alert ends after this many Δ without trouble. That doubles when serious trouble comes right back.
const MIN_QUIET: u32 = 4;
const MAX_QUIET: u32 = 64;

/// When the next probe is due, what it announces, and where the ledger stood at the last few.
pub struct Watch {
    tuning: Tuning,
    next_probe: Time,
    announced: (Mode, bool),
    alert_until: Option<Time>,
    quiet: u32,
    /// The first unfinished epoch at each recent probe, oldest first.
    progress: VecDeque<(Time, Epoch)>,
}

impl Watch {
    pub fn new(tuning: Tuning) -> Watch {
        Watch {
            tuning,
            next_probe: Time::ZERO,
            announced: (Mode::Normal, false),
            alert_until: None,
            quiet: MIN_QUIET,
            progress: VecDeque::new(),
        }
    }

    /// Trouble `is_serious` if it shows only after a good part of Δ, so that each return of it is costly.
    pub fn note_trouble(&mut self, now: Time, is_serious: bool) {
        let delta = self.tuning.delta;
        if let Some(ended) = self.alert_until.filter(|until| *until <= now) {
            let came_back = is_serious && now.since(ended) < self.quiet * delta;
            self.quiet = if came_back { (2 * self.quiet).min(MAX_QUIET) } else { MIN_QUIET };
        }
        self.alert_until = Some(now + self.quiet * delta);
    }

    pub fn is_alert(&self, now: Time) -> bool {
        self.announced.1 || self.alert_until.is_some_and(|until| now < until)
    }

    pub fn mode(&self) -> Mode {
        self.announced.0
    }

    pub fn probe_at_once(&mut self) {
        self.next_probe = Time::ZERO;
    }

    pub fn deadline(&self) -> Time {
        self.next_probe
    }

    /// Says whether to probe now: once in each period, and at each change of mode.
    pub fn is_due(&mut self, now: Time, timing: bool) -> bool {
        let before = self.announced;
        self.announced.1 = timing;
        self.announced.0 = if self.is_alert(now) { Mode::Alert } else { Mode::Normal };
        if self.announced.0 != before.0 {
            tracing::info!("{} mode", if before.0 == Mode::Normal { "alert" } else { "normal" });
        }
        let is_due = self.next_probe <= now || self.announced != before;
        if is_due {
            self.next_probe = now + self.tuning.probe_period();
        }
        is_due
    }

    /// A probe for each of `peers`, in the form that it knows.
    pub fn probes(
        &self,
        now: Time,
        committee: &Committee,
        presence: &Presence,
        peers: impl Iterator<Item = Peer>,
    ) -> [Envelope; 3] {
        let (mode, timing) = self.announced;
        let (new, old): (Vec<_>, Vec<_>) = peers.partition(|it| presence.level(*it) >= Level::TWO);
        let old_players = old.iter().copied().filter(|it| committee.player_of(*it).is_some());
        let probe = Probe { sent: now, configuration: *committee.hash(), mode, timing };
        [
            committee.oversight(Oversight::Probe(probe)).addressed(new),
            committee.oversight(Oversight::Poll { mode, timing }).addressed(old_players),
            Hello::own(true).addressed(old),
        ]
    }

    pub fn note_progress(&mut self, now: Time, unfinished: Epoch) {
        let memory = self.tuning.allowing(3, self.tuning.max_round_trip).max(self.tuning.delta);
        while self.progress.get(1).is_some_and(|(at, _)| *at + memory <= now) {
            self.progress.pop_front();
        }
        self.progress.push_back((now, unfinished));
    }

    /// The first unfinished epoch at the latest probe.
    pub fn furthest(&self) -> Epoch {
        self.progress.back().map_or(Epoch(0), |(_, epoch)| *epoch)
    }

    /// The first unfinished epoch of that long ago, or of when this configuration began here.
    pub fn unfinished(&self, now: Time, ago: Duration) -> Epoch {
        let then = self.progress.iter().rfind(|(at, _)| *at + ago <= now);
        then.or(self.progress.front()).map_or(Epoch(0), |(_, epoch)| *epoch)
    }
}
