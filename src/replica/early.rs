//! Messages of the next configuration that come before this replica has entered it.
//!
//! Members enter a configuration at different moments. Without these, whoever is last would have to ask
//! for the others' first batches again, while they all wait for it.

use std::collections::BTreeMap;

use crate::types::Peer;
use crate::types::wire::Sequencing;

/// Past either limit a peer's messages are dropped, and repair makes up for them.
const MAX_MESSAGES_PER_PEER: usize = 256;
const MAX_BYTES_PER_PEER: usize = 4 << 20;

#[derive(Default)]
pub struct EarlyMessages(BTreeMap<Peer, (Vec<Sequencing>, usize)>);

impl EarlyMessages {
    pub fn keep(&mut self, from: Peer, message: Sequencing, size: usize) {
        let (messages, bytes) = self.0.entry(from).or_default();
        if messages.len() < MAX_MESSAGES_PER_PEER && *bytes + size <= MAX_BYTES_PER_PEER {
            messages.push(message);
            *bytes += size;
        }
    }

    pub fn take(&mut self) -> impl Iterator<Item = (Peer, Sequencing)> + use<> {
        let peers = std::mem::take(&mut self.0).into_iter();
        peers.flat_map(|(from, (messages, _))| messages.into_iter().map(move |it| (from, it)))
    }
}
