//! The judge of a run. It stands outside the nodes, and knows only what they store, send and
//! acknowledge.
//!
//! Read `rules` first. `history` checks the ledger, `marks` its named sessions, `signed` each correct player's signatures, `blame`
//! the master's decisions, `pauses` how long the ledger stands still, and `durability`
//! that syncs come before sends.

mod blame;
pub mod durability;
mod history;
mod marks;
mod pauses;
mod rules;
mod signed;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

pub use blame::{Blame, Fault};
pub use history::{Entry, History};
pub use pauses::{Pauses, Trouble};
pub use rules::{CheckResult, Rule, Violation};
use signed::SignedLog;

use super::setup::Setup;
use crate::types::store::Request;
use crate::types::wire::{self, Message, Oversight, RecoveryStep, Sequencing};
use crate::types::{Attestation, Batch, NewConfiguration, PlayerId, Seal, Time};

/// Remembers all that was ever committed or signed in a run. No crash makes it forget, so it holds a
/// restarted node to what that node did before.
pub struct Checker {
    pub history: History,
    pub blame: Blame,
    pub pauses: Pauses,
    /// By configuration and correct player.
    signed: BTreeMap<(u64, PlayerId), SignedLog>,
}

impl Checker {
    pub fn new(setup: &Setup) -> Checker {
        let correct = setup.players().filter(|player| setup.is_correct(*player));
        let history = History::new(setup.genesis(), correct.collect());
        Checker {
            history,
            blame: Blame::new(setup),
            pauses: Pauses::new(setup),
            signed: BTreeMap::new(),
        }
    }

    /// A replica of `player` asked its storage for this.
    pub fn stored(&mut self, now: Time, player: PlayerId, request: &Request) -> CheckResult {
        match request {
            Request::Body { batch, .. } => self.history.remember(batch),
            Request::Block(block) | Request::Tail(block) => {
                if let Seal::Closed(successor) = &block.seal {
                    self.successor(now, successor)?;
                }
                self.history.commit(player, block)?;
            }
            // A checkpoint is a block of no epochs, which must start on the committed chain.
            Request::Jump { checkpoint, .. } => self.history.commit(player, &checkpoint.proof)?,
            Request::Closings(blocks) => {
                blocks.iter().try_for_each(|block| self.history.commit(player, block))?;
            }
            Request::History { blocks, .. } => {
                for (block, batches) in blocks {
                    let digests = block.bodies().map(|(.., digest)| digest);
                    Rule::ValidBlocks
                        .demands(digests.eq(batches.iter().map(Batch::digest)), || {
                            format!("p{player} fetched history with the wrong bodies")
                        })?;
                    self.history.commit(player, block)?;
                }
            }
            _ => {}
        }
        Ok(())
    }

    /// Some node sent this: a replica of `player`, or else an auditor or the authority.
    pub fn sent(&mut self, now: Time, player: Option<PlayerId>, message: &Message) -> CheckResult {
        if let Message::Oversight(_, Oversight::NewConfiguration(successor))
        | Message::Request(wire::Request::Recovery(RecoveryStep::Enter(successor))) = message
        {
            return self.successor(now, successor);
        }
        let Some(player) = player.filter(|player| self.history.is_correct(*player)) else {
            return Ok(());
        };
        let (Message::Sequencing(number, _) | Message::Oversight(number, _)) = message else {
            return Ok(());
        };
        let signed = self.signed.entry((*number, player)).or_default();
        let is_own = |attestation: &&Attestation| attestation.value.sender == player;
        let kept = match message {
            Message::Sequencing(
                _,
                Sequencing::Header(header) | Sequencing::Body { header: Some(header), .. },
            ) if header.sender() == player => signed.header(header),
            Message::Sequencing(_, Sequencing::Certificate(certificate)) => {
                let mut own = certificate.attestations.iter().filter(is_own);
                own.try_for_each(|attestation| signed.claims(&attestation.value))
            }
            Message::Oversight(_, Oversight::Status { status, .. })
                if status.value.player == player =>
            {
                let committee = self.history.committee(*number);
                committee.map_or(Ok(()), |committee| signed.status(status.value.chain(committee)))
            }
            _ => Ok(()),
        };
        kept.map_err(|how| {
            Rule::NoContradiction.broken(format_args!("in configuration {number}, p{player} {how}"))
        })
    }

    fn successor(&mut self, now: Time, successor: &NewConfiguration) -> CheckResult {
        match self.history.succeed(successor)? {
            Some(committee) => self.blame.judge(now, &committee),
            None => Ok(()),
        }
    }
}
