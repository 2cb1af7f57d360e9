//! What a misbehaviour can do: stand between an honest node and its network, holding its key.

use bytes::Bytes;

use crate::types::wire::Message;
use crate::types::{
    AuditorId, Committee, Event, Lane, Network, Parcel, Path, Peer, PlayerId, SecretKey, Signable,
    Signed, Time, encode,
};

/// Each default is what an honest node would do.
pub trait Deviation: Send {
    /// Takes a message that the honest node wants to send.
    fn send(&mut self, _context: &NodeContext, outgoing: Outgoing, network: &mut dyn Network) {
        outgoing.send(network);
    }

    /// Decides whether the honest node gets to see a message.
    fn hear(&mut self, _: &NodeContext, _from: Peer, _: &Message, _: &mut dyn Network) -> bool {
        true
    }

    /// A message for the honest node to hear from itself, at the end of a turn.
    fn prompt(&mut self, _context: &NodeContext, _network: &mut dyn Network) -> Option<Message> {
        None
    }

    fn advance(&mut self, _context: &NodeContext, _network: &mut dyn Network) {}

    fn deadline(&self) -> Option<Time> {
        None
    }

    /// The bytes held back from a peer, which the honest node takes for its link's queue.
    fn backlog(&self, _to: Peer) -> usize {
        0
    }
}

/// A message on its way out. Its tail is in `body`, so that passing it on copies nothing.
#[derive(Clone)]
pub struct Outgoing {
    pub to: Peer,
    pub lane: Lane,
    pub message: Message,
    pub body: Bytes,
}

impl Outgoing {
    pub fn parcel(self) -> Parcel {
        Parcel { head: encode(&self.message).into(), body: self.body }
    }

    pub fn send(self, network: &mut dyn Network) {
        network.send(self.to, self.lane, self.parcel());
    }
}

/// What the node knew when it was last called.
pub struct NodeContext {
    pub now: Time,
    pub committee: Committee,
    pub key: SecretKey,
}

impl NodeContext {
    pub fn player(&self) -> Option<PlayerId> {
        self.committee.player_at(&self.key.public().link)
    }

    pub fn auditor(&self) -> Option<AuditorId> {
        self.committee.master.auditor_at(&self.key.public().link)
    }

    pub fn sign<T: Signable>(&self, value: T) -> Signed<T> {
        Signed::new(value, &self.committee, &self.key)
    }

    /// Whether `peer` is in one fixed half of `group`, not counting this node.
    pub fn is_in_half(&self, peer: Peer, group: impl Iterator<Item = Peer>) -> bool {
        let me = Peer::Node(self.key.public().link);
        group.filter(|other| *other != me).step_by(2).any(|other| other == peer)
    }
}

/// A deviation, with what it may know of the node that it wraps.
pub struct Interceptor {
    deviation: Box<dyn Deviation>,
    context: NodeContext,
}

impl Interceptor {
    pub fn new(
        deviation: Box<dyn Deviation>,
        committee: &Committee,
        key: &SecretKey,
    ) -> Interceptor {
        let context =
            NodeContext { now: Time::ZERO, committee: committee.clone(), key: key.clone() };
        Interceptor { deviation, context }
    }

    /// The network to give the honest node for one call.
    pub fn tap<'a>(
        &'a mut self,
        now: Time,
        committee: &Committee,
        network: &'a mut dyn Network,
    ) -> InterceptedNetwork<'a> {
        (self.context.now, self.context.committee) = (now, committee.clone());
        InterceptedNetwork { interceptor: self, network }
    }

    pub fn deadline(&self) -> Option<Time> {
        self.deviation.deadline()
    }
}

/// The network as the honest node sees it: all that it sends goes through the deviation.
pub struct InterceptedNetwork<'a> {
    interceptor: &'a mut Interceptor,
    network: &'a mut dyn Network,
}

impl InterceptedNetwork<'_> {
    /// The event, unless the honest node is not to see it.
    pub fn filter(&mut self, event: Event) -> Option<Event> {
        let Interceptor { deviation, context } = self.interceptor;
        let Event::Message(from, bytes) = &event else { return Some(event) };
        let Ok(message) = Message::decode(bytes.clone()) else { return Some(event) };
        deviation.hear(context, *from, &message, self.network).then_some(event)
    }

    pub fn prompt(&mut self) -> Option<Event> {
        let Interceptor { deviation, context } = self.interceptor;
        let (_, parcel) = deviation.prompt(context, self.network)?.pack();
        Some(Event::Message(Peer::Node(context.key.public().link), parcel.joined()))
    }

    pub fn advance(&mut self) {
        self.interceptor.deviation.advance(&self.interceptor.context, self.network);
    }
}

impl Network for InterceptedNetwork<'_> {
    fn send(&mut self, to: Peer, lane: Lane, parcel: Parcel) {
        let Interceptor { deviation, context } = self.interceptor;
        match Message::decode(parcel.head.clone()) {
            Ok(message) => {
                let outgoing = Outgoing { to, lane, message, body: parcel.body };
                deviation.send(context, outgoing, self.network);
            }
            Err(_) => self.network.send(to, lane, parcel),
        }
    }

    fn path(&self, to: Peer) -> Path {
        let (path, backlog) = (self.network.path(to), self.interceptor.deviation.backlog(to));
        Path {
            unsent: path.unsent + backlog,
            unacknowledged: path.unacknowledged + backlog,
            ..path
        }
    }
}

/// Sends nothing, though its links stay up.
pub struct Silent;

impl Deviation for Silent {
    fn send(&mut self, _: &NodeContext, _: Outgoing, _: &mut dyn Network) {}
}
