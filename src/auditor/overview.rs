//! An auditor's account of the ledger, for `fl status`.

use std::time::Duration;

use super::master::detection::ConfigurationState;
use super::master::reconfiguration::Reconfiguration;
use crate::types::wire::{Overview, Progress};
use crate::types::{Network, PlayerId};

/// A closing takes less than this many Δ, even with t auditors silent.
const CLOSING_DELTAS: u32 = 3;

impl ConfigurationState {
    pub fn overview(&self, network: &dyn Network) -> Overview {
        let (committee, base) = (&self.committee, self.committee.base);
        let progress = committee.members().iter().enumerate().map(|(slot, player)| {
            let report = self.presence.echo(*player).map(|echo| &echo.report);
            Progress {
                player: *player,
                reachable: network.path(committee.peer(slot)).connected,
                proposed: report.map_or(base.next, |report| report.proposed),
                voted: report.map_or(base.next, |report| report.voted),
                committed: report.map(|report| report.committed.next),
            }
        });
        Overview {
            configuration: committee.number,
            mode: self.watch.mode(),
            frozen: self.is_closing(),
            committed: self.presence.vouched_tip(),
            players: progress.collect(),
            waiting_for: match self.closing() {
                Some(reconfiguration) if self.is_closing_overdue() => reconfiguration.awaited(),
                Some(_) => Vec::new(),
                // The next epoch will wait for the unlisted, even if the ledger is idle now.
                None => Some(self.debtors(self.identity.tuning.prompt_time()))
                    .filter(|debtors| !debtors.is_empty())
                    .unwrap_or_else(|| self.unlisted_members()),
            },
            needs: self.needs(),
        }
    }

    fn closing(&self) -> Option<&Reconfiguration> {
        self.reconfiguration.as_ref().filter(|_| self.is_closing() || !self.pool.is_empty())
    }

    fn debtors(&self, age: Duration) -> Vec<PlayerId> {
        let slots = self.oldest.iter().flat_map(|search| search.debtors(self.advanced_at, age));
        slots.map(|slot| self.committee.members()[*slot]).collect()
    }

    fn is_closing_overdue(&self) -> bool {
        self.advanced_at.since(self.grounds_since.unwrap_or_default())
            >= CLOSING_DELTAS * self.identity.tuning.delta
    }

    /// What the ledger cannot go on without.
    fn needs(&self) -> Option<String> {
        self.needs_disks().or_else(|| match self.closing() {
            Some(reconfiguration) => {
                self.is_closing_overdue().then(|| self.closing_needs(reconfiguration))
            }
            None => self.needs_members(),
        })
    }

    fn unlisted_members(&self) -> Vec<PlayerId> {
        let members = self.committee.members().iter().copied();
        members.filter(|player| self.presence.is_unlisted(self.advanced_at, *player)).collect()
    }

    /// Members that are up without their listed disks cannot help by returning.
    fn needs_disks(&self) -> Option<String> {
        let (lost, f) = (self.unlisted_members(), usize::from(self.committee.f));
        (lost.len() > f).then(|| {
            format!(
                "the old data directories or keys of {} of {}: they run without those that the \
                 configuration lists, and more than f={f} lost disks cannot be replaced but by \
                 `fl admin recover`",
                lost.len() - f,
                self.committee.names(&lost)
            )
        })
    }

    fn needs_members(&self) -> Option<String> {
        let (committee, f) = (&self.committee, usize::from(self.committee.f));
        let unable = self.presence.unable(self.advanced_at, self.grounds_since.unwrap_or_default());
        let debtors = self.debtors(2 * self.identity.tuning.delta);
        let silent = committee.names(&debtors);
        let has_waited = self
            .grounds_since
            .is_some_and(|at| at + self.identity.tuning.delta <= self.advanced_at);
        if unable.len() > f && (has_waited || !debtors.is_empty()) {
            return Some(format!(
                "the return of {} of {}: more than f={f} members are unreachable or have lost their disks",
                unable.len() - f,
                committee.names(&unable)
            ));
        }
        match debtors.len() {
            0 => None,
            out if out > f => Some(format!(
                "the messages of {} of {silent}: more than f={f} members are silent",
                out - f
            )),
            _ if committee.n() == committee.min_members() => Some(format!(
                "the return of {silent}, or another player's admission: a committee cannot have fewer than 2f+1={} members",
                committee.min_members()
            )),
            _ => Some(format!("more auditors to find {silent} silent")),
        }
    }

    fn closing_needs(&self, reconfiguration: &Reconfiguration) -> String {
        match (reconfiguration.missing_endorsements(), reconfiguration.missing_statuses()) {
            (0, 0) => "the auditors' agreement on the next configuration".to_owned(),
            (0, missing) => format!(
                "the return of {missing} of {}: closing a configuration takes n-f statuses",
                self.committee.names(&reconfiguration.awaited())
            ),
            (missing, _) => format!("{missing} more of the auditors, to close this configuration"),
        }
    }
}
