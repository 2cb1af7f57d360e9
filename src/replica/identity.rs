//! Who a replica is, and what a configuration says of it.

use crate::protocol::sequencing::{Committed, Sequencer};
use crate::types::{
    Committee, Halt, Incarnation, Player, PlayerId, Rejoin, SecretKey, Signed, Standing,
};

/// A replica signs for its player only while the configuration lists both its key and its disk.
///
/// Departure: the paper knows players by their keys alone. A wiped disk has forgotten what it
/// signed, so it must not pass for the old one.
#[derive(Clone, Debug)]
pub struct Identity {
    pub name: String,
    pub key: SecretKey,
    pub incarnation: Incarnation,
}

pub fn player_slot(name: &str, committee: &Committee) -> Option<usize> {
    committee.slot(committee.player_named(name)?)
}

impl Identity {
    /// The roster's entry under this name, whichever key and disk it lists.
    pub fn entry<'a>(&self, committee: &'a Committee) -> Option<(PlayerId, &'a Player)> {
        committee.roster().find(|(_, player)| player.name == self.name)
    }

    /// None for an observer, which is not in the roster.
    pub fn standing(&self, committee: &Committee) -> Option<Standing> {
        self.entry(committee).map(|(_, player)| player.standing)
    }

    /// The player's slot, even if another key or disk holds it.
    pub fn slot(&self, committee: &Committee) -> Option<usize> {
        player_slot(&self.name, committee)
    }

    pub fn is_listed(&self, committee: &Committee) -> bool {
        self.entry(committee).is_some_and(|(_, player)| {
            player.key == self.key.public() && player.incarnation == self.incarnation
        })
    }

    /// None unless the configuration seats this very replica.
    pub fn sequencer(&self, ledger: Committed) -> Option<Sequencer> {
        let slot = self.slot(ledger.committee).filter(|_| self.is_listed(ledger.committee))?;
        let (committee, commit) = (ledger.committee.clone(), ledger.commit.cloned());
        Some(Sequencer::new(committee, slot, self.key.clone(), commit))
    }

    /// What a replica asks while the configuration lists another disk for it.
    pub fn rejoin(&self, committee: &Committee) -> Option<Signed<Rejoin>> {
        let (player, entry) = self.entry(committee)?;
        let is_due = entry.key == self.key.public()
            && entry.incarnation != self.incarnation
            && !entry.standing.is_gone();
        let rejoin = Rejoin { player, incarnation: self.incarnation };
        is_due.then(|| Signed::new(rejoin, committee, &self.key))
    }

    /// Why this replica must stop now that `next` has followed `previous`, if it must.
    pub fn dismissal(&self, previous: &Committee, next: &Committee) -> Option<Halt> {
        let (_, player) = self.entry(next)?;
        if player.standing.is_gone() {
            Some(Halt::Gone(player.standing))
        } else if !self.is_listed(previous) || self.is_listed(next) {
            None
        } else if player.incarnation != self.incarnation {
            Some(Halt::DiskReplaced)
        } else {
            Some(Halt::KeyReplaced)
        }
    }
}
