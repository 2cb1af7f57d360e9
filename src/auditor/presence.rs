//! What an auditor has last heard from each player and each other auditor.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::service::{Reported, Tuning};
use crate::types::wire::{DiskHealth, Echo};
use crate::types::{Committee, Level, Network, Peer, PlayerId, Time, Tip};

#[derive(Default)]
struct Contact {
    /// What the process at the other end has said that it knows.
    level: Option<Level>,
    /// The longest that counts, until its link has measured it.
    round_trip: Duration,
    /// The most that an answer has lately taken beyond that, and when.
    queueing: (Duration, Time),
    first_probed: Time,
    /// When the latest probe that it has answered was sent.
    answered: Option<Time>,
    /// Since when it has answered every probe in time, and could have voted.
    prompt_since: Time,
    /// A player's latest answer, with the number of the configuration that it came from.
    echo: Option<(u64, Echo)>,
}

/// One record for each node that takes part. The records outlive configurations.
///
/// An answer is unsigned and may be a lie, so what rests on answers takes f+1 of them, or counts only
/// against its sender.
pub struct Presence {
    committee: Committee,
    tuning: Tuning,
    contacts: BTreeMap<Peer, Contact>,
    /// When more than f members were last away, so that the fault may have been this auditor's own.
    cut_off_at: Time,
    /// The queueing that f+1 members have lately had, and thus a correct one. It is part of everyone's
    /// round trip, so that nobody is singled out where all are short of processor time.
    queueing: Duration,
}

impl Presence {
    pub fn new(committee: Committee, tuning: Tuning) -> Presence {
        let (contacts, cut_off_at, queueing) = Default::default();
        let mut presence =
            Presence { committee: committee.clone(), tuning, contacts, cut_off_at, queueing };
        presence.enter(Time::ZERO, committee);
        presence
    }

    pub fn enter(&mut self, now: Time, next: Committee) {
        let mut known = std::mem::take(&mut self.contacts);
        for peer in next.player_peers().chain(next.auditor_peers()) {
            let new = || Contact {
                first_probed: now,
                round_trip: self.tuning.max_round_trip,
                ..Contact::default()
            };
            let contact =
                self.contacts.entry(peer).or_insert(known.remove(&peer).unwrap_or_else(new));
            contact.echo.iter_mut().for_each(|(_, echo)| echo.leave = None);
        }
        self.committee = next;
    }

    /// For every probe, so that a closing, which begins with one, goes by measured round trips.
    pub fn measure(&mut self, network: &dyn Network) {
        for (peer, contact) in &mut self.contacts {
            let path = network.path(*peer);
            if !path.min_rtt.is_zero() {
                contact.round_trip = path.min_rtt;
            }
        }
    }

    /// For every probe period.
    pub fn review(&mut self, now: Time) {
        let members = self.committee.member_peers().filter_map(|peer| self.contacts.get(&peer));
        let mut queueing: Vec<_> = members.map(|it| it.queueing(now, &self.tuning)).collect();
        queueing.sort_unstable();
        self.queueing = queueing.into_iter().nth_back(self.committee.f.into()).unwrap_or_default();
        for contact in self.contacts.values_mut() {
            let is_ready = contact
                .echo
                .as_ref()
                .is_some_and(|(_, echo)| echo.disk == DiskHealth::Prompt && echo.leave.is_none());
            if !is_ready || contact.away_at(&self.tuning, self.queueing) < now {
                contact.prompt_since = now;
            }
        }
        let away = self.committee.member_peers().filter(|peer| self.is_away(now, *peer));
        if away.count() > self.committee.f.into() {
            self.cut_off_at = now;
        }
    }

    /// None when its link comes or goes, since it may be another release that comes back.
    pub fn note_level(&mut self, peer: Peer, level: Option<Level>) {
        self.contacts.entry(peer).and_modify(|contact| contact.level = level);
    }

    pub fn note_auditor(&mut self, now: Time, peer: Peer) {
        self.contacts.entry(peer).and_modify(|contact| contact.answered = Some(now));
    }

    /// A request to leave in it must have been checked. Answers may overtake each other.
    pub fn note_echo(&mut self, now: Time, peer: Peer, configuration: u64, echo: Echo) {
        let is_news = |it: &&mut Contact| echo.sent <= now && Some(echo.sent) >= it.answered;
        if let Some(contact) = self.contacts.get_mut(&peer).filter(is_news) {
            let queueing = now.since(echo.sent).saturating_sub(contact.round_trip);
            if queueing >= contact.queueing(now, &self.tuning) {
                contact.queueing = (queueing, now);
            }
            (contact.answered, contact.echo) = (Some(echo.sent), Some((configuration, echo)));
        }
    }

    /// The highest level that the node has said it knows, or that the ledger shows it must.
    pub fn level(&self, peer: Peer) -> Level {
        let said = self.contacts.get(&peer).and_then(|contact| contact.level);
        said.unwrap_or(Level::ONE).max(self.committee.level)
    }

    pub fn round_trip(&self, peer: Peer) -> Duration {
        self.contacts.get(&peer).map_or(Duration::ZERO, |contact| contact.round_trip)
    }

    /// P, for this node.
    pub fn allowance(&self, peer: Peer) -> Duration {
        self.tuning.allowance(self.round_trip(peer) + self.queueing)
    }

    /// When a probe to it will have gone unanswered for P.
    pub fn away_at(&self, peer: Peer) -> Time {
        self.contacts
            .get(&peer)
            .map_or(Time::ZERO, |contact| contact.away_at(&self.tuning, self.queueing))
    }

    pub fn is_away(&self, now: Time, peer: Peer) -> bool {
        self.away_at(peer) < now
    }

    /// Whether it has been away for P while most members were not. When a whole network comes back,
    /// someone's answer is always the last.
    pub fn is_away_alone(&self, now: Time, peer: Peer) -> bool {
        self.is_away(now, peer) && self.cut_off_at + self.allowance(peer) < now
    }

    pub fn prompt_for(&self, now: Time, peer: Peer) -> Duration {
        self.contacts.get(&peer).map_or(Duration::ZERO, |contact| now.since(contact.prompt_since))
    }

    /// The player's latest answer, from whichever configuration.
    pub fn last_echo(&self, player: PlayerId) -> Option<&Echo> {
        self.answer(player).map(|(_, echo)| echo)
    }

    /// The player's latest answer, if it is in this configuration.
    pub fn echo(&self, player: PlayerId) -> Option<&Echo> {
        self.answer(player).filter(|(number, _)| *number == self.committee.number).map(|it| &it.1)
    }

    /// Whether the player answers, but with another disk or key than the listed one.
    pub fn is_unlisted(&self, now: Time, player: PlayerId) -> bool {
        !self.is_away(now, self.committee.peer_of(player))
            && self.last_echo(player).is_some_and(|echo| !echo.report.listed)
    }

    /// The members that would give no status now, or have answered no probe sent from `since` on.
    pub fn unable(&self, now: Time, since: Time) -> Vec<PlayerId> {
        let is_able = |player| {
            let can_sign = |it: &Echo| it.report.listed && it.disk != DiskHealth::Hung;
            !self.is_away(now, self.committee.peer_of(player))
                && self.echo(player).is_some_and(|echo| echo.sent >= since && can_sign(echo))
        };
        self.committee.members().iter().copied().filter(|player| !is_able(*player)).collect()
    }

    /// Whether f+1 members that still answer say so, and thus a correct one.
    pub fn is_vouched(&self, now: Time, says: impl Fn(&Echo) -> bool) -> bool {
        let answering =
            self.echoes().filter(|(id, _)| !self.is_away(now, self.committee.peer_of(*id)));
        answering.filter(|(_, echo)| says(echo)).count() > self.committee.f.into()
    }

    /// The furthest that f+1 members say they have committed, so that a correct one has.
    pub fn vouched_tip(&self) -> Tip {
        let mut tips: Vec<_> = self.echoes().map(|(_, echo)| echo.report.committed).collect();
        tips.sort_unstable();
        tips.into_iter().nth_back(self.committee.f.into()).unwrap_or(self.committee.base)
    }

    pub fn reported(&self) -> Reported {
        let mut reported = Reported::new();
        for (reporter, echo) in self.echoes() {
            let own = echo.report.slow.iter().filter(|it| it.value.reporter == reporter);
            let by_target: BTreeMap<_, _> = own.map(|it| (it.value.slow, it)).collect();
            for (slow, report) in by_target {
                reported.entry(slow).or_default().push(report.clone());
            }
        }
        let enough = |reports: &Vec<_>| reports.len() > self.committee.f.into();
        reported.retain(|_, reports| {
            enough(reports) && {
                reports.retain(|report| report.check(&self.committee).is_ok());
                enough(reports)
            }
        });
        reported
    }

    fn echoes(&self) -> impl Iterator<Item = (PlayerId, &Echo)> {
        self.committee.members().iter().filter_map(|id| Some((*id, self.echo(*id)?)))
    }

    fn answer(&self, player: PlayerId) -> Option<&(u64, Echo)> {
        self.contacts.get(&self.committee.peer_of(player))?.echo.as_ref()
    }
}

impl Contact {
    fn queueing(&self, now: Time, tuning: &Tuning) -> Duration {
        let (queueing, at) = self.queueing;
        if now.since(at) <= tuning.delta { queueing } else { Duration::ZERO }
    }

    /// A node that has never answered may still be starting, or dialling, so it gets Δ more.
    fn away_at(&self, tuning: &Tuning, queueing: Duration) -> Time {
        let probed =
            self.answered.map_or(self.first_probed + tuning.delta, |at| at + tuning.probe_period());
        probed + tuning.allowance(self.round_trip + queueing)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::lab::fixture;
    use crate::types::wire::Report;
    use crate::types::{CommitRule, Epoch};

    fn at(millis: u64) -> Time {
        Time::ZERO + Duration::from_millis(millis)
    }

    /// P for p0 at `now`, when so many others have answered at 1 s, each after `took` milliseconds.
    fn allowance(slow: u16, took: u64, now: u64) -> u128 {
        let committee = fixture::committee(5, 1, CommitRule::TwoRound, 1);
        let mut presence = Presence::new(committee.clone(), Tuning::default());
        presence.contacts.values_mut().for_each(|contact| contact.round_trip = Duration::ZERO);
        for player in (1..=slow).map(PlayerId) {
            let report = Report {
                committed: committee.base,
                proposed: Epoch(0),
                voted: Epoch(0),
                listed: true,
                stalled: false,
                detoured: false,
                slow: Vec::new(),
            };
            let (sent, disk) = (at(1_000 - took), DiskHealth::Prompt);
            let echo = Echo { sent, report, awaited: Vec::new(), disk, leave: None };
            presence.note_echo(at(1_000), committee.peer_of(player), 0, echo);
        }
        presence.review(at(now));
        presence.allowance(committee.peer_of(PlayerId(0))).as_millis()
    }

    #[test]
    fn only_the_recent_queueing_of_more_than_f_members_lengthens_p_and_only_so_far() {
        assert_eq!(allowance(1, 200, 1_000), 250);
        assert_eq!(allowance(2, 200, 1_000), 450);
        assert_eq!(allowance(2, 900, 1_000), 600);
        assert_eq!(allowance(2, 200, 3_001), 250);
    }
}
