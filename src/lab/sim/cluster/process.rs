//! What runs on a simulated host.

use std::time::Duration;

use super::client::Client;
use super::disaster::Inbox;
use super::replica::ReplicaProcess;
use crate::auditor::AuditorState;
use crate::lab::misbehave::WrappedAuditor;
use crate::runtime::ServerNode;
use crate::types::store::{Request, Response};
use crate::types::{AuditorId, Event, Network, Node, Time};

/// An auditor, and the file that it replaces atomically.
pub struct AuditorProcess {
    pub id: AuditorId,
    pub auditor: WrappedAuditor,
    pub saved: Option<Vec<u8>>,
    pub accounts: Option<Vec<u8>>,
    /// The state on its way to the disk, with when it gets there and its ticket.
    pub saving: Option<(Time, u64, Vec<u8>)>,
    pub sync_time: Duration,
}

impl AuditorProcess {
    pub fn has_begun_closing(&self) -> bool {
        let states = self.saving.iter().map(|(.., state)| state).chain(&self.saved);
        let mut states = states.filter_map(|state| borsh::from_slice::<AuditorState>(state).ok());
        states.any(|state| state.reconfiguration.is_some())
    }
}

impl Node for AuditorProcess {
    fn handle_event(&mut self, now: Time, event: Event, network: &mut dyn Network) {
        self.auditor.handle_event(now, event, network);
    }

    fn advance(&mut self, now: Time, network: &mut dyn Network) {
        if let Some((_, ticket, state)) = self.saving.take_if(|(ends, ..)| *ends <= now) {
            self.saved = Some(state);
            self.auditor.handle_storage(now, Response::Synced { ticket }, network);
        }
        self.auditor.advance(now, network);
        match self.auditor.poll_storage() {
            Some(Request::Sync { ticket, hard_state }) => {
                self.saving = Some((now + self.sync_time, ticket, hard_state));
            }
            Some(Request::Accounts(accounts)) => self.accounts = Some(accounts),
            _ => {}
        }
    }

    fn deadline(&self) -> Option<Time> {
        let saved_at = self.saving.as_ref().map(|(ends, ..)| *ends);
        self.auditor.deadline().into_iter().chain(saved_at).min()
    }
}

pub enum Process {
    Replica(Box<ReplicaProcess>),
    Auditor(Box<AuditorProcess>),
    Client(Box<Client>),
    /// Has links to the auditors. The cluster sends its orders for it.
    Authority(Inbox),
}

impl Process {
    fn node(&mut self) -> Option<&mut dyn Node> {
        match self {
            Process::Replica(replica) => Some(replica.as_mut()),
            Process::Auditor(auditor) => Some(auditor.as_mut()),
            Process::Client(client) => Some(client.as_mut()),
            Process::Authority(inbox) => Some(inbox),
        }
    }
}

impl Node for Process {
    fn handle_event(&mut self, now: Time, event: Event, network: &mut dyn Network) {
        if let Some(node) = self.node() {
            node.handle_event(now, event, network);
        }
    }

    fn advance(&mut self, now: Time, network: &mut dyn Network) {
        if let Some(node) = self.node() {
            node.advance(now, network);
        }
    }

    fn deadline(&self) -> Option<Time> {
        match self {
            Process::Replica(replica) => replica.deadline(),
            Process::Auditor(auditor) => auditor.deadline(),
            Process::Client(client) => client.deadline(),
            Process::Authority(_) => None,
        }
    }
}
