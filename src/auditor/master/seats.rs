//! Who loses a seat, or some of a share, and who gets a seat: the verdicts that one auditor signs.
//!
//! Closing a configuration is safe whenever it happens, so the master need not wait for Δ to go on
//! without a member. It needs Δ only to call that a fault.

use std::collections::BTreeMap;

use super::detection::{ConfigurationState, log_own_fault};
use super::search::Search;
use crate::service::Debt;
use crate::types::wire::Oversight;
use crate::types::{
    Lapse, Level, Network, OrderKind, Owed, Peer, PlayerId, Record, Signed, Standing, Time, Topic,
    Verdict,
};

impl ConfigurationState {
    /// Signs what this auditor sees for itself, and takes back what it no longer does.
    pub(super) fn judge(&mut self, now: Time, is_period_over: bool, network: &mut dyn Network) {
        let mut verdicts = self.timing.finish(now);
        verdicts.retain(|(player, verdict)| !self.is_early_restoration(*player, verdict));
        for debt in self.accounts.settle(now, self.committee.f, &self.debts) {
            match self.smaller_share(&debt) {
                Some(verdict) => verdicts.push((debt.player, verdict)),
                None if debt.body_due.is_none_or(|due| due < now) => {
                    _ = self.late_at.insert(debt.player, now)
                }
                None => {}
            }
        }
        self.note_doubts(now);
        let seats = self.seat_verdicts(now);
        let holds = |record: &Record| {
            let is_own_view = record.auditor == self.identity.id
                && !matches!(record.verdict, Verdict::Pace { .. });
            self.is_recent(now, record) && (!is_own_view || seats.contains_key(&record.player))
        };
        let outdated = self.pool.outdated(holds, |finding| self.is_current(now, finding));
        self.pool.withdraw(outdated);
        if is_period_over {
            self.pool.records_of(self.identity.id).for_each(|it| self.share(it.clone(), network));
            self.timing.start_if_due(now, self.detector.proposed(), || self.presence.reported());
        }
        for (player, verdict) in verdicts.into_iter().chain(seats) {
            self.record(now, player, verdict, network);
        }
    }

    /// A record becomes a finding with those of t other auditors.
    fn record(&mut self, now: Time, player: PlayerId, verdict: Verdict, network: &mut dyn Network) {
        let record = Record { auditor: self.identity.id, player, verdict };
        let topic = record.topic(&self.committee);
        self.seen_at.insert(topic, now);
        if !self.pool.has_record(topic, self.identity.id) {
            match (&record.verdict, self.committee.name(player)) {
                (Verdict::Unseat { lapse, .. }, name) => {
                    tracing::warn!("{name} must give up its seat: {}", lapse.cause())
                }
                (_, name) if topic == Topic::Suspend(player) => {
                    tracing::warn!("{name} does not answer")
                }
                _ => {}
            }
            let record = Signed::new(record, &self.committee, &self.identity.key);
            self.share(record.clone(), network);
            log_own_fault(self.pool.add_record(record));
        }
    }

    fn share(&self, record: Signed<Record>, network: &mut dyn Network) {
        let record = self.committee.oversight(Oversight::Record(Box::new(record)));
        record.send_all(network, self.identity.others(&self.committee));
    }

    /// The verdicts on seats that hold at this moment.
    fn seat_verdicts(&self, now: Time) -> BTreeMap<PlayerId, Verdict> {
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
        self.presence.is_away_alone(now, self.committee.peer_of(player))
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
    fn smaller_share(&self, debt: &Debt) -> Option<Verdict> {
        debt.body_due.and(self.identity.tuning.patience)?;
        let pace = self.committee.member(debt.player).ok()?.pace / 2;
        let reports = match self.committee.level {
            Level::ONE => self.presence.reported().remove(&debt.player)?,
            _ => Vec::new(),
        };
        (pace > 0).then_some(Verdict::Pace { pace, reports })
    }

    /// A share comes back only after the wait, as a seat does.
    fn is_early_restoration(&self, player: PlayerId, verdict: &Verdict) -> bool {
        let present = self.committee.member(player).map_or(0, |member| member.pace);
        matches!(verdict, Verdict::Pace { pace, .. } if *pace > present)
            && !self.accounts.remaining_wait(player).is_zero()
    }

    /// The nodes that are not known to run a release that can follow this order.
    pub fn unready_for(&self, order: &OrderKind) -> Vec<Peer> {
        let OrderKind::RaiseLevel(level) = order else { return Vec::new() };
        self.nodes().filter(|peer| self.presence.level(*peer) < *level).collect()
    }
}
