//! Departures from the protocol, for experiments, in the real binaries and in the simulator.
//!
//! Each is a small type that stands between an honest node and its network, and signs with its key.
//! The honest node has no branch for any of them.
//!
//! Read `deviation` first: it says what a misbehaviour can do. `kinds` names them, and `offences`,
//! `omissions`, `delays`, `last_moment`, `nuisances`, `lies`, `arbitrary` and `auditors` carry them out.

mod arbitrary;
mod auditors;
mod delay_queue;
mod delays;
mod deviation;
mod kinds;
mod last_moment;
mod lies;
mod nuisances;
mod offences;
mod omissions;
#[cfg(test)]
mod tests;

use std::ops::Deref;
use std::time::Duration;

use crate::auditor::Auditor;
use crate::replica::{Counters, Departure, Replica};
use crate::runtime::ServerNode;
use crate::service::Tuning;
use crate::types::store::{Request, Response};
use crate::types::wire::Overview;
use crate::types::{Committee, Event, Halt, Network, Node, PlayerId, SecretKey, Time};
use deviation::{Deviation, Interceptor, Silent};
pub use kinds::{AuditorMisbehaviour, BadMisbehaviour, Misbehaviour};

/// A node that is honest, at no cost, unless it is given a misbehaviour.
pub struct Wrapped<N> {
    honest: N,
    interceptor: Option<Interceptor>,
}

pub type WrappedReplica = Wrapped<Replica>;
pub type WrappedAuditor = Wrapped<Auditor>;

impl Wrapped<Replica> {
    /// `key` is the replica's own.
    pub fn new(
        honest: Replica,
        key: &SecretKey,
        misbehaviour: Option<&Misbehaviour>,
    ) -> Result<WrappedReplica, BadMisbehaviour> {
        let Some(kind) = misbehaviour else { return Ok(Wrapped { honest, interceptor: None }) };
        let deviation = kind.deviation(honest.committee(), honest.tuning())?;
        let interceptor = Interceptor::new(deviation, honest.committee(), key);
        tracing::warn!("MISBEHAVING ON PURPOSE ({kind}): this replica breaks the protocol");
        Ok(Wrapped { honest, interceptor: Some(interceptor) })
    }
}

impl Wrapped<Auditor> {
    /// `key` is the auditor's own.
    pub fn new(
        honest: Auditor,
        key: &SecretKey,
        delta: Duration,
        misbehaviour: Option<&AuditorMisbehaviour>,
    ) -> Result<WrappedAuditor, BadMisbehaviour> {
        let Some(kind) = misbehaviour else { return Ok(Wrapped { honest, interceptor: None }) };
        let deviation = kind.deviation(honest.committee(), delta)?;
        let interceptor = Interceptor::new(deviation, honest.committee(), key);
        tracing::warn!("MISBEHAVING ON PURPOSE ({kind}): this auditor breaks the protocol");
        Ok(Wrapped { honest, interceptor: Some(interceptor) })
    }
}

impl<N> Deref for Wrapped<N> {
    type Target = N;
    fn deref(&self) -> &N {
        &self.honest
    }
}

impl<N: ServerNode> ServerNode for Wrapped<N> {
    fn poll_storage(&mut self) -> Option<Request> {
        self.honest.poll_storage()
    }

    fn handle_storage(&mut self, now: Time, response: Response, network: &mut dyn Network) {
        let Some(interceptor) = &mut self.interceptor else {
            return self.honest.handle_storage(now, response, network);
        };
        let mut tap = interceptor.tap(now, self.honest.committee(), network);
        self.honest.handle_storage(now, response, &mut tap);
    }

    fn committee(&self) -> &Committee {
        self.honest.committee()
    }

    fn overview(&self, network: &dyn Network) -> Overview {
        self.honest.overview(network)
    }

    fn counters(&self) -> Option<&Counters> {
        self.honest.counters()
    }

    fn halt(&self) -> Option<&Halt> {
        self.honest.halt()
    }

    fn leave(&mut self) {
        self.honest.leave();
    }

    fn departure(&self, network: &dyn Network) -> Departure {
        self.honest.departure(network)
    }
}

impl<N: ServerNode> Node for Wrapped<N> {
    fn handle_event(&mut self, now: Time, event: Event, network: &mut dyn Network) {
        let Some(interceptor) = &mut self.interceptor else {
            return self.honest.handle_event(now, event, network);
        };
        let mut tap = interceptor.tap(now, self.honest.committee(), network);
        if let Some(event) = tap.filter(event) {
            self.honest.handle_event(now, event, &mut tap);
        }
    }

    fn advance(&mut self, now: Time, network: &mut dyn Network) {
        let Some(interceptor) = &mut self.interceptor else {
            return self.honest.advance(now, network);
        };
        let mut tap = interceptor.tap(now, self.honest.committee(), network);
        if let Some(event) = tap.prompt() {
            self.honest.handle_event(now, event, &mut tap);
        }
        self.honest.advance(now, &mut tap);
        tap.advance();
    }

    fn deadline(&self) -> Option<Time> {
        let own = self.interceptor.as_ref().and_then(Interceptor::deadline);
        self.honest.deadline().into_iter().chain(own).min()
    }
}

impl Misbehaviour {
    fn deviation(
        &self,
        committee: &Committee,
        tuning: Tuning,
    ) -> Result<Box<dyn Deviation>, BadMisbehaviour> {
        Ok(match self {
            Misbehaviour::Silent => Box::new(Silent),
            Misbehaviour::Equivocate => Box::new(offences::Equivocate),
            Misbehaviour::FalseVote => Box::new(offences::FalseVote),
            Misbehaviour::Withhold(name) => Box::new(omissions::Withhold(named(committee, name)?)),
            Misbehaviour::Frame(name) => Box::new(omissions::Frame(named(committee, name)?)),
            Misbehaviour::OverQuota => Box::new(offences::OverQuota),
            Misbehaviour::Malformed => Box::new(offences::Malformed),
            Misbehaviour::Slow { bits_per_second: rate } => Box::new(omissions::Slow::new(*rate)),
            Misbehaviour::LieStatus => Box::new(lies::LieStatus),
            Misbehaviour::ForgeRead => Box::new(lies::ForgeRead),
            Misbehaviour::WithholdRelay => Box::new(omissions::WithholdRelay),
            Misbehaviour::Arbitrary => Box::new(arbitrary::Arbitrary::default()),
            Misbehaviour::Delay(delay) => Box::new(delays::Delay::new(*delay)),
            Misbehaviour::LastMoment => Box::new(last_moment::LastMoment::new(tuning)),
            Misbehaviour::MasterOnly => Box::new(omissions::MasterOnly),
            Misbehaviour::Bursts => Box::new(delays::Bursts::new(tuning)),
            Misbehaviour::ComeAndGo => Box::new(nuisances::ComeAndGo),
            Misbehaviour::Flood { victim, period } => {
                Box::new(nuisances::Flood::new(named(committee, victim)?, *period))
            }
            Misbehaviour::Untimed { bits_per_second: rate } => {
                Box::new(omissions::Untimed(omissions::Slow::new(*rate)))
            }
        })
    }
}

impl AuditorMisbehaviour {
    fn deviation(
        &self,
        committee: &Committee,
        delta: Duration,
    ) -> Result<Box<dyn Deviation>, BadMisbehaviour> {
        Ok(match self {
            AuditorMisbehaviour::Silent => Box::new(Silent),
            AuditorMisbehaviour::Equivocate => Box::new(auditors::Equivocate),
            AuditorMisbehaviour::Late => Box::new(auditors::Late::new(delta)),
            AuditorMisbehaviour::Accuse(name) => {
                Box::new(auditors::Accuse::new(named(committee, name)?, delta))
            }
        })
    }
}

fn named(committee: &Committee, name: &str) -> Result<PlayerId, BadMisbehaviour> {
    committee.player_named(name).ok_or_else(|| BadMisbehaviour::NoSuchPlayer(name.to_owned()))
}
