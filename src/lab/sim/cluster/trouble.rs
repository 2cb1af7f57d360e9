//! Whether the promises about pauses hold at this moment, and what is wrong with the cluster.

use std::collections::BTreeMap;

use super::process::Process;
use super::view::View;
use crate::lab::sim::checker::{Blame, Fault, Trouble};
use crate::lab::sim::world::Host;
use crate::types::{AuditorId, PlayerId, Time};

/// The faults that single out no player.
#[derive(Default)]
pub struct Surroundings {
    /// When each auditor that has been restarted, or has joined the master, last did.
    pub auditors_started: BTreeMap<Host, Time>,
    /// Links between players that are cut. The master then has to carry their messages.
    pub cuts: u32,
    /// Overloads and pauses of the whole machine, which slow everyone, and the end of the last.
    pub slowdowns: u32,
    slowdown_ended: Time,
}

impl Surroundings {
    pub fn end_slowdown(&mut self, now: Time) {
        (self.slowdowns, self.slowdown_ended) = (self.slowdowns - 1, now);
    }
}

/// None if more is wrong than the promises allow for.
pub fn assess(view: View, blame: &Blame, surroundings: &Surroundings) -> Option<Trouble> {
    let (setup, now, newest) = (view.setup, view.world.now(), view.history.newest());
    let fault = |player| match setup.is_correct(player) {
        true => blame.fault(now, player),
        false => Some((Fault::Slowness, Time::ZERO)),
    };
    let members = || newest.members().iter().copied();
    let faulty = members().filter(|it| fault(*it).is_some()).count();
    let is_working = |id: &AuditorId| {
        let host = setup.auditor_host(*id);
        !setup.byzantine_auditors.contains_key(id)
            && view.world.node(host).is_some()
            && newest.auditor_of(view.world.peer(host)).is_some()
    };
    let is_listed = |id: &AuditorId| newest.master.has(view.hosts.name(setup.auditor_host(*id)));
    let out = setup.all_auditors().filter(|id| is_listed(id) && !is_working(id));
    let is_promised = faulty <= usize::from(newest.f).min(newest.n() - newest.min_members())
        && out.count() <= newest.master.t.into()
        && surroundings.slowdowns == 0
        && (surroundings.cuts == 0 || newest.f > 0);
    if !is_promised {
        return None;
    }
    // Those that are suspended already may have been seated when the pause began.
    let present = newest.roster().filter(|(_, player)| !player.standing.is_gone());
    let faults: Vec<_> = present.filter_map(|(id, _)| fault(id)).collect();
    let count = |kind| faults.iter().filter(|(fault, _)| *fault == kind).count() as u32;
    let started = surroundings.auditors_started.values().copied().max();
    let first_contact =
        started.unwrap_or_default() + 6 * setup.longest_delay() + setup.tuning.probe_period();
    let is_unheard = faults.iter().any(|(_, began)| *began < first_contact);
    // A member that the master has never heard gets Δ more, and counts as being as far away as any may.
    let tuning = setup.tuning;
    let distance = tuning.allowance(tuning.max_round_trip) - tuning.allowance(Default::default());
    let grace =
        if is_unheard || started.is_some() { tuning.delta + distance } else { Default::default() };
    Some(Trouble {
        outages: count(Fault::Outage),
        laggards: count(Fault::Slowness) + surroundings.cuts,
        excused_until: (first_contact + grace).max(surroundings.slowdown_ended),
    })
}

/// A session that is being rebuilt waits for history, and not for the committee.
pub fn has_waiting_follower(view: View, blame: &Blame) -> bool {
    let is_follower = |it: &&PlayerId| {
        view.setup.is_correct(**it) && blame.fault(view.world.now(), **it).is_none()
    };
    view.history.newest().members().iter().filter(is_follower).any(|player| {
        let client = view.hosts.client_of(player.0.into()).and_then(|host| view.world.node(host));
        let replica = view.world.node(player.0.into());
        matches!(client, Some(Process::Client(client)) if client.outstanding() > 0)
            && !matches!(replica, Some(Process::Replica(it)) if it.replica.is_rebuilding_sessions())
    })
}
