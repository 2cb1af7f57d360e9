//! Players that sign what convicts them.

use std::sync::Arc;

use bytes::Bytes;

use super::deviation::{Deviation, NodeContext, Outgoing};
use crate::types::wire::{Demand, Message, Oversight, Sequencing};
use crate::types::{
    Batch, BatchDigest, Claims, Hash, Header, Network, Nonce, Opening, Owed, Peer, Step, Tip,
};

/// The node's own header in a message of the current configuration.
pub fn own_header<'a>(
    context: &NodeContext,
    message: &'a mut Message,
) -> Option<&'a mut Arc<Header>> {
    let Message::Sequencing(
        number,
        Sequencing::Header(header) | Sequencing::Body { header: Some(header), .. },
    ) = message
    else {
        return None;
    };
    (*number == context.committee.number && Some(header.sender()) == context.player())
        .then_some(header)
}

/// `header` with every batch replaced by one with this digest.
fn proposing(context: &NodeContext, header: &Header, digest: BatchDigest) -> Arc<Header> {
    let Claims { sender, vote, round3, .. } = *header.claims();
    let (NodeContext { committee, key, .. }, digests) =
        (context, vec![digest; header.digests.len()]);
    Arc::new(Header::sign(committee, sender, key, header.first, digests, vote, round3))
}

/// Sends the message on, but with `body` in place of each of the node's own batches.
fn substitute(
    context: &NodeContext,
    mut outgoing: Outgoing,
    digest: BatchDigest,
    body: &Bytes,
    network: &mut dyn Network,
) {
    let (number, to) = (context.committee.number, outgoing.to);
    if let Some(header) = own_header(context, &mut outgoing.message) {
        let forged = proposing(context, header, digest);
        Message::Sequencing(number, Sequencing::Header(forged.clone())).send(network, to);
        for epoch in forged.first.until(forged.end()) {
            let (player, header, body) = (forged.sender(), Some(forged.clone()), body.clone());
            let vouched = Sequencing::Body { epoch, player, header, body };
            Message::Sequencing(number, vouched).send(network, to);
        }
    } else if !matches!(
        outgoing.message,
        Message::Sequencing(_, Sequencing::Body { header: None, .. })
    ) {
        outgoing.send(network);
    }
}

/// Signs other, well-formed batches for half of the members.
pub struct Equivocate;

impl Deviation for Equivocate {
    fn send(&mut self, context: &NodeContext, outgoing: Outgoing, network: &mut dyn Network) {
        if !context.is_in_half(outgoing.to, context.committee.member_peers()) {
            return outgoing.send(network);
        }
        let other = Batch::build(Vec::new(), vec![Nonce(*b"the second batch")], &[]);
        substitute(context, outgoing, other.digest(), other.body(), network);
    }
}

/// Signs batches whose bodies do not parse.
pub struct Malformed;

impl Deviation for Malformed {
    fn send(&mut self, context: &NodeContext, outgoing: Outgoing, network: &mut dyn Network) {
        let body = Bytes::from_static(b"not a batch");
        let digest = BatchDigest { count: 1, bytes: 1, body: Hash::of_bytes(&body) };
        substitute(context, outgoing, digest, &body, network);
    }
}

/// Signs batches of one transaction more than its quota.
pub struct OverQuota;

impl Deviation for OverQuota {
    fn send(&mut self, context: &NodeContext, mut outgoing: Outgoing, network: &mut dyn Network) {
        if let Some(header) = own_header(context, &mut outgoing.message)
            && let Ok(member) = context.committee.member(header.sender())
        {
            let count = member.quota().transactions + 1;
            let digest = BatchDigest { count, bytes: 0, body: Hash::of_bytes(b"over quota") };
            *header = proposing(context, header, digest);
        }
        outgoing.send(network);
    }
}

/// Votes for chains that nobody proposed, and stands by those votes when asked to open them.
pub struct FalseVote;

impl FalseVote {
    fn falsified(context: &NodeContext, vote: Tip) -> Tip {
        let is_cast = vote != context.committee.base;
        if is_cast { Tip { hash: Hash::of_bytes(&vote.hash.0), ..vote } } else { vote }
    }

    /// The honest node may have committed by its true vote, and then has no account to give.
    fn answer(context: &NodeContext, demand: &Demand) -> Option<Message> {
        let (committee, voter) = (&context.committee, context.player()?);
        let start = demand.commit.as_ref().map_or(committee.base, |commit| commit.tip);
        let (mut previous, mut vote, mut headers) = (start, start, Vec::new());
        for epoch in start.next.until(demand.epoch.next()) {
            let signed_by = |member| {
                let mut own = demand.headers.iter().filter(|it| it.sender() == member);
                own.find(|header| header.digest(epoch).is_some()).cloned()
            };
            headers = committee.members().iter().copied().map(signed_by).collect::<Option<_>>()?;
            let digests: Vec<_> =
                headers.iter().filter_map(|header| header.digest(epoch)).collect();
            (previous, vote) = (vote, vote.extend(committee.hash(), &Step::of(&digests)));
        }
        let vote = FalseVote::falsified(context, vote);
        if demand.owed == Owed::Opening {
            let opening = Opening { voter, previous, vote, headers };
            let opening = Oversight::Opening(Box::new(context.sign(opening)));
            return Some(Message::Oversight(committee.number, opening));
        }
        let (key, epoch) = (&context.key, demand.epoch);
        let header = Header::sign(committee, voter, key, epoch, vec![], vote, committee.base);
        Some(Message::Sequencing(committee.number, Sequencing::Header(Arc::new(header))))
    }
}

impl Deviation for FalseVote {
    fn send(&mut self, context: &NodeContext, mut outgoing: Outgoing, network: &mut dyn Network) {
        if let Some(header) = own_header(context, &mut outgoing.message) {
            let vote = FalseVote::falsified(context, header.claims().vote);
            let claims = Claims { vote, round3: context.committee.base, ..*header.claims() };
            Arc::make_mut(header).attestation = context.sign(claims);
        }
        // A certificate would hold its true vote.
        if !matches!(outgoing.message, Message::Sequencing(_, Sequencing::Certificate(_))) {
            outgoing.send(network);
        }
    }

    fn hear(
        &mut self,
        context: &NodeContext,
        from: Peer,
        it: &Message,
        network: &mut dyn Network,
    ) -> bool {
        let Message::Oversight(
            number,
            Oversight::Demand(demand) | Oversight::SpanDemand { demand, .. },
        ) = it
        else {
            return true;
        };
        if *number != context.committee.number || !matches!(demand.owed, Owed::Vote | Owed::Opening)
        {
            return true;
        }
        FalseVote::answer(context, demand)
            .into_iter()
            .for_each(|answer| answer.send(network, from));
        false
    }
}
