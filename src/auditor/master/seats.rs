//! Who loses a seat, or some of a share, and who gets a seat: the verdicts that one auditor signs.
//!
//! Closing a configuration is safe whenever it happens, so the master need not wait for Δ to go on
//! without a member. It needs Δ only to call that a fault.

use std::collections::BTreeMap;
use std::time::Duration;

use super::detection::ConfigurationState;
use super::search::Search;
use crate::service::Debt;
use crate::types::wire::Echo;
use crate::types::{
    Finding, Lapse, Level, OrderKind, Owed, Peer, PlayerId, Record, Standing, Time, Topic, Verdict,
};

/// How many Δ apart the auditors' timings of one member may end.
const TIMINGS_APART: u32 = 3;

impl ConfigurationState {
    /// The verdicts on seats that hold at this moment.
    pub(super) fn seat_verdicts(&self, now: Time) -> BTreeMap<PlayerId, Verdict> {
        let (committee, delta) = (&self.committee, self.identity.tuning.delta);
        let members = committee.members().iter();
        let mut verdicts: BTreeMap<_, _> =
            members.filter_map(|id| Some((*id, self.suspension(now, *id)?))).collect();
        // Slow members still commit. If they could take each other's seats at once, none would.
        let stalls = |id| verdicts.contains_key(&id) && self.is_in_doubt(now, id, delta);
        let must_go = committee.seats();
        let must_go = must_go.filter(|(id, it)| it.standing == Standing::Convicted || stalls(*id));
        let needs_room = must_go.count() > committee.n() - committee.min_members();
        let waiting = committee.roster().filter(|(_, player)| player.standing.awaits_seat());
        let ready = waiting.filter(|(id, _)| self.deserves_seat(now, *id, needs_room));
        verdicts.extend(ready.map(|(id, _)| (id, Verdict::CaughtUp)));
        verdicts
    }

    fn suspension(&self, now: Time, player: PlayerId) -> Option<Verdict> {
        let (epoch, peer) = (self.unfinished(), self.committee.peer_of(player));
        let silent =
            Verdict::Silent { epoch, owed: self.oldest.as_ref().map_or(Owed::Batch, Search::owed) };
        // A record that has been signed must outlive the round trips that it takes to act on it.
        let is_late = (self.late_at.get(&player))
            .is_some_and(|at| now.since(*at) <= self.identity.tuning.prompt_time());
        let lapse = match self.presence.last_echo(player).and_then(|echo| echo.leave.clone()) {
            Some(request) => Lapse::Left(request),
            // Release 0.1 cannot ask.
            None if self.presence.level(peer) == Level::ONE
                && self.presence.is_unlisted(now, player) =>
            {
                return Some(silent);
            }
            None if self.identity.tuning.patience.is_none() => return is_late.then_some(silent),
            None if self.is_absent(now, player) => Lapse::Absent,
            None if is_late => Lapse::Late,
            None => return None,
        };
        Some(if self.committee.level >= Level::TWO {
            Verdict::Unseat { epoch, lapse }
        } else {
            silent
        })
    }

    /// Members complain only once their repairs have failed, so none can supply what it owes.
    fn is_absent(&self, now: Time, player: PlayerId) -> bool {
        self.presence.is_away(now, self.committee.peer_of(player))
            && self.presence.is_vouched(now, |echo| echo.awaited.contains(&player))
    }

    /// The wait is waived when the ledger `needs_room` to go on without another member.
    fn deserves_seat(&self, now: Time, player: PlayerId, needs_room: bool) -> bool {
        let peer = self.committee.peer_of(player);
        // Following the ledger takes round trips, so nobody is ever quite at its tip.
        let lag = self.identity.tuning.allowing(3, self.presence.round_trip(peer));
        let tip = self.watch.unfinished(now, lag.min(self.identity.tuning.delta));
        let has_caught_up = self.presence.echo(player).is_some_and(|echo| {
            echo.report.listed && echo.report.committed.next >= tip && echo.leave.is_none()
        });
        let has_waited = self.presence.prompt_for(now, peer) >= self.accounts.wait(player)
            && self.accounts.remaining_wait(player).is_zero();
        has_caught_up && !self.presence.is_away(now, peer) && (has_waited || needs_room)
    }

    /// An empty account costs a member half its share, and not its seat, if it is a body that it owes:
    /// its link may only be narrow.
    pub(super) fn smaller_share(&self, debt: &Debt) -> Option<Verdict> {
        debt.body_due.and(self.identity.tuning.patience)?;
        let pace = self.committee.member(debt.player).ok()?.pace / 2;
        let reports = match self.committee.level {
            Level::ONE => self.presence.reported().remove(&debt.player)?,
            _ => Vec::new(),
        };
        (pace > 0).then_some(Verdict::Pace { pace, reports })
    }

    /// A share comes back only after the wait, as a seat does.
    pub(super) fn is_early_restoration(&self, player: PlayerId, verdict: &Verdict) -> bool {
        let present = self.committee.member(player).map_or(0, |member| member.pace);
        matches!(verdict, Verdict::Pace { pace, .. } if *pace > present)
            && !self.accounts.remaining_wait(player).is_zero()
    }

    /// Whether a finding still holds, so that none can be kept and used later.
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
    fn is_in_doubt(&self, now: Time, player: PlayerId, margin: Duration) -> bool {
        let is_unable = |echo: &Echo| echo.leave.is_some() || !echo.report.listed;
        self.presence.is_away(now, self.committee.peer_of(player))
            || self.presence.last_echo(player).is_some_and(is_unable)
            || self.debts.iter().any(|debt| debt.player == player && debt.due + margin < now)
    }

    /// The nodes that are not known to run a release that can follow this order.
    pub fn unready_for(&self, order: &OrderKind) -> Vec<Peer> {
        let OrderKind::RaiseLevel(level) = order else { return Vec::new() };
        self.nodes().filter(|peer| self.presence.level(*peer) < *level).collect()
    }
}
