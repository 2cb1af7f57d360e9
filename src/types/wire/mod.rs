//! The messages that links carry: a borsh value, followed in some by a large shared body.

mod archive;
mod client;
mod disaster;
mod hello;
mod oversight;
mod peers;
mod sequencing;

pub use archive::*;
pub use client::*;
pub use disaster::*;
pub use hello::Hello;
pub use oversight::*;
pub use sequencing::*;

use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;

use super::committee::Committee;
use super::encoding::encode;
use super::ids::Epoch;
use super::invalid::{Invalid, require};
use super::network::{Lane, Network, Parcel, Peer};

/// A message longer than this waits its turn on the bulk lane.
const MAX_SMALL_MESSAGE_BYTES: usize = 16 << 10;

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Message {
    /// With the number of the configuration that it belongs to.
    Sequencing(u64, Sequencing),
    /// With the number of the configuration that it belongs to.
    Oversight(u64, Oversight),
    Query(Query),
    Answer(Answer),
    Request(Request),
    Reply(Reply),
}

impl Message {
    pub fn decode(bytes: Bytes) -> Result<Message, Invalid> {
        let mut rest = &bytes[..];
        let mut message =
            Message::deserialize(&mut rest).map_err(|_| Invalid("a message is malformed"))?;
        match message.tail() {
            Some(tail) => *tail = bytes.slice(bytes.len() - rest.len()..),
            None => require(rest.is_empty(), "a message has bytes left over")?,
        }
        Ok(message)
    }

    /// The encoded message, and the lane that it belongs on.
    pub fn pack(mut self) -> (Lane, Parcel) {
        let head = Bytes::from(encode(&self));
        // A demand must not overtake the prerequisites sent before it, nor an unbound session's id
        // the bound one's.
        let ordered = matches!(
            self,
            Message::Oversight(_, Oversight::Demand(_)) | Message::Reply(Reply::Opened(_))
        );
        let body = self.tail().map(std::mem::take);
        let bulk = ordered || body.is_some() || head.len() > MAX_SMALL_MESSAGE_BYTES;
        let lane = if bulk { Lane::Bulk } else { Lane::Urgent };
        (lane, Parcel { head, body: body.unwrap_or_default() })
    }

    pub fn send(self, network: &mut dyn Network, to: Peer) {
        let (lane, parcel) = self.pack();
        network.send(to, lane, parcel);
    }

    pub fn send_all(self, network: &mut dyn Network, peers: impl IntoIterator<Item = Peer>) {
        let mut peers = peers.into_iter().peekable();
        if peers.peek().is_some() {
            let (lane, parcel) = self.pack();
            peers.for_each(|peer| network.send(peer, lane, parcel.clone()));
        }
    }

    pub fn to(self, peer: Peer) -> Envelope {
        self.addressed([peer])
    }

    pub fn addressed(self, peers: impl IntoIterator<Item = Peer>) -> Envelope {
        Envelope { to: peers.into_iter().collect(), message: self }
    }

    fn tail(&mut self) -> Option<&mut Bytes> {
        match self {
            Message::Sequencing(_, Sequencing::Body { body, .. })
            | Message::Oversight(_, Oversight::Agreement { body })
            | Message::Answer(Answer::Body { body, .. })
            | Message::Request(Request::Append { body, .. }) => Some(body),
            _ => None,
        }
    }
}

/// A message with its recipients. The parts of a node return these, and the node sends them.
#[derive(Clone, Debug)]
#[must_use]
pub struct Envelope {
    pub to: Vec<Peer>,
    pub message: Message,
}

pub fn send(network: &mut dyn Network, envelopes: impl IntoIterator<Item = Envelope>) {
    for Envelope { to, message } in envelopes {
        message.send_all(network, to);
    }
}

impl Committee {
    pub fn sequencing(&self, message: Sequencing) -> Message {
        Message::Sequencing(self.number, message)
    }

    pub fn oversight(&self, message: Oversight) -> Message {
        Message::Oversight(self.number, message)
    }

    /// Asks a member for the proof of its last commit, if that is past `unfinished`.
    pub fn commit_request(&self, unfinished: Epoch) -> Message {
        let want = Want { unfinished, ..Default::default() };
        self.sequencing(Sequencing::Want(want))
    }

    /// Tells a node that this configuration exists. Any message that bears its number does, since
    /// a node that sees a later number catches up. This one is the cheapest that every release knows.
    pub fn announcement(&self, unfinished: Epoch) -> Message {
        self.commit_request(unfinished)
    }
}
