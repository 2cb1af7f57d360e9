//! Checkpoints for the players that wait for a seat.
//!
//! A checkpoint earns a seat only while it is younger than P, and on saturated links an ordinary
//! answer waits longer than that behind the member's own batches. So these leave at once, and are
//! limited in number instead.

use std::collections::BTreeMap;

use crate::protocol::sequencing::Committed;
use crate::service::Tuning;
use crate::types::wire::{Answer, Locator, Message, Query};
use crate::types::{Block, Level, Peer, PlayerId, Seal, Time};

/// When each player may have its next one.
#[derive(Default)]
pub struct Offers(BTreeMap<PlayerId, Time>);

impl Offers {
    /// The proof of the last commit, if `query` is a request for it that need not wait its turn.
    pub fn offer(
        &mut self,
        now: Time,
        to: Peer,
        query: &Query,
        ledger: Committed,
        tuning: &Tuning,
    ) -> Option<Message> {
        let Query::Blocks { from: from @ Locator::Last, .. } = *query else { return None };
        // At level 1 a player does not jump for its seat.
        let committee = Some(ledger.committee).filter(|it| it.level >= Level::TWO)?;
        let commit = ledger.commit?;
        let player = committee.player_of(to)?;
        committee.player(player).filter(|it| it.standing.awaits_seat())?;
        let due = self.0.entry(player).or_default();
        (*due <= now).then(|| {
            // A correct player asks once in P.
            *due = now + tuning.prompt_time() / 2;
            let blocks = vec![Block::bare(committee.number, Seal::Commit(commit.clone()))];
            Message::Answer(Answer::Blocks { from, blocks, more: false })
        })
    }
}
