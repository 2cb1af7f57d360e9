//! A replica's state machine.

use super::{Counters, Tuning};
use crate::format::Invalid;
use crate::format::configuration::Committee;
use crate::format::crypto::SecretKey;
use crate::format::ids::Incarnation;
use crate::format::time::Time;
use crate::ledger::{Recovered, Request, Response};
use crate::link::{Event, Network, Node};
use crate::wire::client::Overview;

/// Who a replica is. It signs only while the configuration lists both its key and its disk.
#[derive(Clone, Debug)]
pub struct Identity {
    pub name: String,
    pub key: SecretKey,
    pub incarnation: Incarnation,
}

pub struct Replica {
    committee: Committee,
    counters: Counters,
}

impl Replica {
    pub fn new(
        genesis: Committee,
        _identity: Identity,
        _tuning: Tuning,
        _recovered: Recovered,
    ) -> Result<Replica, Invalid> {
        Ok(Replica { committee: genesis, counters: Counters::default() })
    }

    /// The next request for storage. Drain these after every other call.
    pub fn poll_storage(&mut self) -> Option<Request> {
        todo!()
    }

    /// Call `advance` afterwards.
    pub fn handle_storage(&mut self, _now: Time, _response: Response, _network: &mut dyn Network) {
        todo!()
    }

    pub fn committee(&self) -> &Committee {
        &self.committee
    }

    pub fn overview(&self, _network: &dyn Network) -> Overview {
        todo!()
    }

    pub fn counters(&self) -> &Counters {
        &self.counters
    }
}

impl Node for Replica {
    fn handle_event(&mut self, _now: Time, _event: Event, _network: &mut dyn Network) {
        todo!()
    }

    fn advance(&mut self, _now: Time, _network: &mut dyn Network) {
        todo!()
    }

    fn deadline(&self) -> Option<Time> {
        todo!()
    }
}
