//! What a member owes the master: answers to its demands, and copies of headers and bodies.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::protocol::sequencing::Sequencer;
use crate::types::wire::{Message, Oversight, Sequencing};
use crate::types::{Certificate, Epoch, Network, Owed, Peer};

/// What is left to send of one demand.
pub struct Owing {
    pub epoch: Epoch,
    pub owed: Owed,
    pub bodies: Vec<Epoch>,
    /// The auditor's first unfinished epoch.
    pub unfinished: Epoch,
}

/// Only each auditor's latest demands are answered, one for its oldest epoch and one for a span, and no
/// body is on its way to one twice. So an auditor cannot give a member much to do by asking often.
#[derive(Default)]
pub struct Demands {
    owing: BTreeMap<(Peer, bool), Owing>,
    /// The member's own bodies that have been sent since that auditor's link was last empty.
    under_way: BTreeSet<(Epoch, Peer)>,
}

impl Demands {
    pub fn insert(&mut self, auditor: Peer, owing: Owing, network: &dyn Network) {
        if network.path(auditor).unacknowledged == 0 {
            self.under_way.retain(|(_, peer)| *peer != auditor);
        }
        self.owing.insert((auditor, owing.epoch == owing.unfinished), owing);
    }

    pub fn note_copy(&mut self, auditor: Peer, epoch: Epoch) {
        self.under_way.insert((epoch, auditor));
    }

    /// Whether a demand waits for this member's next batch.
    pub fn want_a_batch(&self, sequencer: &Sequencer) -> bool {
        self.owing.values().any(|owing| owing.epoch >= sequencer.proposed())
    }

    /// Answers those whose answer is synced by now.
    pub fn answer(
        &mut self,
        sequencer: &Sequencer,
        commit: Option<&Arc<Certificate>>,
        network: &mut dyn Network,
    ) {
        let (committee, committed) = (&sequencer.committee, sequencer.committed().next);
        self.under_way.retain(|(epoch, _)| *epoch >= committed);
        self.owing.retain(|(auditor, _), owing| {
            let answer =
                if committed > owing.epoch { Some(Vec::new()) } else { answer(sequencer, owing) };
            let Some(answer) = answer else { return true };
            let commit = commit.filter(|_| committed > owing.unfinished).cloned();
            let bodies = owing.bodies.iter().filter_map(|epoch| {
                let body = sequencer.epoch_map.vouched(*epoch, sequencer.slot)?;
                self.under_way.insert((*epoch, *auditor)).then_some(body)
            });
            let sequencing = commit.map(Sequencing::Certificate).into_iter().chain(bodies);
            for message in sequencing.map(|it| committee.sequencing(it)).chain(answer) {
                message.send(network, *auditor);
            }
            false
        });
    }
}

fn answer(sequencer: &Sequencer, owing: &Owing) -> Option<Vec<Message>> {
    let (epoch, epoch_map) = (owing.epoch, &sequencer.epoch_map);
    let headers = match owing.owed {
        Owed::Batch => {
            epoch_map.slots(epoch).get(sequencer.slot)?.header.as_ref()?;
            epoch_map.headers_of(sequencer.slot)
        }
        Owed::Round3 if !sequencer.has_published_round3(epoch) => return None,
        Owed::Vote | Owed::Round3 => vec![sequencer.attest(epoch)?],
        Owed::Opening => {
            let opening = Oversight::Opening(Box::new(sequencer.open(epoch)?));
            return Some(vec![sequencer.committee.oversight(opening)]);
        }
    };
    Some(
        headers
            .into_iter()
            .map(|it| sequencer.committee.sequencing(Sequencing::Header(it)))
            .collect(),
    )
}
