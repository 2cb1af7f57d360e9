//! What the operators do once the ledger lists other auditors, or other keys for them or the authority.

use super::{Cluster, Process};
use crate::lab::sim::checker::CheckResult;
use crate::lab::sim::setup::{authority_key, second_auditor_key, second_authority_key};
use crate::lab::sim::world::HostKey;
use crate::types::{Peer, SecretKey};

impl Cluster {
    /// The one that the newest configuration lists.
    pub(super) fn authority_key(&self) -> &'static SecretKey {
        let is_first = self.checker.history.newest().authority == authority_key().public();
        if is_first { authority_key() } else { second_authority_key() }
    }

    /// Restarts each auditor, and the authority, with its second key once the ledger lists that.
    pub(super) fn switch_overseers_keys(&mut self) -> CheckResult {
        for auditor in self.setup.all_auditors() {
            let (host, key) = (self.setup.auditor_host(auditor), second_auditor_key(auditor));
            let peer = Peer::Node(key.public().link);
            if self.checker.history.newest().auditor_of(peer).is_some()
                && self.world.peer(host) != peer
            {
                self.crash(host);
                self.world.set_key(host, HostKey::Node(key.clone()));
                self.restart(host)?;
            }
        }
        let key = self.authority_key();
        if self.world.peer(self.authority).key() != key.public().link {
            self.world.crash(self.authority);
            self.world.set_key(self.authority, HostKey::Client(key.clone()));
            self.world.start(self.authority, Process::Authority(Default::default()));
        }
        Ok(())
    }

    /// An auditor that joins the master has heard no member yet, like one that has just started.
    pub(super) fn note_new_auditors(&mut self) {
        let committees = self.checker.history.committees();
        let mut unseen = committees.iter().skip(self.noted as usize + 1);
        if unseen.any(|committee| committee.is_handed_over()) {
            let (host, now) = (self.setup.auditor_hosts().start, self.world.now());
            self.surroundings.auditors_started.insert(host, now);
        }
        self.noted = self.checker.history.newest().number;
    }
}
