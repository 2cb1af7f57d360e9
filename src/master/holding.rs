//! The rule that nothing leaves an auditor before the state behind it is saved.

use crate::link::{Lane, Network, Parcel, Path, Peer};

/// While the disk is stuck, further messages are lost, which every receiver copes with.
const MAX_HELD: usize = 4096;

#[derive(Default)]
pub struct Held(Vec<(Peer, Lane, Parcel)>);

impl Held {
    /// A network whose messages end up here.
    pub fn over<'a>(&'a mut self, network: &'a dyn Network) -> impl Network + 'a {
        Holding { held: self, network }
    }

    pub fn release(self, network: &mut dyn Network) {
        for (to, lane, parcel) in self.0 {
            network.send(to, lane, parcel);
        }
    }
}

struct Holding<'a> {
    held: &'a mut Held,
    network: &'a dyn Network,
}

impl Network for Holding<'_> {
    fn send(&mut self, to: Peer, lane: Lane, parcel: Parcel) {
        if self.held.0.len() < MAX_HELD {
            self.held.0.push((to, lane, parcel));
        }
    }

    fn path(&self, to: Peer) -> Path {
        self.network.path(to)
    }
}
