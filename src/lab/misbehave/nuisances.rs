//! Players that ask only for what they may, but as often as they can.

use std::collections::VecDeque;
use std::time::Duration;

use super::deviation::{Deviation, NodeContext, Outgoing};
use crate::types::wire::{Locator, Message, Oversight, Query, Request, Sequencing, Want};
use crate::types::{Epoch, Hash, Leave, Network, Peer, PlayerId, Position, Time};

/// A flood names this many of the latest batches. More would fill the flooder's own link.
const NAMED_BATCHES: usize = 64;

/// Asks to leave whenever it has a seat, and is a model observer whenever it has none.
pub struct ComeAndGo;

impl Deviation for ComeAndGo {
    fn send(&mut self, context: &NodeContext, mut outgoing: Outgoing, network: &mut dyn Network) {
        if let Message::Oversight(_, Oversight::Echo(echo)) = &mut outgoing.message
            && context.player().is_some_and(|it| context.committee.slot(it).is_some())
        {
            echo.leave = Some(context.sign(Leave));
        }
        outgoing.send(network);
    }
}

/// Keeps asking one player for repairs, relaying, history and its status.
pub struct Flood {
    victim: PlayerId,
    period: Duration,
    next_volley: Time,
    batches: VecDeque<(Epoch, PlayerId, Hash)>,
}

impl Flood {
    pub fn new(victim: PlayerId, period: Duration) -> Flood {
        Flood { victim, period, next_volley: Time::ZERO, batches: VecDeque::new() }
    }
}

impl Deviation for Flood {
    fn hear(
        &mut self,
        context: &NodeContext,
        from: Peer,
        message: &Message,
        _: &mut dyn Network,
    ) -> bool {
        if let Message::Sequencing(_, Sequencing::Header(header)) = message {
            let digests = header.first.until(header.end()).zip(&header.digests);
            for (epoch, digest) in digests.filter(|(_, digest)| !digest.is_empty()) {
                let batch = (epoch, header.sender(), digest.body);
                if !self.batches.contains(&batch) {
                    self.batches.push_front(batch);
                    self.batches.truncate(NAMED_BATCHES);
                }
            }
        }
        // The honest node did not ask for these.
        let is_answer = matches!(message, Message::Answer(_) | Message::Reply(_));
        !(is_answer && context.committee.player_of(from) == Some(self.victim))
    }

    fn advance(&mut self, context: &NodeContext, network: &mut dyn Network) {
        if context.now < self.next_volley {
            return;
        }
        self.next_volley = context.now + self.period;
        let (committee, victim) = (&context.committee, context.committee.peer_of(self.victim));
        if context.player() == Some(self.victim) {
            return;
        }
        let want = Want {
            unfinished: committee.base.next,
            headers: committee.members().to_vec(),
            bodies: self.batches.iter().map(|(epoch, player, _)| (*epoch, *player)).collect(),
        };
        let stored = self.batches.iter().map(|(epoch, _, hash)| (*epoch, *hash));
        let volley = [
            committee.sequencing(Sequencing::Want(want)),
            committee.sequencing(Sequencing::Forward(committee.members().to_vec())),
            Message::Query(Query::Bodies(stored.collect())),
            Message::Query(Query::Blocks { from: Locator::Position(Position(0)), wait: false }),
            Message::Request(Request::Overview),
        ];
        volley.into_iter().for_each(|request| request.send(network, victim));
    }

    fn deadline(&self) -> Option<Time> {
        Some(self.next_volley)
    }
}
