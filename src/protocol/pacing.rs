//! When to propose.
//!
//! A batch from anyone obliges an answer at once. Beyond that, on a fast network a partial batch
//! waits until nothing is in flight, so batches grow with the load. On a slow one, everyone keeps
//! proposing with a common period for a while after any transaction, so that the next does not
//! spend a delay waking the others.

use std::time::Duration;

use crate::format::configuration::Committee;
use crate::format::ids::Epoch;
use crate::format::time::Time;

/// From this round trip on, waking the others costs more than empty epochs do.
const SLOW_ROUND_TRIP: Duration = Duration::from_millis(5);
/// Each epoch costs a member one signature check for every other.
const PERIOD_PER_CHECK: Duration = Duration::from_millis(1);
const WARM_ROUND_TRIPS: u32 = 3;
/// A commit lags once it has taken this many delays more than its rounds. A repair takes two.
const SPARE_DELAYS: u32 = 3;
const EPOCHS_WHILE_LAGGING: u64 = 4;
/// Each stretch of this length in a commit's path takes one more full batch to fill.
const DELAY_PER_FULL_BATCH: Duration = Duration::from_millis(5);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Load {
    None,
    Partial,
    Full,
}

/// Where a member stands when it considers proposing `epoch`.
pub struct Outlook {
    pub epoch: Epoch,
    pub load: Load,
    pub uncommitted: u64,
    /// How long ago it proposed the oldest of those.
    pub commit_awaited_for: Duration,
    pub unvoted: u64,
    /// How many epochs this member is ahead of the last one that it has heard from.
    pub lead: u64,
    /// How many whole quotas its uncommitted batches add up to.
    pub quotas_in_flight: u64,
    /// A header is about to be signed anyway.
    pub can_ride: bool,
}

/// When a member's newest batch was sent, as far as its arrival tells.
#[derive(Clone, Copy)]
struct Phase {
    epoch: Epoch,
    sent: Time,
    arrived: Time,
}

pub struct Pacer {
    committee: Committee,
    fixed_period: Option<Duration>,
    /// One way, to the farthest member.
    delay: Duration,
    warm_until: Time,
    proposed_at: Time,
    phases: Vec<Option<Phase>>,
}

impl Pacer {
    pub fn new(committee: Committee, fixed_period: Option<Duration>) -> Pacer {
        Pacer {
            phases: vec![None; committee.n()],
            delay: Duration::ZERO,
            warm_until: Time::ZERO,
            proposed_at: Time::ZERO,
            committee,
            fixed_period,
        }
    }

    pub fn set_delay(&mut self, delay: Duration) {
        self.delay = delay;
    }

    pub fn note_transactions(&mut self, now: Time) {
        self.warm_until = now + 2 * WARM_ROUND_TRIPS * self.delay.max(self.period());
    }

    pub fn note_proposal(&mut self, now: Time) {
        self.proposed_at = now;
    }

    pub fn note_arrival(&mut self, now: Time, slot: usize, epoch: Epoch, round_trip: Duration) {
        if self.phases[slot].is_none_or(|phase| phase.epoch < epoch) {
            self.phases[slot] = Some(Phase { epoch, sent: now - round_trip / 2, arrived: now });
        }
    }

    /// When to propose unasked, unless something happens first.
    pub fn due(&self, now: Time, outlook: &Outlook) -> Option<Time> {
        let is_slow = self.fixed_period.is_some() || 2 * self.delay >= SLOW_ROUND_TRIP;
        let is_warm = is_slow && now < self.warm_until;
        // When commits lag, more epochs only queue, and empty ones waste their proposer's place.
        let is_lagging = outlook.commit_awaited_for
            > (self.rounds() + SPARE_DELAYS) * self.delay.max(self.period());
        match outlook.load {
            Load::None if is_lagging => None,
            _ if is_lagging && outlook.uncommitted >= EPOCHS_WHILE_LAGGING => None,
            Load::Full => (outlook.quotas_in_flight < self.full_batches()).then_some(now),
            _ if is_warm => self.next_tick(now, outlook),
            Load::Partial => {
                (is_slow && outlook.lead == 0 || outlook.uncommitted == 0).then_some(now)
            }
            Load::None => None,
        }
    }

    /// Once there are as many unvoted epochs as fit in one delay, each vote frees a place for the
    /// next proposal, and the two share a signature. That also keeps the members in step.
    fn next_tick(&self, now: Time, outlook: &Outlook) -> Option<Time> {
        let (period, per_delay) = (self.period(), self.epochs_per_delay());
        if outlook.lead > 2 * per_delay + 1 {
            return None;
        }
        let own = match (outlook.unvoted < per_delay, outlook.can_ride) {
            (true, true) => self.proposed_at + period / 2,
            (true, false) => self.proposed_at + period,
            (false, _) => self.proposed_at + 2 * period,
        };
        let recent = self.phases.iter().flatten().filter(|it| now.since(it.arrived) < 2 * period);
        let a_period_behind = recent.map(|phase| {
            let epochs = outlook.epoch.since(phase.epoch).min(self.committee.window.into());
            phase.sent + period * (epochs as u32 + 1)
        });
        Some(a_period_behind.fold(own, Time::min))
    }

    fn period(&self) -> Duration {
        self.fixed_period.unwrap_or(self.delay / self.epochs_per_delay() as u32)
    }

    fn epochs_per_delay(&self) -> u64 {
        let checks = (self.committee.n() as u32 - 1).max(1);
        let affordable = (self.delay / 7).max(PERIOD_PER_CHECK * checks);
        let wanted = self.delay.div_duration_f64(self.fixed_period.unwrap_or(affordable)).round();
        let fits_window = u64::from(self.committee.window) / u64::from(self.rounds() + 1);
        (wanted as u64).min(fits_window).max(1)
    }

    fn full_batches(&self) -> u64 {
        2 + (self.delay * self.rounds()).div_duration_f64(DELAY_PER_FULL_BATCH) as u64
    }

    fn rounds(&self) -> u32 {
        if self.committee.round3_quorum() > 0 { 3 } else { 2 }
    }
}
