//! Who an auditor is.

use crate::service::Tuning;
use crate::types::{AuditorId, Committee, Peer, SecretKey};

/// An auditor's place in the master and its key, with its own bounds.
#[derive(Clone)]
pub struct AuditorIdentity {
    /// In the configuration in force. `AuditorId::NONE` if that does not list the key.
    pub id: AuditorId,
    pub key: SecretKey,
    pub tuning: Tuning,
}

impl AuditorIdentity {
    pub fn new(committee: &Committee, key: SecretKey, tuning: Tuning) -> AuditorIdentity {
        let id = committee.master.auditor_at(&key.public().link).unwrap_or(AuditorId::NONE);
        AuditorIdentity { id, key, tuning }
    }

    pub fn is_listed(&self) -> bool {
        self.id != AuditorId::NONE
    }

    /// The other auditors.
    pub fn others(&self, committee: &Committee) -> impl Iterator<Item = Peer> {
        committee.auditor_peers().filter(|peer| committee.auditor_of(*peer) != Some(self.id))
    }
}
