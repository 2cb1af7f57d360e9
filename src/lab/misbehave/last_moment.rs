//! A player that takes all the time that the master allows, without drawing on its account.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::delays::just_under;
use super::deviation::{Deviation, NodeContext, Outgoing};
use super::offences::own_header;
use crate::service::Tuning;
use crate::types::wire::{Message, Oversight, Sequencing};
use crate::types::{Epoch, Header, Network, Owed, Peer, Time};

/// Past this the oldest answer is dropped. A newer header makes up for it, and demands are repeated.
const MAX_HELD: usize = 256;

/// What a demand asks for.
#[derive(Clone, Copy, PartialEq)]
enum Asked {
    Proposals,
    Bodies,
    /// Release 0.1 asks for both at once.
    Batch,
    Votes(Owed),
}

/// The latest demand of one search.
struct Step {
    asked: (u64, Epoch, Asked),
    due: Time,
    /// Whether the auditor has asked since the last answer.
    is_open: bool,
    held: Vec<Outgoing>,
}

/// Sequences only on an auditor's demand, just under P after it, and sends no more than was asked
/// for. So a proposal, its body and the vote each take their own P. It always answers probes.
pub struct LastMoment {
    wait: Duration,
    /// By auditor, and by whether the search is for the oldest unfinished epoch.
    steps: BTreeMap<(Peer, bool), Step>,
    /// The auditors that are timing. They get their copies at once, or it would lose share.
    timekeepers: BTreeMap<Peer, bool>,
}

impl LastMoment {
    pub fn new(tuning: Tuning) -> LastMoment {
        // The demand and its answer use up the round trip that P allows for.
        let wait = just_under(tuning.allowance(Duration::ZERO));
        LastMoment { wait, steps: BTreeMap::new(), timekeepers: BTreeMap::new() }
    }

    fn note_demand(&mut self, now: Time, search: (Peer, bool), asked: (u64, Epoch, Asked)) {
        match self.steps.get_mut(&search).filter(|step| step.asked == asked) {
            Some(step) => step.is_open = true,
            None => {
                let step = Step { asked, due: now + self.wait, is_open: true, held: Vec::new() };
                self.steps.insert(search, step);
            }
        }
    }
}

/// An honest header carries its sender's votes along with its proposals.
fn strip_votes(context: &NodeContext, message: &mut Message) {
    if let Some(header) = own_header(context, message) {
        let (NodeContext { committee, key, .. }, base) = (context, context.committee.base);
        let (sender, first, digests) = (header.sender(), header.first, header.digests.clone());
        *header = Arc::new(Header::sign(committee, sender, key, first, digests, base, base));
    }
}

impl Deviation for LastMoment {
    fn send(&mut self, context: &NodeContext, outgoing: Outgoing, network: &mut dyn Network) {
        let Message::Sequencing(_, message) = &outgoing.message else {
            return outgoing.send(network);
        };
        let is_own = |player| Some(player) == context.player();
        let is_timed = self.timekeepers.get(&outgoing.to) == Some(&true);
        let answers: fn(Asked) -> bool = match message {
            Sequencing::Header(header) if is_own(header.sender()) => |it| it != Asked::Bodies,
            Sequencing::Body { player, header, .. }
                if is_own(*player) && (header.is_some() || !is_timed) =>
            {
                |it| matches!(it, Asked::Bodies | Asked::Batch)
            }
            // It holds this player's vote.
            Sequencing::Certificate(_) => |it| matches!(it, Asked::Votes(_)),
            _ => return outgoing.send(network),
        };
        let steps = self.steps.range_mut((outgoing.to, false)..=(outgoing.to, true));
        for (_, step) in steps.filter(|(_, step)| step.is_open && answers(step.asked.2)) {
            let mut answer = outgoing.clone();
            if !matches!(step.asked.2, Asked::Votes(_)) {
                strip_votes(context, &mut answer.message);
            }
            step.held.drain(..step.held.len().saturating_sub(MAX_HELD - 1));
            step.held.push(answer);
        }
    }

    fn hear(
        &mut self,
        context: &NodeContext,
        from: Peer,
        message: &Message,
        _: &mut dyn Network,
    ) -> bool {
        let is_auditor = context.committee.auditor_of(from).is_some();
        let (Message::Oversight(number, message), true) = (message, is_auditor) else {
            return true;
        };
        let (demand, batch) = match message {
            Oversight::Demand(demand) => (demand, Asked::Batch),
            Oversight::SpanDemand { demand, bodies } => {
                (demand, if bodies.is_empty() { Asked::Proposals } else { Asked::Bodies })
            }
            Oversight::Probe(probe) => {
                self.timekeepers.insert(from, probe.timing);
                return true;
            }
            _ => return true,
        };
        let asked = if demand.owed == Owed::Batch { batch } else { Asked::Votes(demand.owed) };
        let search = (from, demand.epoch == demand.unfinished(&context.committee));
        self.note_demand(context.now, search, (*number, demand.epoch, asked));
        true
    }

    fn advance(&mut self, context: &NodeContext, network: &mut dyn Network) {
        for step in self.steps.values_mut().filter(|step| step.due <= context.now) {
            step.is_open &= step.held.is_empty();
            step.held.drain(..).for_each(|outgoing| outgoing.send(network));
        }
    }

    fn deadline(&self) -> Option<Time> {
        self.steps.values().filter(|step| !step.held.is_empty()).map(|step| step.due).min()
    }
}
