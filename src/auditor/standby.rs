//! An auditor that signs nothing: it is not in the master yet, or no longer, or is frozen for a recovery.
//!
//! It follows the configurations, and serves what it holds. A retired one may be all that has the
//! successor, or the bodies that its closing kept. So it stays until it has proof of a later commit,
//! which takes the vote of every member, and so shows that none still waits for those.

use std::collections::BTreeSet;
use std::io::{self, Read, Write};
use std::time::Duration;

use borsh::{BorshDeserialize, BorshSerialize};

use crate::types::wire::{Locator, Message, Query};
use crate::types::{Block, Committee, Network, Peer, Seal, Time};

/// How long it still answers once it may go, so that `fl admin` learns what became of its order.
const LAST_ANSWERS: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Standby {
    /// Far behind, the nodes that its configuration lists may all have left.
    linked: BTreeSet<Peer>,
    asks_at: Time,
    /// Whether an earlier master had this auditor's key, and the present one has not.
    is_retired: bool,
    leaves_at: Option<Time>,
}

impl Standby {
    pub fn note_link(&mut self, peer: Peer, is_up: bool) {
        match peer {
            Peer::Node(_) if is_up => _ = self.linked.insert(peer),
            _ => _ = self.linked.remove(&peer),
        }
    }

    /// For each configuration, with whether it and its parent list this auditor.
    pub fn enter(&mut self, was_listed: bool, is_listed: bool) {
        self.is_retired = (self.is_retired || was_listed) && !is_listed;
        self.leaves_at.take_if(|_| is_listed);
        self.asks_at = Time::ZERO;
    }

    /// Tells every node which configuration this is, so that whichever of the two is behind catches up.
    pub fn advance(
        &mut self,
        now: Time,
        period: Duration,
        committee: &Committee,
        network: &mut dyn Network,
    ) {
        if now < self.asks_at {
            return;
        }
        self.asks_at = now + period;
        let linked = || self.linked.iter().copied();
        committee.announcement(committee.base.next).send_all(network, linked());
        if self.awaits_commit() {
            let members = linked().filter(|peer| committee.slot_of(*peer).is_some());
            Message::Query(Query::Blocks { from: Locator::Last, wait: false })
                .send_all(network, members);
        }
    }

    pub fn note_last_block(&mut self, now: Time, block: &Block, committee: &Committee) {
        if let Seal::Commit(commit) = &block.seal
            && self.awaits_commit()
            && commit.check_commit(committee).is_ok()
        {
            tracing::info!("the members have committed without this auditor, so it may go");
            self.leaves_at = Some(now + LAST_ANSWERS);
        }
    }

    pub fn must_leave(&self, now: Time) -> bool {
        self.leaves_at.is_some_and(|at| at <= now)
    }

    pub fn deadline(&self) -> Time {
        self.asks_at
    }

    fn awaits_commit(&self) -> bool {
        self.is_retired && self.leaves_at.is_none()
    }
}

/// Whether the auditor has promised the authority to sign no more in this configuration.
///
/// It ends the saved state, and is left out unless it is set. So release 0.1 reads the state of any
/// other auditor, and refuses one whose promise it would break.
#[derive(Clone, Copy, Default)]
pub struct Frozen(pub bool);

impl BorshSerialize for Frozen {
    fn serialize<W: Write>(&self, out: &mut W) -> io::Result<()> {
        if self.0 { self.0.serialize(out) } else { Ok(()) }
    }
}

impl BorshDeserialize for Frozen {
    fn deserialize_reader<R: Read>(input: &mut R) -> io::Result<Frozen> {
        let mut byte = [0];
        Ok(Frozen(input.read(&mut byte)? == 1 && borsh::from_slice(&byte)?))
    }
}
