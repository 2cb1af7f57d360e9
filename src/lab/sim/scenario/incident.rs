//! What can happen in a run, and when.

use std::time::Duration;

use crate::lab::sim::cluster::Disaster;
use crate::lab::sim::world::{Host, NetworkFaults};
use crate::types::OrderKind;
use crate::types::wire::{Message, Oversight, Sequencing};

pub const OVERLOAD_TRANSACTION_BYTES: usize = 4_000;

/// The messages that a hold applies to.
#[derive(Clone, Copy, Debug)]
pub enum MessageKind {
    Everything,
    Headers,
    Bodies,
    Sequencing,
    Oversight,
    Statuses,
    NewConfigurations,
    Agreement,
}

impl MessageKind {
    pub fn covers(self, message: &Message) -> bool {
        matches!(
            (self, message),
            (MessageKind::Everything, _)
                | (MessageKind::Headers, Message::Sequencing(_, Sequencing::Header(_)))
                | (MessageKind::Bodies, Message::Sequencing(_, Sequencing::Body { .. }))
                | (MessageKind::Sequencing, Message::Sequencing(..))
                | (MessageKind::Oversight, Message::Oversight(..))
                | (MessageKind::Statuses, Message::Oversight(_, Oversight::Status { .. }))
                | (
                    MessageKind::NewConfigurations,
                    Message::Oversight(_, Oversight::NewConfiguration(_))
                )
                | (MessageKind::Agreement, Message::Oversight(_, Oversight::Agreement { .. }))
        )
    }
}

/// A piece of work or a fault.
#[derive(Clone, Debug)]
pub enum Action {
    Submit {
        host: Host,
        count: usize,
        size: usize,
    },
    /// A new client brings the named session of the replica on `host` up to so many lines.
    Run {
        host: Host,
        lines: u64,
        kills_earlier: bool,
    },
    /// Every member keeps its batches full, on links of this rate.
    Overload {
        bytes_per_second: u64,
    },
    Order(OrderKind),
    Crash(Vec<Host>),
    /// A planned stop, and a start afterwards.
    Stop(Host),
    LoseDisk(Host),
    /// More than f disks are lost at once, and the authority recovers the ledger.
    Disaster(Disaster),
    HangDisk(Host),
    /// All that the host sends takes so much longer.
    Delay(Host, Duration),
    /// Every process stands still, as on a machine that is suspended.
    Pause,
    Cut(Host, Host),
    Isolate(Vec<Host>),
    Throttle {
        host: Host,
        bytes_per_second: u64,
    },
    /// The whole network has these faults in place of its usual ones.
    Degrade(NetworkFaults),
    /// Messages are kept back. When the hold ends they are sent late, or else lost.
    Hold {
        from: Vec<Host>,
        to: Vec<Host>,
        kind: MessageKind,
        sent_late: bool,
    },
}

/// When an incident begins.
#[derive(Clone, Copy, Debug)]
pub enum Trigger {
    At(Duration),
    /// So long after the master first orders a freeze, if that is before all else has ended.
    AfterFreeze(Duration),
}

/// An action with its time. A fault is undone after `lasts`.
#[derive(Clone, Debug)]
pub struct Incident {
    pub trigger: Trigger,
    pub lasts: Duration,
    pub action: Action,
}
