//! A configuration in force.

use std::ops::Deref;
use std::sync::Arc;

use super::batch::Quota;
use super::configuration::{Configuration, Player};
use super::crypto::{Domain, Hash, Scheme};
use super::ids::PlayerId;
use super::invalid::Invalid;

/// A legal configuration, with what follows from it. Cheap to clone.
///
/// A member's *slot* is its index among the members.
#[derive(Clone, Debug)]
pub struct Committee(Arc<Derived>);

#[derive(Clone, Debug)]
struct Derived {
    configuration: Configuration,
    hash: Hash,
    members: Vec<PlayerId>,
    scheme: Scheme,
    /// The hashes, by number, that this ledger's configurations are known to have.
    pinned: Arc<[Hash]>,
}

impl Deref for Committee {
    type Target = Configuration;
    fn deref(&self) -> &Configuration {
        &self.0.configuration
    }
}

impl Committee {
    pub fn new(configuration: Configuration) -> Result<Committee, Invalid> {
        configuration.check()?;
        let hash = Hash::of(Domain::Configuration, &configuration);
        let seated = configuration.roster().filter(|(_, player)| player.standing.is_seated());
        let members = seated.map(|(id, _)| id).collect();
        let (scheme, pinned) = (Scheme::ED25519, Arc::default());
        Ok(Committee(Arc::new(Derived { configuration, hash, members, scheme, pinned })))
    }

    /// Another configuration of the same ledger.
    pub fn followed_by(&self, next: Configuration) -> Result<Committee, Invalid> {
        Ok(Committee::new(next)?.under(self.scheme()).pinning(self.0.pinned.clone()))
    }

    /// From here on, no signature makes a configuration other than these follow.
    pub fn pinning(mut self, hashes: Arc<[Hash]>) -> Committee {
        Arc::make_mut(&mut self.0).pinned = hashes;
        self
    }

    /// The hash that the successor must have.
    pub fn pinned_successor(&self) -> Option<&Hash> {
        self.0.pinned.get(usize::try_from(self.number).ok()?.checked_add(1)?)
    }

    pub fn under(mut self, scheme: Scheme) -> Committee {
        Arc::make_mut(&mut self.0).scheme = scheme;
        self
    }

    pub fn scheme(&self) -> Scheme {
        self.0.scheme
    }

    pub fn hash(&self) -> &Hash {
        &self.0.hash
    }

    pub fn members(&self) -> &[PlayerId] {
        &self.0.members
    }

    pub fn n(&self) -> usize {
        self.0.members.len()
    }

    pub fn slot(&self, player: PlayerId) -> Option<usize> {
        self.0.members.binary_search(&player).ok()
    }

    pub fn member(&self, id: PlayerId) -> Result<&Player, Invalid> {
        let seated = self.player(id).filter(|player| player.standing.is_seated());
        seated.ok_or(Invalid("the signer is not a member"))
    }

    /// The members in slot order.
    pub fn seats(&self) -> impl Iterator<Item = (PlayerId, &Player)> {
        self.roster().filter(|(_, player)| player.standing.is_seated())
    }

    pub fn quotas(&self) -> impl Iterator<Item = Quota> {
        self.seats().map(|(_, player)| player.quota())
    }
}
