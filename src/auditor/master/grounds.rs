//! When an auditor begins to close a configuration (Algorithm 2, lines 7-8), and on what terms it goes on.

use super::detection::ConfigurationState;
use super::reconfiguration::{Known, Reconfiguration, SavedReconfiguration};
use crate::auditor::agreement::Quick;
use crate::protocol::findings::apply_findings;
use crate::types::{Finding, Invalid, Level, LostState, Network, Reconfig, Time, Topic, require};

impl ConfigurationState {
    pub fn resume_reconfiguration(&mut self, saved: SavedReconfiguration) -> Result<(), LostState> {
        let checked = saved.findings.iter().try_for_each(|it| it.check(&self.committee).map(drop));
        checked.map_err(|_| LostState("a stored finding is not of its configuration"))?;
        self.reconfiguration =
            Some(Reconfiguration::new(self.committee.clone(), &self.identity, saved));
        Ok(())
    }

    /// A freeze stops the ledger until n-f statuses have come, so fewer members must not be frozen:
    /// they may be committing, with only this auditor cut off from them. Once there are grounds, it
    /// therefore probes again, and waits for n-f answers.
    pub(super) fn close_if_harmless(&mut self, now: Time) {
        match self.grounds_since {
            _ if self.reconfiguration.is_some() => {}
            _ if !self.pool.has_grounds(now) => self.grounds_since = None,
            None => {
                self.grounds_since = Some(now);
                self.watch.probe_at_once();
            }
            Some(since) if self.presence.unable(now, since).len() <= self.committee.f.into() => {
                self.close(now, self.pool.findings());
            }
            Some(_) => {}
        }
    }

    /// Takes another auditor's call to close.
    pub(super) fn handle_reconfig(
        &mut self,
        now: Time,
        reconfig: &Reconfig,
    ) -> Result<(), Invalid> {
        let topics = Topic::PER_PLAYER * self.committee.players.len() + 1;
        require(reconfig.findings.len() <= topics, "a call to close has too many findings")?;
        reconfig.findings.iter().try_for_each(|finding| self.file(now, finding.clone()))?;
        // Of t+1 endorsers one is correct, so it had current grounds and heard enough members answer.
        // Those may be frozen by now, and then the closing must be finished on whatever grounds.
        let t = usize::from(self.committee.master.t);
        if self.reconfiguration.is_none() && reconfig.endorsers(&self.committee) > t {
            apply_findings(&self.committee, &reconfig.findings)?;
            let current = Some(self.pool.findings()).filter(|findings| !findings.is_empty());
            self.close(now, current.unwrap_or_else(|| reconfig.findings.clone()));
        }
        let Some(reconfiguration) = &mut self.reconfiguration else { return Ok(()) };
        reconfig.endorsements.iter().try_for_each(|it| reconfiguration.add_endorsement(*it))
    }

    fn close(&mut self, now: Time, findings: Vec<Finding>) {
        tracing::info!("closing configuration {}", self.committee.number);
        self.grounds_since = Some(now);
        let saved = SavedReconfiguration::new(findings);
        self.reconfiguration =
            Some(Reconfiguration::new(self.committee.clone(), &self.identity, saved));
    }

    pub fn advance_reconfiguration(
        &mut self,
        now: Time,
        process_time: Time,
        network: &mut dyn Network,
    ) {
        let Some(mut reconfiguration) = self.reconfiguration.take() else { return };
        let round_trips = self.committee.member_peers().map(|it| self.presence.allowance(it));
        let period = round_trips.max().unwrap_or_default().min(self.identity.tuning.delta / 2);
        // A player can tell each auditor something else of its disk, so its signature must do here.
        let is_current = |it: &Finding| {
            matches!(it, Finding::Rejoin(_)) || self.pool.has(it) || self.is_current(now, it)
        };
        reconfiguration.agreement.set_quick(self.quick_attempts(now));
        let known = Known { pool: &self.pool, detector: &self.detector, is_current: &is_current };
        reconfiguration.advance(process_time, period, known, network);
        self.reconfiguration = Some(reconfiguration);
    }

    /// None if patience is off, or the auditors that answer and know quick attempts are no quorum.
    pub(super) fn quick_attempts(&self, now: Time) -> Option<Quick> {
        self.identity.tuning.patience?;
        let others = || self.identity.others(&self.committee);
        let new = others().filter(|peer| self.presence.level(*peer) >= Level::TWO);
        let new = new.filter(|peer| !self.presence.is_away(now, *peer));
        let mut round_trips: Vec<_> = new.map(|peer| self.presence.round_trip(peer)).collect();
        round_trips.sort_unstable();
        // The farthest of the nearest quorum, so that posing as distant lengthens nothing.
        let round_trip = round_trips.get(self.committee.master.quorum().checked_sub(2)?)?;
        let absent = others().filter(|peer| self.presence.is_away(now, *peer));
        let absent = absent.filter_map(|peer| self.committee.auditor_of(peer)).collect();
        Some(Quick { length: self.identity.tuning.allowing(3, *round_trip), absent })
    }
}
