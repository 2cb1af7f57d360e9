//! One short run of a whole cluster, as each node lived it.
//!
//! Four players and two auditors serve a client. p3 casts false votes and is expelled, and the rest
//! go on under `three-round`. So the run holds nearly every kind of message, each in its context.

use std::collections::{BTreeSet, VecDeque};
use std::sync::LazyLock;
use std::time::Duration;

use bytes::Bytes;

use crate::auditor::Auditor;
use crate::lab::fixture;
use crate::lab::misbehave::{Misbehaviour, WrappedReplica};
use crate::replica::{Identity, Replica};
use crate::runtime::ServerNode;
use crate::service::Tuning;
use crate::storage::MemoryStore;
use crate::types::store::{self, Recovered};
use crate::types::wire::{Locator, Message, Query, Request, Sequencing, Want};
use crate::types::{
    AuditorId, CommitRule, Committee, Epoch, Event, Incarnation, Lane, LinkKey, Network, Node,
    Nonce, Order, OrderKind, Packed, Parcel, Path, Peer, PlayerId, Position, SecretKey, SessionId,
    Time,
};

/// Hosts are the players, the auditors, and the client.
pub const PLAYERS: usize = 4;
pub const CLIENT: usize = PLAYERS + 2;
pub const DELTA: Duration = Duration::from_millis(100);
const HOP: Duration = Duration::from_millis(1);

/// Only to be used while signatures are modelled.
pub static RECORDING: LazyLock<Recording> = LazyLock::new(Recording::make);

/// One turn of a node's loop, with a message and the host that sent it unless a timer woke it.
#[derive(Clone)]
pub struct Turn {
    pub now: Time,
    pub message: Option<(usize, Bytes)>,
}

pub struct Recording {
    genesis: Committee,
    pub keys: Vec<SecretKey>,
    /// By host.
    pub turns: Vec<Vec<Turn>>,
}

pub enum Process {
    Replica(Box<WrappedReplica>, Box<MemoryStore>),
    Auditor(Box<Auditor>),
}

#[derive(Default)]
struct Outbox(Vec<(Peer, Bytes)>);

impl Network for Outbox {
    fn send(&mut self, to: Peer, _: Lane, parcel: Parcel) {
        assert!(Message::decode(parcel.joined()).is_ok(), "a node sent a malformed message");
        self.0.push((to, parcel.joined()));
    }

    fn path(&self, _: Peer) -> Path {
        Path { connected: true, ..Path::default() }
    }
}

impl Process {
    pub fn committee(&self) -> &Committee {
        match self {
            Process::Replica(replica, _) => replica.committee(),
            Process::Auditor(auditor) => auditor.committee(),
        }
    }

    fn node(&mut self) -> &mut dyn Node {
        match self {
            Process::Replica(replica, _) => replica.as_mut(),
            Process::Auditor(auditor) => auditor.as_mut(),
        }
    }

    /// Says whether anything was stored or read.
    fn serve_storage(&mut self, now: Time, outbox: &mut Outbox) -> bool {
        match self {
            Process::Replica(replica, store) => {
                let Some(request) = replica.poll_storage() else { return false };
                if let Some(response) = store.apply(request).expect("storage refused a request") {
                    replica.handle_storage(now, response, outbox);
                }
                true
            }
            Process::Auditor(auditor) => {
                let Some(store::Request::Sync { ticket, .. }) = auditor.poll_storage() else {
                    return false;
                };
                auditor.handle_storage(now, store::Response::Synced { ticket }, outbox);
                true
            }
        }
    }
}

impl Recording {
    pub fn boot(&self, host: usize) -> Process {
        let (genesis, key) = (self.genesis.clone(), &self.keys[host]);
        let tuning = Tuning { delta: DELTA, ..Tuning::default() };
        if host >= PLAYERS {
            return Process::Auditor(
                Auditor::new(genesis, key.clone(), tuning, &Recovered::default()).unwrap().into(),
            );
        }
        let identity =
            Identity { name: format!("p{host}"), key: key.clone(), incarnation: Incarnation(1) };
        let replica = Replica::new(genesis, identity, tuning, Recovered::default()).unwrap();
        let replica =
            WrappedReplica::new(replica, key, (host == 3).then_some(&Misbehaviour::FalseVote));
        Process::Replica(replica.unwrap().into(), Box::default())
    }

    /// Returns what the process sent.
    pub fn play(&self, process: &mut Process, turn: Turn) -> Vec<(Peer, Bytes)> {
        let mut outbox = Outbox::default();
        if let Some((from, bytes)) = turn.message {
            process.node().handle_event(
                turn.now,
                Event::Message(self.peer(from), bytes),
                &mut outbox,
            );
        }
        process.node().advance(turn.now, &mut outbox);
        while process.serve_storage(turn.now, &mut outbox) {
            process.node().advance(turn.now, &mut outbox);
        }
        outbox.0
    }

    fn peer(&self, host: usize) -> Peer {
        let client = Peer::Client { key: LinkKey([1; 32]), connection: 0 };
        self.keys.get(host).map_or(client, |key| Peer::Node(key.public().link))
    }

    fn make() -> Recording {
        let players = (0..PLAYERS as u16).map(|id| fixture::player_key(PlayerId(id)));
        let keys = players.chain([0, 1].map(AuditorId).map(fixture::auditor_key)).collect();
        let genesis = fixture::committee(PLAYERS as u16, 1, CommitRule::TwoRound, 2);
        let mut recording = Recording { genesis, keys, turns: vec![Vec::new(); CLIENT + 1] };
        let mut processes: Vec<_> = (0..CLIENT).map(|host| recording.boot(host)).collect();
        for (phase, requests) in (0..).zip(recording.requests()) {
            let start = Time::ZERO + DELTA * 3 * phase;
            let from = |it: &Message| if let Message::Sequencing(..) = it { 1 } else { CLIENT };
            let sent = requests.into_iter().map(|(to, it)| (to, (from(&it), it.pack().1.joined())));
            let queue = sent.map(|(to, it)| (to, Turn { now: start, message: Some(it) })).collect();
            recording.run(&mut processes, queue, start + DELTA * 3);
        }
        recording
    }

    fn run(&mut self, processes: &mut [Process], mut queue: VecDeque<(usize, Turn)>, until: Time) {
        let mut now = until - DELTA * 3;
        loop {
            let timers = processes.iter_mut().enumerate();
            let timer = timers.filter_map(|(host, it)| Some((it.node().deadline()?, host))).min();
            let (host, turn) = match (queue.pop_front(), timer) {
                (Some(delivery), _) => delivery,
                (None, Some((due, host))) if due < until => {
                    (host, Turn { now: due.max(now), message: None })
                }
                (None, _) => return,
            };
            now = turn.now;
            self.turns[host].push(turn.clone());
            let Some(process) = processes.get_mut(host) else { continue };
            for (to, bytes) in self.play(process, turn) {
                let to = (0..CLIENT).find(|host| self.peer(*host) == to).unwrap_or(CLIENT);
                queue.push_back((to, Turn { now: now + HOP, message: Some((host, bytes)) }));
            }
        }
    }

    /// What the client sends, and to which host, in three phases. The one request for a repair,
    /// which brings a commit's proof into the run, is p1's.
    fn requests(&self) -> [Vec<(usize, Message)>; 3] {
        let session = SessionId { opened: Epoch(0), random: 1 };
        let append = |first| {
            let mut body = Vec::new();
            Packed::push(&mut body, b"pay 5");
            Message::Request(Request::Append { session, first, confirmed: 0, body: body.into() })
        };
        let order = Order { number: 1, command: OrderKind::SetShares(Vec::new()) };
        let order = order.sign(&self.genesis, &fixture::authority_key());
        let first = vec![
            (0, Message::Request(Request::Open { random: 1 })),
            (0, append(0)),
            (1, append(0)),
        ];
        let second = vec![
            (0, append(1)),
            (1, append(1)),
            (0, Message::Request(Request::Fresh(Nonce([2; 16])))),
            (0, Message::Request(Request::Resume { session, confirmed: 0 })),
            (0, Message::Request(Request::Overview)),
            (0, Message::Query(Query::Blocks { from: Locator::Position(Position(0)), wait: true })),
            (0, Message::Query(Query::Configurations { from: 1 })),
            (PLAYERS, Message::Query(Query::Configurations { from: 1 })),
            (PLAYERS, Message::Request(Request::Overview)),
        ];
        let third = vec![
            (0, Message::Sequencing(1, Sequencing::Want(Want::default()))),
            (PLAYERS, Message::Request(Request::Order(order.into()))),
        ];
        [first, second, third]
    }
}

/// Every distinct message of the run.
pub fn messages() -> Vec<Vec<u8>> {
    let messages = RECORDING.turns.iter().flatten().filter_map(|turn| turn.message.as_ref());
    messages.map(|(_, bytes)| bytes.to_vec()).collect::<BTreeSet<_>>().into_iter().collect()
}
