//! More than f lost disks, and an authority that recovers the ledger as `fl admin recover` does.
//!
//! It heeds every warning: it goes on unconfirmed, or from a copy, only where that can lose nothing.
//! So the checker holds a recovery to all its rules.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::hosts::CLIENT_DELAY;
use super::{Cluster, Process};
use crate::lab::sim::checker::{CheckResult, Rule};
use crate::lab::sim::setup;
use crate::lab::sim::world::Host;
use crate::protocol::disaster::{Inquest, Obstacle, Plan};
use crate::types::wire::{Message, RecoveryStep, Reply, Request, Testimony, Witness};
use crate::types::{
    Assurance, Event, Master, Network, NewConfiguration, Node, Peer, PlayerId, Time,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MasterFate {
    Intact,
    DisksLost,
    /// The spare auditors take over.
    KeysLost,
}

#[derive(Clone, Debug)]
pub struct Disaster {
    /// The replicas that lose their disks.
    pub lost: Vec<Host>,
    /// A correct member that does not.
    pub survivor: Host,
    /// The most members that the authority names.
    pub trusted: usize,
    pub master: MasterFate,
}

/// The authority's work on one disaster.
pub struct Recovery {
    disaster: Disaster,
    /// What it keeps on its disk. All else it learns anew at each step.
    signed: Option<Arc<NewConfiguration>>,
}

impl Recovery {
    pub fn is_unsigned(&self) -> bool {
        self.signed.is_none()
    }
}

/// The testimonies that have reached the authority since its last step.
#[derive(Default)]
pub struct Inbox(BTreeMap<Peer, Testimony>);

impl Node for Inbox {
    fn handle_event(&mut self, _: Time, event: Event, _: &mut dyn Network) {
        if let Event::Message(from, bytes) = event
            && let Ok(Message::Reply(Reply::Testimony(testimony))) = Message::decode(bytes)
        {
            self.0.insert(from, *testimony);
        }
    }

    fn advance(&mut self, _: Time, _: &mut dyn Network) {}

    fn deadline(&self) -> Option<Time> {
        None
    }
}

impl Cluster {
    /// Kills the nodes that lose their disks, and starts them again on new ones. It does nothing, and
    /// says so, at a moment at which no recovery could keep every commit.
    pub fn strike(&mut self, disaster: &Disaster) -> CheckResult<bool> {
        if !self.is_survivable(disaster) {
            self.note(format_args!("the disaster is called off"));
            return Ok(false);
        }
        self.surroundings.slowdowns += 1;
        for player in self.setup.players().map(|id| usize::from(id.0)) {
            self.fault_begins(player);
            self.world.connect(self.authority, player, CLIENT_DELAY);
        }
        disaster.lost.iter().for_each(|host| self.crash(*host));
        for &host in &disaster.lost {
            self.replace_disk(host)?;
            self.restart(host)?;
        }
        let founders = self.setup.auditor_hosts().take(self.setup.auditors.into());
        for host in founders.filter(|_| disaster.master != MasterFate::Intact) {
            self.crash(host);
            if disaster.master == MasterFate::DisksLost {
                self.hosts.replace_disk(host)?;
                self.restart(host)?;
            }
        }
        self.recovery = Some(Recovery { disaster: disaster.clone(), signed: None });
        Ok(true)
    }

    fn is_survivable(&self, disaster: &Disaster) -> bool {
        let newest = self.checker.history.newest();
        let is_current = matches!(self.world.node(disaster.survivor), Some(Process::Replica(it))
            if it.durable.configuration() == newest.number && newest.slot(it.id).is_some());
        let is_at_rest = |host| {
            matches!(self.world.node(host), Some(Process::Auditor(it))
                if !it.has_begun_closing() && it.auditor.committee().number == newest.number)
        };
        let mut auditors = self.setup.auditor_hosts();
        is_current && (disaster.master == MasterFate::Intact || auditors.all(is_at_rest))
    }

    /// One step, if a recovery is under way.
    pub(super) fn go_on_recovering(&mut self) -> CheckResult {
        let Some(mut recovery) = self.recovery.take() else { return Ok(()) };
        if self.take_step(&mut recovery)? {
            self.recovery = Some(recovery);
        } else {
            self.surroundings.end_slowdown(self.now());
            self.setup.players().for_each(|player| self.fault_ends(player.0.into()));
        }
        Ok(())
    }

    /// Says whether there is more to do.
    fn take_step(&mut self, recovery: &mut Recovery) -> CheckResult<bool> {
        let committee = self.checker.history.newest().clone();
        let testimonies = self.take_testimonies();
        if let Some(successor) = &recovery.signed {
            self.tell_all(|_| RecoveryStep::Enter(successor.clone()))?;
            return Ok(self.checker.history.tip().next <= successor.signed.configuration.base.next);
        }
        let (named, master) = (self.choose(recovery, &testimonies), self.next_master(recovery));
        let inquest = Inquest {
            committee: &committee,
            named: &named,
            master: &master,
            testimonies: &testimonies,
        };
        let plan = match inquest.plan() {
            Ok(plan) => Some(plan).filter(|plan| self.loses_nothing(recovery, plan, &testimonies)),
            // An ordinary closing may yet seat a player whose new disk it does not list.
            Err(Obstacle::Needless(_)) => {
                self.tell_all(|_| RecoveryStep::Inquire)?;
                return Ok(recovery.disaster.lost.iter().any(|host| self.awaits_listing(*host)));
            }
            Err(Obstacle::Waiting(_)) => None,
            Err(Obstacle::Refused(_)) => {
                recovery.disaster.trusted = 1;
                None
            }
        };
        if let Some(order) = plan.as_ref().and_then(|plan| plan.order.as_ref()) {
            let successor = order.sign(&committee, self.authority_key());
            let successor = Arc::new(successor.map_err(|why| Rule::Progress.broken(why))?);
            self.tell_all(|_| RecoveryStep::Enter(successor.clone()))?;
            recovery.signed = Some(successor);
            return Ok(true);
        }
        let must_freeze =
            |name: &str| named.iter().any(|it| it == name) || committee.master.has(name);
        self.tell_all(|name| match plan.is_some() && must_freeze(name) {
            true => RecoveryStep::Freeze(*committee.hash()),
            false => RecoveryStep::Inquire,
        })?;
        Ok(true)
    }

    fn awaits_listing(&self, host: Host) -> bool {
        let correct = self.hosts.player_on(host).filter(|id| self.setup.is_correct(*id));
        let listed = correct.and_then(|id| self.checker.history.newest().player(id));
        listed.is_some_and(|it| {
            !it.standing.is_gone() && Some(it.incarnation) != self.hosts.incarnation(host)
        })
    }

    fn take_testimonies(&mut self) -> BTreeMap<String, Testimony> {
        let Some(Process::Authority(inbox)) = self.world.node_mut(self.authority) else {
            return BTreeMap::new();
        };
        let mut inbox = std::mem::take(&mut inbox.0);
        let nodes = 0..self.setup.auditor_hosts().end;
        let testimony =
            |host| Some((self.hosts.name(host).to_owned(), inbox.remove(&self.world.peer(host))?));
        nodes.filter_map(testimony).collect()
    }

    /// The correct members that have their listed disks, which the operators know.
    fn intact_members(&self) -> impl Iterator<Item = &str> {
        let is_intact = |id: PlayerId, listed| {
            self.setup.is_correct(id) && self.hosts.incarnation(id.0.into()) == Some(listed)
        };
        let seats = self.checker.history.newest().seats();
        seats.filter(move |(id, it)| is_intact(*id, it.incarnation)).map(|(_, it)| it.name.as_str())
    }

    fn choose(
        &self,
        recovery: &Recovery,
        testimonies: &BTreeMap<String, Testimony>,
    ) -> Vec<String> {
        let hash = self.checker.history.newest().hash();
        let is_able = |name: &&str| {
            let testimony = testimonies.get(*name).filter(|it| it.configuration == *hash);
            testimony.is_some_and(|it| matches!(it.witness, Witness::Member(_)))
        };
        let Disaster { survivor, trusted, .. } = recovery.disaster;
        let able = self.intact_members().filter(is_able).take(trusted);
        let named: Vec<_> = able.map(str::to_owned).collect();
        if named.is_empty() { vec![self.hosts.name(survivor).to_owned()] } else { named }
    }

    fn next_master(&self, recovery: &Recovery) -> Master {
        let (founders, spares) = (self.setup.auditors, self.setup.spare_auditors);
        match recovery.disaster.master {
            MasterFate::KeysLost => setup::master(founders..founders + spares, (spares - 1) / 3),
            _ => self.checker.history.newest().master.clone(),
        }
    }

    fn loses_nothing(
        &self,
        recovery: &Recovery,
        plan: &Plan,
        testimonies: &BTreeMap<String, Testimony>,
    ) -> bool {
        let newest = self.checker.history.newest();
        let is_frozen = |id| {
            let testimony = testimonies.get(self.hosts.name(self.setup.auditor_host(id)));
            testimony.is_some_and(|it| {
                it.configuration == *newest.hash()
                    && matches!(it.witness, Witness::Auditor { is_frozen: true, .. })
            })
        };
        let mut correct =
            self.setup.all_auditors().filter(|id| !self.setup.byzantine_auditors.contains_key(id));
        let is_latest = plan.is_confirmed
            || recovery.disaster.master != MasterFate::Intact
            || correct.all(is_frozen);
        is_latest && (plan.assurance != Assurance::FromCopy || self.intact_members().count() == 0)
    }

    fn tell_all(&mut self, step: impl Fn(&str) -> RecoveryStep) -> CheckResult {
        (0..self.setup.auditor_hosts().end).try_for_each(|host| {
            let message = Message::Request(Request::Recovery(step(self.hosts.name(host))));
            self.inject(self.authority, host, message)
        })
    }
}
