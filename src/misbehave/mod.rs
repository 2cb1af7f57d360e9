//! Departures from the protocol, for experiments.

mod kinds;

use std::ops::Deref;
use std::time::Duration;

pub use kinds::{AuditorMisbehaviour, BadMisbehaviour, Misbehaviour};

use crate::format::crypto::SecretKey;
use crate::format::time::Time;
use crate::ledger::{Request, Response};
use crate::link::{Event, Network, Node};
use crate::master::Auditor;
use crate::protocol::Replica;

/// A replica with its driver API (the `&self` part by `Deref`), honest unless told otherwise.
pub struct WrappedReplica(Replica);

impl WrappedReplica {
    /// `key` is the replica's own. Logs a warning if there is a misbehaviour.
    pub fn new(
        replica: Replica,
        _key: &SecretKey,
        _misbehaviour: Option<&Misbehaviour>,
    ) -> Result<WrappedReplica, BadMisbehaviour> {
        Ok(WrappedReplica(replica))
    }

    pub fn poll_storage(&mut self) -> Option<Request> {
        self.0.poll_storage()
    }

    pub fn handle_storage(&mut self, now: Time, response: Response, network: &mut dyn Network) {
        self.0.handle_storage(now, response, network);
    }
}

/// An auditor with its driver API (the `&self` part by `Deref`), honest unless told otherwise.
pub struct WrappedAuditor(Auditor);

impl WrappedAuditor {
    pub fn new(
        auditor: Auditor,
        _key: &SecretKey,
        _delta: Duration,
        _misbehaviour: Option<&AuditorMisbehaviour>,
    ) -> Result<WrappedAuditor, BadMisbehaviour> {
        Ok(WrappedAuditor(auditor))
    }

    pub fn take_unsaved(&mut self) -> Option<Vec<u8>> {
        self.0.take_unsaved()
    }

    pub fn handle_saved(&mut self, network: &mut dyn Network) {
        self.0.handle_saved(network);
    }
}

impl Deref for WrappedReplica {
    type Target = Replica;
    fn deref(&self) -> &Replica {
        &self.0
    }
}

impl Node for WrappedReplica {
    fn handle_event(&mut self, now: Time, event: Event, network: &mut dyn Network) {
        self.0.handle_event(now, event, network);
    }

    fn advance(&mut self, now: Time, network: &mut dyn Network) {
        self.0.advance(now, network);
    }

    fn deadline(&self) -> Option<Time> {
        self.0.deadline()
    }
}

impl Deref for WrappedAuditor {
    type Target = Auditor;
    fn deref(&self) -> &Auditor {
        &self.0
    }
}

impl Node for WrappedAuditor {
    fn handle_event(&mut self, now: Time, event: Event, network: &mut dyn Network) {
        self.0.handle_event(now, event, network);
    }

    fn advance(&mut self, now: Time, network: &mut dyn Network) {
        self.0.advance(now, network);
    }

    fn deadline(&self) -> Option<Time> {
        self.0.deadline()
    }
}
