//! Who an auditor is.

use crate::service::Tuning;
use crate::types::{AuditorId, Committee, Peer, SecretKey};

/// An auditor's place in the master and its key, with its own bounds.
#[derive(Clone)]
pub struct AuditorIdentity {
    pub id: AuditorId,
    pub key: SecretKey,
    pub tuning: Tuning,
}

impl AuditorIdentity {
    /// The other auditors.
    pub fn others(&self, committee: &Committee) -> impl Iterator<Item = Peer> {
        committee.auditor_peers().filter(|peer| committee.auditor_of(*peer) != Some(self.id))
    }
}
