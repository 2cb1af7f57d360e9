//! Where a configuration's participants are on the links.

use crate::types::committee::Committee;
use crate::types::ids::{AuditorId, PlayerId};
use crate::types::network::Peer;

impl Committee {
    /// The member in `slot`, which must be below n.
    pub fn peer(&self, slot: usize) -> Peer {
        self.peer_of(self.members()[slot])
    }

    /// The player must be in the roster.
    pub fn peer_of(&self, player: PlayerId) -> Peer {
        Peer::Node(self.players[usize::from(player.0)].key.link)
    }

    pub fn member_peers(&self) -> impl Iterator<Item = Peer> {
        self.seats().map(|(_, player)| Peer::Node(player.key.link))
    }

    /// Every player that is neither expelled nor removed, with a seat or not.
    pub fn player_peers(&self) -> impl Iterator<Item = Peer> {
        let present = self.players.iter().filter(|player| !player.standing.is_gone());
        present.map(|player| Peer::Node(player.key.link))
    }

    pub fn auditor_peers(&self) -> impl Iterator<Item = Peer> {
        self.master.auditors.iter().map(|auditor| Peer::Node(auditor.key.link))
    }

    pub fn player_of(&self, peer: Peer) -> Option<PlayerId> {
        let Peer::Node(link) = peer else { return None };
        self.player_at(&link)
    }

    pub fn slot_of(&self, peer: Peer) -> Option<usize> {
        self.slot(self.player_of(peer)?)
    }

    pub fn auditor_of(&self, peer: Peer) -> Option<AuditorId> {
        let Peer::Node(link) = peer else { return None };
        self.master.auditor_at(&link)
    }

    /// Whether the peer is a node, but neither a member nor an auditor.
    pub fn is_outsider(&self, peer: Peer) -> bool {
        matches!(peer, Peer::Node(_))
            && self.slot_of(peer).is_none()
            && self.auditor_of(peer).is_none()
    }

    /// Who a peer is, for logs.
    pub fn name_of(&self, peer: Peer) -> &str {
        match (self.player_of(peer), self.auditor_of(peer), peer) {
            (Some(player), ..) => self.name(player),
            (_, Some(auditor), _) => &self.master.auditors[usize::from(auditor.0)].name,
            (.., Peer::Node(_)) => "an observer",
            (.., Peer::Client { .. }) => "a client",
        }
    }
}
