//! Players that hold messages back, which no signature can prove.

use std::time::Duration;

use super::delay_queue::DelayQueue;
use super::deviation::{Deviation, NodeContext, Outgoing};
use crate::types::wire::{Message, Oversight, Sequencing};
use crate::types::{Lane, Network, Peer, PlayerId, SlowReport, Time};

/// Whose header or body a message is.
fn origin(message: &Message) -> Option<PlayerId> {
    match message {
        Message::Sequencing(_, Sequencing::Header(header)) => Some(header.sender()),
        Message::Sequencing(_, Sequencing::Body { player, .. }) => Some(*player),
        _ => None,
    }
}

/// Sends one player nothing.
pub struct Withhold(pub PlayerId);

impl Deviation for Withhold {
    fn send(&mut self, context: &NodeContext, outgoing: Outgoing, network: &mut dyn Network) {
        if context.committee.player_of(outgoing.to) != Some(self.0) {
            outgoing.send(network);
        }
    }
}

/// Passes on nobody's messages but its own.
pub struct WithholdRelay;

impl Deviation for WithholdRelay {
    fn send(&mut self, context: &NodeContext, outgoing: Outgoing, network: &mut dyn Network) {
        if origin(&outgoing.message).is_none_or(|origin| Some(origin) == context.player()) {
            outgoing.send(network);
        }
    }
}

/// Sequences promptly with the auditors, and not at all with the other players.
pub struct MasterOnly;

impl Deviation for MasterOnly {
    fn send(&mut self, context: &NodeContext, outgoing: Outgoing, network: &mut dyn Network) {
        let is_for_player = context.committee.player_of(outgoing.to).is_some();
        match outgoing.message {
            // It still takes what it needs from them.
            Message::Sequencing(_, Sequencing::Want(_) | Sequencing::Forward(_)) => {}
            Message::Sequencing(..) if is_for_player => return,
            _ => {}
        }
        outgoing.send(network);
    }
}

/// Acts as if one player's messages never came, by whatever way, and tells the master so.
pub struct Frame(pub PlayerId);

impl Deviation for Frame {
    fn send(&mut self, context: &NodeContext, mut outgoing: Outgoing, network: &mut dyn Network) {
        if let Message::Oversight(_, Oversight::Echo(echo)) = &mut outgoing.message
            && let Some(reporter) = context.player()
            && [reporter, self.0].iter().all(|player| context.committee.slot(*player).is_some())
        {
            (echo.report.stalled, echo.awaited) = (true, vec![self.0]);
            echo.report.slow = vec![context.sign(SlowReport { reporter, slow: self.0 })];
        }
        outgoing.send(network);
    }

    fn hear(
        &mut self,
        context: &NodeContext,
        from: Peer,
        message: &Message,
        _: &mut dyn Network,
    ) -> bool {
        let is_supplied = matches!(message, Message::Oversight(_, Oversight::Demand(demand) | Oversight::SpanDemand { demand, .. })
            if demand.headers.iter().any(|header| header.sender() == self.0));
        !is_supplied
            && ![context.committee.player_of(from), origin(message)].contains(&Some(self.0))
    }
}

/// Sends other nodes its bodies at a limited total rate. Headers overtake them, as on a slow link.
pub struct Slow {
    bits_per_second: u64,
    /// When all that is held will have been paid for.
    paid_at: Time,
    held: DelayQueue,
}

impl Slow {
    pub fn new(bits_per_second: u64) -> Slow {
        Slow { bits_per_second, paid_at: Time::ZERO, held: DelayQueue::default() }
    }
}

impl Deviation for Slow {
    fn send(&mut self, context: &NodeContext, outgoing: Outgoing, network: &mut dyn Network) {
        let Outgoing { to: to @ Peer::Node(_), lane: Lane::Bulk, .. } = outgoing else {
            return outgoing.send(network);
        };
        let parcel = outgoing.parcel();
        if self.held.has_room(&parcel) {
            let nanos = parcel.size() as u64 * 8_000_000_000 / self.bits_per_second.max(1);
            self.paid_at = self.paid_at.max(context.now) + Duration::from_nanos(nanos);
            self.held.hold(self.paid_at, to, Lane::Bulk, parcel);
        }
    }

    fn advance(&mut self, context: &NodeContext, network: &mut dyn Network) {
        self.held.release(context.now, network);
    }

    fn deadline(&self) -> Option<Time> {
        self.held.deadline()
    }

    fn backlog(&self, to: Peer) -> usize {
        self.held.bytes_for(to)
    }
}

/// A [`Slow`] player that sends the master no copies to time.
pub struct Untimed(pub Slow);

impl Deviation for Untimed {
    fn send(&mut self, context: &NodeContext, outgoing: Outgoing, network: &mut dyn Network) {
        // A body that is demanded comes with its header.
        let is_copy = matches!(
            outgoing.message,
            Message::Sequencing(_, Sequencing::Sending(_) | Sequencing::Body { header: None, .. })
        );
        if !is_copy || context.committee.auditor_of(outgoing.to).is_none() {
            self.0.send(context, outgoing, network);
        }
    }

    fn advance(&mut self, context: &NodeContext, network: &mut dyn Network) {
        self.0.advance(context, network);
    }

    fn deadline(&self) -> Option<Time> {
        self.0.deadline()
    }

    fn backlog(&self, to: Peer) -> usize {
        self.0.backlog(to)
    }
}
