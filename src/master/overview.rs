//! An auditor's account of the ledger, for `fl status`.

use super::term::Term;
use crate::format::ids::PlayerId;
use crate::link::Network;
use crate::wire::client::{Overview, Progress};

impl Term {
    pub fn overview(&self, network: &dyn Network) -> Overview {
        let (committee, base) = (&self.committee, self.committee.base);
        let progress = committee.members().iter().enumerate().map(|(slot, player)| {
            let report = self.watch.report(*player);
            Progress {
                player: *player,
                reachable: network.path(committee.peer(slot)).connected,
                proposed: report.map_or(base.next, |report| report.proposed),
                voted: report.map_or(base.next, |report| report.voted),
                committed: report.map(|report| report.committed.next),
            }
        });
        let mut tips: Vec<_> = self.watch.member_reports().map(|(_, it)| it.committed).collect();
        tips.sort_unstable();
        Overview {
            configuration: committee.number,
            mode: self.watch.mode(),
            frozen: self.closure.is_some(),
            committed: tips.iter().rev().nth(committee.f.into()).copied().unwrap_or(base),
            players: progress.collect(),
            waiting_for: match &self.closure {
                Some(closure) => closure.awaited(),
                None => self.detector.waiting_for(),
            },
            needs: self.needs(),
        }
    }

    fn needs(&self) -> Option<String> {
        let (f, silent) = (usize::from(self.committee.f), self.names(&self.silent));
        let Some(closure) = &self.closure else {
            return match self.silent.len() {
                0 => None,
                out if out > f => Some(format!(
                    "the return of {} of {silent}: more than f={f} members are unreachable",
                    out - f
                )),
                _ if self.committee.n() == self.committee.min_members() => Some(format!(
                    "the return of {silent}, or another player's admission: a committee cannot have fewer than 2f+1={} members",
                    self.committee.min_members()
                )),
                _ => Some(format!("more auditors to find {silent} silent")),
            };
        };
        Some(match (closure.missing_endorsements(), closure.missing_statuses()) {
            (0, 0) => "the auditors' agreement on the next configuration".to_owned(),
            (0, missing) => format!(
                "the return of {missing} of {}: closing a configuration takes n-f statuses",
                self.names(&closure.awaited())
            ),
            (missing, _) => format!("{missing} more of the auditors, to close this configuration"),
        })
    }

    fn names(&self, players: &[PlayerId]) -> String {
        players.iter().map(|player| self.committee.name(*player)).collect::<Vec<_>>().join(", ")
    }
}
