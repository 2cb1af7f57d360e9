//! Joins a state machine to its storage.

use std::collections::BTreeSet;

use anyhow::{Context, bail};

use crate::auditor::Auditor;
use crate::replica::{Counters, Departure, Replica};
use crate::storage::{self, Storage};
use crate::types::store::{Request, Response};
use crate::types::wire::Request::{Append, Claim, Fresh, Hold, Open, Resume};
use crate::types::wire::{Message, Overview};
use crate::types::{Committee, Event, Halt, Level, LinkKey, Network, Node, Peer, Time};

/// Storage in memory answers at once, and each answer may lead to another request.
/// After this many rounds of that, the socket has its turn.
const MAX_ROUNDS: usize = 8;

/// What a server needs of a replica or an auditor.
pub trait ServerNode: Node {
    fn poll_storage(&mut self) -> Option<Request>;
    fn handle_storage(&mut self, now: Time, response: Response, network: &mut dyn Network);
    fn committee(&self) -> &Committee;
    fn overview(&self, network: &dyn Network) -> Overview;
    fn counters(&self) -> Option<&Counters>;
    fn halt(&self) -> Option<&Halt>;

    /// Begins a planned stop. Only a replica has a seat to give up first.
    fn leave(&mut self) {}

    fn departure(&self, _network: &dyn Network) -> Departure {
        Departure::Free
    }
}

impl ServerNode for Replica {
    fn poll_storage(&mut self) -> Option<Request> {
        Replica::poll_storage(self)
    }

    fn handle_storage(&mut self, now: Time, response: Response, network: &mut dyn Network) {
        Replica::handle_storage(self, now, response, network);
    }

    fn committee(&self) -> &Committee {
        Replica::committee(self)
    }

    fn overview(&self, network: &dyn Network) -> Overview {
        Replica::overview(self, network)
    }

    fn counters(&self) -> Option<&Counters> {
        Some(Replica::counters(self))
    }

    fn halt(&self) -> Option<&Halt> {
        Replica::halt(self)
    }

    fn leave(&mut self) {
        Replica::leave(self);
    }

    fn departure(&self, network: &dyn Network) -> Departure {
        Replica::departure(self, network)
    }
}

/// An auditor's whole state is stored as the hard state of a ledger without blocks.
impl ServerNode for Auditor {
    fn poll_storage(&mut self) -> Option<Request> {
        Auditor::poll_storage(self)
    }

    fn handle_storage(&mut self, now: Time, response: Response, network: &mut dyn Network) {
        Auditor::handle_storage(self, now, response, network);
    }

    fn committee(&self) -> &Committee {
        Auditor::committee(self)
    }

    fn overview(&self, network: &dyn Network) -> Overview {
        Auditor::overview(self, network)
    }

    fn counters(&self) -> Option<&Counters> {
        None
    }

    fn halt(&self) -> Option<&Halt> {
        Auditor::halt(self)
    }
}

/// Owns a node and its storage, and looks to the event loop like one node. Every turn hands the
/// node's requests to storage in order, and storage's answers back. It is the node that holds a
/// signature back until the answer to its sync has come.
pub struct Driver<N> {
    pub node: N,
    pub storage: Storage,
    /// Every key that the links have taken as the authority's. It must be here before they do.
    pub authorities: BTreeSet<LinkKey>,
    /// Whether `advance` is owed: at the start, and after an answer from storage.
    owed: bool,
    /// The highest that storage has been told of.
    level: Level,
    failure: Option<storage::Error>,
}

impl<N: ServerNode> Driver<N> {
    pub fn new(node: N, storage: Storage) -> Driver<N> {
        let authorities = BTreeSet::new();
        Driver { node, storage, authorities, owed: true, level: Level::ONE, failure: None }
    }

    pub fn leave(&mut self) {
        self.node.leave();
        self.owed = true;
    }

    /// Fails if storage has, or if the node has halted. The process must then exit.
    pub fn check(&mut self) -> anyhow::Result<()> {
        self.failure.take().map_or(Ok(()), Err)?;
        let Some(halt) = self.node.halt() else { return Ok(()) };
        let reason = halt.to_string();
        if halt.condemns_directory() {
            let marked = self.storage.halt(&reason, halt.evidence().as_deref());
            if let Some(file) = marked.with_context(|| format!("{reason}. Also"))? {
                bail!("{reason}. The evidence is in {}", file.display());
            }
        }
        bail!(reason)
    }

    fn submit(&mut self) {
        if self.node.committee().level > self.level {
            self.level = self.node.committee().level;
            self.storage.submit(Request::Level(self.level));
        }
        while let Some(request) = self.node.poll_storage() {
            self.storage.submit(request);
        }
    }

    /// Says whether storage answered anything.
    fn exchange(&mut self, now: Time, network: &mut dyn Network) -> Result<bool, storage::Error> {
        let mut answered = false;
        self.submit();
        while let Some(response) = self.storage.poll()? {
            self.node.handle_storage(now, response, network);
            answered = true;
        }
        Ok(answered)
    }

    fn settle(&mut self, now: Time, network: &mut dyn Network) -> Result<(), storage::Error> {
        self.exchange(now, network)?;
        for _ in 0..MAX_ROUNDS {
            self.node.advance(now, network);
            self.owed = self.exchange(now, network)?;
            if !self.owed {
                break;
            }
        }
        Ok(())
    }
}

impl<N: ServerNode> Node for Driver<N> {
    fn handle_event(&mut self, now: Time, event: Event, network: &mut dyn Network) {
        if oversteps(&event, &self.authorities) {
            return tracing::warn!("the authority's key may only look: append with a client key");
        }
        self.node.handle_event(now, event, network);
    }

    fn advance(&mut self, now: Time, network: &mut dyn Network) {
        self.failure = self.settle(now, network).err();
    }

    fn deadline(&self) -> Option<Time> {
        if self.owed { Some(Time::ZERO) } else { self.node.deadline() }
    }
}

/// The authority connects to replicas as a client does, but may not spend a player's quota.
fn oversteps(event: &Event, authorities: &BTreeSet<LinkKey>) -> bool {
    let Event::Message(Peer::Client { key, .. }, bytes) = event else { return false };
    authorities.contains(key)
        && matches!(
            Message::decode(bytes.clone()),
            Ok(Message::Request(
                Open { .. } | Append { .. } | Resume { .. } | Fresh(_) | Claim(_) | Hold(_)
            ))
        )
}
