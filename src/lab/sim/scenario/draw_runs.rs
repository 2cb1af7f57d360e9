//! Draws the runs of a named session: a file that grows, and clients that are killed or overlap.

use std::time::Duration;

use fastrand::Rng;

use super::draw_setup::{one_in, pick};
use super::incident::{Action, Incident, Trigger};
use crate::lab::sim::setup::Setup;
use crate::types::{Level, PlayerId};

/// Each run begins near another incident, and most are of a player that one of them hits.
pub fn add_to(setup: &Setup, incidents: &mut Vec<Incident>, mut rng: Rng) {
    let is_overloaded = incidents.iter().any(|it| matches!(it.action, Action::Overload { .. }));
    let hit = incidents.iter().flat_map(|it| match &it.action {
        Action::LoseDisk(host) => vec![*host; 4],
        Action::Disaster(disaster) => disaster.lost.clone(),
        Action::Crash(hosts) => hosts.clone(),
        Action::Stop(host) | Action::Submit { host, .. } => vec![*host],
        _ => Vec::new(),
    });
    let is_fit = |it: &usize| *it < setup.n.into() && setup.is_correct(PlayerId(*it as u16));
    let hosts: Vec<_> = hit.filter(is_fit).collect();
    if setup.level < Level::TWO || is_overloaded || hosts.is_empty() || one_in(&mut rng, 2) {
        return;
    }
    let (host, span) = (pick(&mut rng, &hosts), (setup.delay + setup.sync_time) * 8);
    let triggers: Vec<_> = incidents.iter().map(|it| it.trigger).collect();
    for _ in 0..rng.u8(2..=6) {
        let [later, earlier] = [(); 2].map(|()| span.mul_f32(rng.f32()));
        let trigger = match pick(&mut rng, &triggers) {
            Trigger::At(time) => Trigger::At((time + later).saturating_sub(earlier)),
            Trigger::AfterFreeze(wait) => Trigger::AfterFreeze(wait),
        };
        let lines = rng.u64(1..=8 * u64::from(setup.quotas[host]));
        let action = Action::Run { host, lines, kills_earlier: !one_in(&mut rng, 3) };
        incidents.push(Incident { trigger, lasts: Duration::ZERO, action });
    }
}
