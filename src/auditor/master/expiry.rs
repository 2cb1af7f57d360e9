//! For how long a finding holds, so that none can be kept and used later.
//!
//! A record stays valid for its whole configuration, since anyone must be able to check a closing. So
//! it is each auditor that declines to act on an old one.

use std::time::Duration;

use super::detection::ConfigurationState;
use crate::types::wire::Echo;
use crate::types::{Finding, Invalid, PlayerId, Record, Time, Topic};

/// How many Δ apart the auditors' timings of one member may end.
const TIMINGS_APART: u32 = 3;

impl ConfigurationState {
    /// Keeps a finding if it is valid and current.
    pub fn file(&mut self, now: Time, finding: Finding) -> Result<(), Invalid> {
        if self.is_current(now, &finding) { self.pool.add(finding) } else { Ok(()) }
    }

    /// Whether this auditor would begin a closing for the finding.
    pub(super) fn is_current(&self, now: Time, finding: &Finding) -> bool {
        match finding {
            Finding::Evidence(_) => true,
            Finding::Records(records) => records.iter().all(|it| self.is_recent(now, &it.value)),
            // The operator may have found the old disk since.
            Finding::Rejoin(rejoin) => {
                let player = rejoin.value.player;
                self.committee.player(player).is_some()
                    && self.presence.is_unlisted(now, player)
                    && self.accounts.remaining_wait(player).is_zero()
            }
            Finding::Order(order) => self.unready_for(&order.value.command).is_empty(),
        }
    }

    /// Whoever signed a record, it holds only for a while after this auditor has seen something of the
    /// kind for itself. That leaves time for the auditors' views to differ.
    pub(super) fn is_recent(&self, now: Time, record: &Record) -> bool {
        let (delta, topic) = (self.identity.tuning.delta, record.topic(&self.committee));
        let was_seen = |within| self.seen_at.get(&topic).is_some_and(|at| now.since(*at) <= within);
        match topic {
            _ if self.committee.player(record.player).is_none() => false,
            Topic::Suspend(_) => {
                was_seen(delta) && record.verdict.epoch() >= Some(self.watch.unfinished(now, delta))
            }
            Topic::Slower(_) => was_seen(TIMINGS_APART * delta),
            Topic::CaughtUp(player) => !self.presence.is_away(now, self.committee.peer_of(player)),
            _ => true,
        }
    }

    pub(super) fn note_doubts(&mut self, now: Time) {
        for &player in self.committee.members() {
            if self.is_in_doubt(now, player, Duration::ZERO) {
                self.seen_at.insert(Topic::Suspend(player), now);
            }
        }
    }

    /// Whether the member is away, cannot or will not vote, or is overdue by more than `margin`.
    pub(super) fn is_in_doubt(&self, now: Time, player: PlayerId, margin: Duration) -> bool {
        let is_unable = |echo: &Echo| echo.leave.is_some() || !echo.report.listed;
        self.presence.is_away(now, self.committee.peer_of(player))
            || self.presence.last_echo(player).is_some_and(is_unable)
            || self.debts.iter().any(|debt| debt.player == player && debt.due + margin < now)
    }
}
