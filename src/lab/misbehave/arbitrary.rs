//! A member that signs random messages.
//!
//! Wild messages soon convict their signer, and a short run teaches little. So this one keeps the
//! ledger moving, and mostly alters what its peers cannot judge yet: claims beyond their window,
//! and epochs that they have finished or not begun.

use std::sync::Arc;

use fastrand::Rng;

use super::deviation::{Deviation, NodeContext, Outgoing};
use super::offences::own_header;
use crate::types::wire::{Message, Oversight, Sequencing, Want};
use crate::types::{Batch, BatchDigest, Claims, Epoch, Hash, Header, Network, Nonce, Step, Tip};

#[derive(Default)]
pub struct Arbitrary {
    /// Seeded by the time of the first message, which differs from run to run and replays.
    rng: Option<Rng>,
}

impl Deviation for Arbitrary {
    fn send(&mut self, context: &NodeContext, mut outgoing: Outgoing, network: &mut dyn Network) {
        let seed = || Rng::with_seed(context.now.since(Default::default()).as_nanos() as u64);
        let rng = self.rng.get_or_insert_with(seed);
        let (number, to) = (context.committee.number, outgoing.to);
        if let Some(header) = own_header(context, &mut outgoing.message) {
            for message in inventions(context, header, rng) {
                Message::Sequencing(number, message).send(network, to);
            }
            // The true claims go without proposals, so that the peer keeps the invented headers.
            let Claims { sender, vote, round3, .. } = *header.claims();
            let (NodeContext { committee, key, .. }, first) = (context, header.first);
            *header = Arc::new(Header::sign(committee, sender, key, first, vec![], vote, round3));
        } else if let Message::Oversight(theirs, message) = &mut outgoing.message
            && *theirs == number
            && rng.u8(..4) == 0
        {
            alter(context, message, rng);
        }
        outgoing.send(network);
    }
}

/// What goes ahead of the true `header`.
fn inventions(context: &NodeContext, header: &Header, rng: &mut Rng) -> Vec<Sequencing> {
    let (window, Claims { sender, vote, .. }) =
        (u64::from(context.committee.window), header.claims().clone());
    let mut messages = Vec::new();
    let mut sign = |first: Epoch, digests: Vec<BatchDigest>, rng: &mut Rng| {
        // Just past the peer's window, and rounded, so that two claims often meet.
        let mut claim = || {
            let next = vote.next.plus(window + rng.u64(1..=2)).0.next_multiple_of(2);
            Tip { next: Epoch(next), hash: Hash([rng.u8(..); 32]), ..vote }
        };
        let (NodeContext { committee, key, .. }, vote, round3) = (context, claim(), claim());
        let header = Header::sign(committee, sender, key, first, digests, vote, round3);
        messages.push(Sequencing::Header(Arc::new(header)));
    };
    for (epoch, digest) in header.first.until(header.end()).zip(&header.digests) {
        sign(epoch, vec![*digest], rng);
    }
    let other = Batch::build(Vec::new(), vec![Nonce([rng.u8(..); 16])], &[]);
    let epoch = match rng.u8(..64) {
        0 => Epoch(u64::MAX - rng.u64(..3)),
        1 if rng.u8(..16) == 0 => header.first.plus(rng.u64(..3 * window)),
        2..=7 => Epoch(header.first.0.saturating_sub(window + 1)),
        _ => return messages,
    };
    if epoch > Epoch(0) {
        sign(epoch, vec![other.digest()], rng);
    }
    let body = other.body().clone();
    messages.push(Sequencing::Body { epoch, player: sender, header: None, body });
    let bodies = vec![(epoch, sender)];
    messages.push(Sequencing::Want(Want { unfinished: epoch, headers: vec![sender], bodies }));
    messages
}

fn alter(context: &NodeContext, message: &mut Oversight, rng: &mut Rng) {
    match message {
        Oversight::Echo(echo) => {
            echo.report.committed.next = Epoch(rng.u64(..) >> rng.u32(..64));
            (echo.report.stalled, echo.report.detoured) = (rng.bool(), rng.bool());
            echo.awaited = context.committee.members().to_vec();
            echo.awaited.retain(|_| rng.bool());
        }
        Oversight::Status { status, digests } => {
            digests.truncate(rng.usize(..=digests.len()));
            if rng.bool() && digests.len() < context.committee.window.into() {
                digests.push(vec![BatchDigest::default(); context.committee.n()]);
            }
            let mut altered = status.value.clone();
            altered.voted = digests.iter().map(|epoch| Step::of(epoch)).collect();
            **status = context.sign(altered);
        }
        _ => {}
    }
}
