//! How long the ledger may stand still while a follower has work.

use std::time::Duration;

use super::rules::{CheckResult, Rule};
use crate::lab::sim::setup::Setup;
use crate::types::{Committee, Epoch, Quota, Time};

/// The message delays, each with a sync, from the grounds for a closing to the next commit.
const CLOSING_DELAYS: u32 = 24;
/// A member may take P in each step of a search, and the complaint takes one more.
const FEW: u32 = 5;
/// Slow members may hold commits up for longer than that in one part in this many of the time: a
/// twentieth by their accounts, and less again by the closings that unseat them and seat them again.
const SMALL_PART: u32 = 10;
/// An excuse lapses after this many Δ in which nothing was under way.
const IDLE_DELTAS: u32 = 3;

/// What is wrong at a moment at which the promises hold: there is room, and at most f members and t
/// auditors are faulty.
#[derive(Clone, Copy, Default)]
pub struct Trouble {
    /// Members that are down.
    pub outages: u32,
    /// Players that are byzantine or slow.
    pub laggards: u32,
    /// No pause counts before then, since the master gives Δ to a member that it has never heard.
    pub excused_until: Time,
}

/// Times each pause by looking at the ledger, and keeps one account of those that are too long.
pub struct Pauses {
    delta: Duration,
    /// P, and what one closing may take.
    allowance: Duration,
    closing: Duration,
    smallest_share: Duration,
    /// When the present pause was first seen, and the epoch and configuration then.
    pause: Option<(Time, Epoch, u64)>,
    worst: Trouble,
    /// The epoch whose pause does not count, and until when.
    excused: Option<(Epoch, Time)>,
    looked_at: Time,
    drawn: Duration,
    /// The sum of the players' paces, when last looked at.
    paces: u32,
}

impl Pauses {
    pub fn new(setup: &Setup) -> Pauses {
        let (tuning, delay) = (setup.tuning, setup.longest_delay());
        Pauses {
            delta: tuning.delta,
            allowance: tuning.allowing(2, 2 * delay) + tuning.probe_period(),
            closing: u32::from(setup.largest_t()) * tuning.allowing(3, 2 * delay)
                + CLOSING_DELAYS * delay,
            smallest_share: tuning.wire_time(Quota::MIN.max_body_bytes()),
            pause: None,
            worst: Trouble::default(),
            excused: None,
            looked_at: Time::ZERO,
            drawn: Duration::ZERO,
            paces: 0,
        }
    }

    /// The promises do not hold at present. A closing that begins now may be slow to end, so they hold
    /// again only from the next commit, or once the ledger has been idle for a while.
    pub fn excuse(&mut self, now: Time, unfinished: Epoch) {
        self.excused = Some((unfinished, now + IDLE_DELTAS * self.delta));
    }

    pub fn is_excused(&self, now: Time, unfinished: Epoch) -> bool {
        self.excused.is_some_and(|(epoch, until)| epoch == unfinished && now < until)
    }

    /// `trouble` is None unless a follower has work.
    pub fn look(
        &mut self,
        now: Time,
        unfinished: Epoch,
        newest: &Committee,
        trouble: Option<Trouble>,
    ) -> CheckResult {
        let passed = now.since(std::mem::replace(&mut self.looked_at, now));
        self.drawn = self.drawn.saturating_sub(passed / SMALL_PART);
        // A smaller share refills its member's account.
        let paces = newest.players.iter().map(|player| u32::from(player.pace)).sum();
        if paces < std::mem::replace(&mut self.paces, paces) {
            (self.drawn, self.pause) = (self.drawn.saturating_sub(self.delta), None);
        }
        let trouble = trouble.filter(|_| !self.is_excused(now, unfinished));
        self.pause.take_if(|(_, epoch, _)| *epoch != unfinished || trouble.is_none());
        let Some(trouble) = trouble else { return Ok(()) };
        let so_far = if self.pause.is_some() { self.worst } else { trouble };
        let (outages, laggards) =
            (trouble.outages.max(so_far.outages), trouble.laggards.max(so_far.laggards));
        self.worst = Trouble { outages, laggards, ..trouble };
        let (since, _, configuration) = *self.pause.get_or_insert((now, unfinished, newest.number));
        let pause = now.since(since.max(trouble.excused_until));
        if laggards == 0 {
            let closings = 1 + (newest.number - configuration) as u32;
            let limit = outages.max(1) * self.allowance + closings * self.closing;
            return Rule::BriefPause.demands(pause <= limit, || {
                format!(
                    "epoch {unfinished} has waited {pause:?} for {outages} members that are down"
                )
            });
        }
        let limit = (FEW + outages) * self.allowance + self.smallest_share + self.closing;
        self.drawn += passed.min(pause.saturating_sub(limit));
        Rule::SmallHoldUp.demands(self.drawn <= laggards * (self.delta + limit), || {
            format!(
                "pauses beyond {limit:?} add up to {:?}, with epoch {unfinished} at {pause:?}",
                self.drawn
            )
        })
    }
}
