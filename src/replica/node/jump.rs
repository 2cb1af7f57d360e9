//! Going on from a checkpoint without the blocks before it, and fetching those afterwards.

use std::time::Duration;

use super::Replica;
use crate::replica::role::Role;
use crate::replica::scout::{Reason, Scout};
use crate::replica::walk::Surroundings;
use crate::types::wire::{Answer, Gap, Message, send};
use crate::types::{Committee, Error, Halt, Level, Network, Peer, Time, Tip};

impl Replica {
    /// Gives `answer` to the part that asked for it, or returns it for catching up.
    pub(super) fn route_answer(
        &mut self,
        now: Time,
        from: Peer,
        answer: Answer,
        network: &mut dyn Network,
    ) -> Result<Option<Answer>, Error> {
        if Scout::is_own(&answer) {
            let next = self.scout.take(from, answer, self.history.end())?;
            send(network, next.map(|query| Message::Query(query).to(from)));
            return Ok(None);
        }
        let is_taken =
            self.clients.take_answer(now, from, &answer) || self.backfill.take(now, from, &answer);
        // A refusal names no query. It can concern the ledger's end only if the horizon is not below.
        if let Answer::Unavailable(Gap::Forgotten { kept_from }) = answer {
            let length = self.history.tip().length;
            if kept_from < length || (kept_from == length && is_taken) {
                return Ok(None);
            }
            self.scout.note_refusal(now, self.history.end().point());
            return Ok(Some(answer));
        }
        Ok((!is_taken).then_some(answer))
    }

    /// Jumps if catching up block by block is impossible, or would keep the player from its seat.
    pub(super) fn jump_if_due(&mut self, now: Time, network: &mut dyn Network) {
        if self.halt().is_some() {
            return;
        }
        let (delta, ledger) = (self.tuning.delta, self.history.end());
        let pursuit = self.catch_up.pursuit(ledger, &self.tuning);
        let is_voter = !matches!(self.role, Role::Observer);
        let sources = || self.catch_up.replicas(ledger.committee);
        send(network, self.scout.advance(now, delta, pursuit, is_voter, sources));
        let Some((reason, entered, proof)) = self.scout.proposal(now, delta, ledger) else {
            return;
        };
        let end = proof.end();
        if self.may_jump(reason, &entered) {
            let jumped = self.jump(now, pursuit.period, entered, end, network);
            jumped.unwrap_or_else(|halt| self.fail(now, None, halt.into()));
        }
    }

    fn may_jump(&self, reason: Reason, entered: &[Committee]) -> bool {
        let (tip, newest) = (self.history.tip(), entered.last().unwrap_or(self.committee()));
        let closing = entered.first().map(|next| next.base);
        // Such a successor proves a fork, which catching up halts on.
        if closing.is_some_and(|base| base.next <= tip.next && base != tip) {
            return false;
        }
        if let Some(voter) = self.role.sequencer() {
            // It may be the only correct holder of a chain that it has voted, so it commits that first.
            let holds = |base: Tip| base != tip && voter.epoch_map.chain().holds(&base);
            return reason == Reason::Stuck && closing.is_some_and(|base| !holds(base));
        }
        reason == Reason::Stuck || self.jumps_freely(newest)
    }

    /// An archive goes forward, so that it gets each block before its sources prune it. And at level 1
    /// a directory stays fit for release 0.1 if it can.
    fn jumps_freely(&self, newest: &Committee) -> bool {
        let is_eager = self.is_bounded || self.identity.entry(newest).is_some();
        is_eager && newest.level >= Level::TWO && matches!(self.role, Role::Observer)
    }

    pub(super) fn expects_jump(&self, now: Time) -> bool {
        let ledger = self.history.end();
        self.scout.expects_jump(now, ledger) && self.jumps_freely(self.scout.newest(ledger))
    }

    /// Moves the ledger to `end`, through the configurations that are `entered` on the way.
    fn jump(
        &mut self,
        now: Time,
        period: Duration,
        entered: Vec<Committee>,
        end: Tip,
        network: &mut dyn Network,
    ) -> Result<(), Halt> {
        let path: Vec<_> = [self.committee().clone()].into_iter().chain(entered).collect();
        self.doubt_sessions(&path, end)?;
        let Some(checkpoint) = self.scout.take_checkpoint(now, period, self.tuning.delta) else {
            return Ok(());
        };
        tracing::info!(
            "going on from a checkpoint at position {}, in configuration {}; this replica's ledger \
             ended at {}",
            end.length,
            checkpoint.proof.span().to.configuration,
            self.history.tip().length
        );
        path.windows(2).for_each(|pair| self.note_dismissal(now, &pair[0], &pair[1]));
        self.history.jump(now, checkpoint, &path[1..], &self.clients.sessions, &mut self.writes);
        self.counters.jumps += 1;
        self.writes.settle_soon(now);
        self.readers.note_commit();
        self.catch_up.note_jump(network);
        self.take_role(now, network);
        // The master gives a seat only after a sync, and the checkpoint is ageing.
        if matches!(self.role, Role::Observer) && self.writes.can_sync() {
            self.sync(now, None);
        }
        Ok(())
    }

    /// Has the sessions forget whatever the player's own batches on the way to `end` may have changed.
    ///
    /// Fails if this very disk must have proposed more there than it remembers.
    fn doubt_sessions(&mut self, path: &[Committee], end: Tip) -> Result<(), Halt> {
        let (signed, start) = (self.hard_state(), self.history.tip().next);
        let proposals = signed.member_state.map_or(0, |state| state.proposals.len());
        let proposed = (signed.configuration, signed.committed.next.plus(proposals as u64));
        let ends = path[1..].iter().map(|next| next.base.next).chain([end.next]);
        let mut is_in_doubt = false;
        for (index, (committee, until)) in path.iter().zip(ends).enumerate() {
            let is_seated = self.identity.slot(committee).is_some();
            let has_batches = is_seated && until > start.max(committee.base.next);
            if has_batches
                && self.identity.is_listed(committee)
                && (committee.number, until) > proposed
            {
                return Err(Halt::RolledBack);
            }
            let Some(voter) = self.role.sequencer().filter(|_| index == 0) else {
                is_in_doubt |= has_batches;
                continue;
            };
            // A member has one batch for each epoch, so the closing point says which were committed.
            let own = |epoch| voter.epoch_map.batch(epoch, voter.slot);
            let dropped = until.until(voter.proposed()).filter_map(own);
            self.counters.transactions_requeued += self.clients.requeue(dropped);
            let committed =
                || start.until(until).filter_map(|epoch| Some((epoch, own(epoch)?.ids())));
            self.clients
                .doubt(end.next, Some(committed().flat_map(|it| it.1.sessions()).collect()));
            // Its peers may have pruned these marks.
            for (epoch, ids) in committed().rev() {
                ids.marks.iter().for_each(|mark| self.clients.sessions.restore_mark(*mark, epoch));
            }
        }
        self.clients.doubt(end.next, (!is_in_doubt).then(Default::default));
        Ok(())
    }

    /// Fetches history. Sessions that wait for some go first, and at full speed.
    pub(super) fn look_back(&mut self, now: Time, network: &mut dyn Network) {
        if !self.clients.is_rebuilding() && !self.backfill.has_work() {
            return;
        }
        let (delta, ledger) = (self.tuning.delta, self.history.end());
        let (committees, sources) =
            (self.history.committees(), &self.catch_up.replicas(ledger.committee));
        let around = Surroundings { now, delta, committees, sources };
        if let Some((player, _)) = self.identity.entry(ledger.committee) {
            send(network, self.clients.rebuild(around, player, ledger.point()));
        }
        if !self.clients.is_rebuilding() {
            let is_busy = now.since(self.history.grew_at()) < delta / 2;
            send(network, self.backfill.advance(around, is_busy, &mut self.writes));
        }
    }

    pub(super) fn look_back_deadline(&self) -> Option<Time> {
        match self.clients.is_rebuilding() {
            true => self.clients.deadline(),
            false => self.backfill.deadline(),
        }
    }
}
