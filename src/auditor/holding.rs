//! An auditor's messages, kept until the state behind them is saved.

use std::collections::BTreeMap;

use crate::types::{Lane, Network, Parcel, Path, Peer};

/// Further messages to a peer are lost. The limit is per peer, so that one who provokes answers
/// cannot crowd out the demands to another.
const MAX_HELD_PER_PEER: usize = 2048;

#[derive(Default)]
struct Queue {
    parcels: Vec<(Lane, Parcel)>,
    bulk_bytes: usize,
}

#[derive(Default)]
pub struct HeldMessages(BTreeMap<Peer, Queue>);

impl HeldMessages {
    /// A network whose messages end up here.
    pub fn over<'a>(&'a mut self, network: &'a dyn Network) -> impl Network + 'a {
        Holding { held: self, network }
    }

    pub fn release(self, network: &mut dyn Network) {
        for (to, queue) in self.0 {
            queue.parcels.into_iter().for_each(|(lane, parcel)| network.send(to, lane, parcel));
        }
    }
}

struct Holding<'a> {
    held: &'a mut HeldMessages,
    network: &'a dyn Network,
}

impl Network for Holding<'_> {
    fn send(&mut self, to: Peer, lane: Lane, parcel: Parcel) {
        let queue = self.held.0.entry(to).or_default();
        if queue.parcels.len() < MAX_HELD_PER_PEER {
            queue.bulk_bytes += if lane == Lane::Bulk { parcel.size() } else { 0 };
            queue.parcels.push((lane, parcel));
        }
    }

    fn path(&self, to: Peer) -> Path {
        let (path, held) = (self.network.path(to), self.held.0.get(&to));
        let held = held.map_or(0, |queue| queue.bulk_bytes);
        Path { unsent: path.unsent + held, unacknowledged: path.unacknowledged + held, ..path }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::types::LinkKey;

    impl Network for Vec<Peer> {
        fn send(&mut self, to: Peer, _: Lane, _: Parcel) {
            self.push(to);
        }

        fn path(&self, _: Peer) -> Path {
            Path::default()
        }
    }

    #[test]
    fn a_flood_to_one_peer_displaces_nothing_for_another() {
        let [flooder, victim] = [1, 2].map(|key| Peer::Node(LinkKey([key; 32])));
        let (mut held, mut sent) = (HeldMessages::default(), Vec::new());
        for to in std::iter::repeat_n(flooder, 3 * MAX_HELD_PER_PEER).chain([victim]) {
            held.over(&sent).send(to, Lane::Urgent, Parcel::default());
        }
        held.release(&mut sent);
        assert_eq!((sent.len(), sent.last()), (MAX_HELD_PER_PEER + 1, Some(&victim)));
    }
}
