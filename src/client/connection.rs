//! A client's link to one replica or auditor, for blocking questions and answers.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use bytes::Bytes;
use humantime::format_duration;

use super::error::{Error, ErrorKind};
use super::lookup::{self, Lookup};
use crate::config::{Cluster, Host};
use crate::runtime::{EventLoop, Socket};
use crate::transport::{Emulation, Endpoint, Settings};
use crate::types::wire::Message;
use crate::types::{Event, LaterLevel, LedgerId, Network, Node, Peer, SecretKey, Time, random};

/// After so long with no part of an answer, the question is put again over a new link.
const SILENCE: Duration = Duration::from_secs(3);

/// Whom to dial, as whom, and how long to wait for it.
#[derive(Clone, Debug)]
pub struct Server {
    pub host: Host,
    pub timeout: Duration,
    pub key: SecretKey,
    ledger: LedgerId,
    settings: Settings,
    lookup: Lookup,
}

impl Server {
    /// `key` is one that `host` takes as a client's.
    pub fn new(cluster: &Cluster, host: &Host, key: SecretKey, timeout: Duration) -> Server {
        let (ledger, settings) = (cluster.genesis.ledger, cluster.link);
        let lookup = Lookup::new(host.address.clone());
        Server { host: host.clone(), timeout, key, ledger, settings, lookup }
    }

    pub fn peer(&self) -> Peer {
        Peer::Node(self.host.key.link)
    }

    /// A loop on a socket of its own, whose turns dial the server. If its host name has never
    /// resolved, this waits for that, for the timeout at most.
    pub fn dial(&self) -> Result<EventLoop, Error> {
        self.lookup.wait(self.timeout)?;
        self.start_dialling()
    }

    /// Never waits. If no address is known, the loop dials once `keep_dialling` has found one.
    fn start_dialling(&self) -> Result<EventLoop, Error> {
        let mut event_loop = random()
            .map(|seed| Endpoint::new(&self.key, self.ledger, self.settings, seed))
            .and_then(|it| EventLoop::new(Socket::for_client()?, it, Emulation::default()))
            .map_err(|cause| Error::io("cannot open a socket", cause))?;
        self.dial_latest_address(&mut event_loop);
        Ok(event_loop)
    }

    /// To be called before each turn that waits for the server. It fails if the server says that it
    /// is full, and follows its host name while it does not answer. It never blocks, and returns
    /// how long the turn may wait.
    pub fn keep_dialling(&self, event_loop: &mut EventLoop) -> Result<Duration, Error> {
        let (endpoint, key) = (event_loop.endpoint(), self.host.key.link);
        if endpoint.is_refused(key) {
            return Err(Error::full(&self.host));
        }
        if !endpoint.is_answering(key) {
            self.lookup.refresh(self.timeout, event_loop.waker());
            self.dial_latest_address(event_loop);
        }
        Ok(lookup::PERIOD)
    }

    fn dial_latest_address(&self, event_loop: &mut EventLoop) {
        if let Some(address) = self.lookup.found() {
            event_loop.endpoint().dial_server(self.host.key.link, address);
        }
    }

    /// A malformed message is ignored, but asking again would not help with a later level.
    fn decode(&self, bytes: Bytes) -> Result<Option<Message>, Error> {
        let Ok(message) = Message::decode(bytes.clone()) else {
            let cause = borsh::from_slice::<Message>(&bytes).err();
            let later = cause.as_ref().and_then(LaterLevel::behind);
            return later.map_or(Ok(None), |level| Err(Error::outdated(&self.host.name, level)));
        };
        Ok(Some(message))
    }

    /// What to report when the timeout has passed with no progress.
    pub fn timed_out(&self, connected: bool) -> Error {
        if let Some(failure) = self.lookup.failure() {
            return failure;
        }
        let (Host { name, address, .. }, span) = (&self.host, format_duration(self.timeout));
        if connected {
            let message = format_args!(
                "nothing came through {name} for {span}: `fl status` shows whether it has gone \
                 down, or whom the ledger is waiting for"
            );
            return Error::new(ErrorKind::Stalled, message);
        }
        let message = format_args!(
            "{name} at {address} did not answer for {span}: check that it is running, that UDP \
             reaches it, and that it is of this ledger, lists this client's key and has not revoked it"
        );
        Error::new(ErrorKind::Unreachable, message)
    }
}

/// Keeps one turn's events for the blocked caller.
#[derive(Default)]
struct Inbox(VecDeque<Event>);

impl Node for Inbox {
    fn handle_event(&mut self, _now: Time, event: Event, _network: &mut dyn Network) {
        self.0.push_back(event);
    }

    fn advance(&mut self, _now: Time, _network: &mut dyn Network) {}

    fn deadline(&self) -> Option<Time> {
        None
    }
}

/// Owns a socket and a link to one server. It does its I/O on the caller's thread, and only during
/// a call. A question that goes unanswered is put again over a new link, so that late answers stay
/// behind on the old one.
pub struct Connection {
    server: Server,
    event_loop: EventLoop,
    inbox: Inbox,
}

impl Connection {
    /// Sends nothing yet.
    pub fn open(server: Server) -> Result<Connection, Error> {
        Ok(Connection { event_loop: server.start_dialling()?, server, inbox: Inbox::default() })
    }

    pub fn server(&self) -> &Server {
        &self.server
    }

    /// Puts a question, again if need be, until `accept` takes a message for its answer.
    pub fn ask<T>(
        &mut self,
        question: &Message,
        mut accept: impl FnMut(Message) -> Option<T>,
    ) -> Result<T, Error> {
        let start = Instant::now();
        let mut connected = false;
        loop {
            let left = self.server.timeout.saturating_sub(start.elapsed());
            self.send(question);
            if let Some(answer) = self.listen(Some(question), left.min(SILENCE), &mut accept)? {
                return Ok(answer);
            }
            // A last try that was cut short may have had no time to connect.
            connected &= left < SILENCE;
            connected |= self.event_loop.endpoint().path(self.server.peer()).connected;
            let timed_out = start.elapsed() >= self.server.timeout;
            // Late answers to the old question stay behind on the old link.
            self.redial();
            if timed_out {
                return Err(self.server.timed_out(connected));
            }
        }
    }

    /// A further part of the last answer, or `None` if that has broken off.
    pub fn more<T>(
        &mut self,
        accept: impl FnMut(Message) -> Option<T>,
    ) -> Result<Option<T>, Error> {
        let part = self.listen(None, self.server.timeout.min(SILENCE), accept)?;
        if part.is_none() {
            self.redial();
        }
        Ok(part)
    }

    /// Does nothing while the link is down: `listen` makes up for that.
    pub fn send(&mut self, message: &Message) {
        let (endpoint, peer) = (self.event_loop.endpoint(), self.server.peer());
        if endpoint.path(peer).connected {
            self.inbox.0.retain(|event| matches!(event, Event::Message(..)));
            message.clone().send(endpoint, peer);
        }
    }

    /// Waits for an answer to what was sent, and repeats `question` on each new link. It gives up
    /// after `patience`, or while a long answer is still arriving, after the timeout.
    pub fn listen<T>(
        &mut self,
        question: Option<&Message>,
        patience: Duration,
        mut accept: impl FnMut(Message) -> Option<T>,
    ) -> Result<Option<T>, Error> {
        let start = self.event_loop.now();
        let mut pause = Some(patience);
        loop {
            while let Some(event) = self.inbox.0.pop_front() {
                match event {
                    Event::Connected(_) => match question {
                        Some(question) => self.send(question),
                        None => return Ok(None),
                    },
                    Event::Message(_, bytes) => {
                        if let Some(answer) = self.server.decode(bytes)?.and_then(&mut accept) {
                            return Ok(Some(answer));
                        }
                    }
                    Event::Closed(_) => {}
                }
            }
            let longest = self.server.keep_dialling(&mut self.event_loop)?;
            let Some(left) = pause else { return Ok(None) };
            let turn = self.event_loop.turn(&mut self.inbox, Some(left.min(longest)));
            turn.map_err(|cause| Error::io("the socket failed", cause))?;
            let heard = self.event_loop.endpoint().path(self.server.peer()).bulk_received_at;
            let end = (heard.max(start) + patience).min(start + self.server.timeout.max(patience));
            pause = Some(end.since(self.event_loop.now())).filter(|left| !left.is_zero());
        }
    }

    /// If no new socket is to be had, the old link is better than none.
    fn redial(&mut self) {
        if let Ok(event_loop) = self.server.start_dialling() {
            std::mem::replace(&mut self.event_loop, event_loop).close();
            self.inbox.0.clear();
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.event_loop.close();
    }
}

#[cfg(test)]
mod tests;
