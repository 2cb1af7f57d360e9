//! What a benchmark is to do.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use serde::Serialize;

use crate::config::InitOptions;
use crate::lab::misbehave::Misbehaviour;
use crate::load::LoadPlan;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Protocol {
    Fairledger,
    Pbft,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Action {
    Kill,
    Restart,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ScheduledFault {
    /// After the warm-up.
    pub at: Duration,
    pub action: Action,
    pub name: String,
}

#[derive(Clone, Debug)]
pub struct Experiment {
    pub protocol: Protocol,
    pub cluster: InitOptions,
    /// Keys of `[tuning]` that go on top of `cluster.knobs`.
    pub tuning: Vec<(String, String)>,
    /// `fsync` or `memory`.
    pub durability: &'static str,
    pub master: bool,
    /// `outstanding` is for each player, and `tx_rate` for all together.
    pub plan: LoadPlan,
    /// The players to load, or none for all.
    pub clients: Vec<String>,
    pub misbehaviours: BTreeMap<String, Misbehaviour>,
    /// In the order of time.
    pub faults: Vec<ScheduledFault>,
    /// Where to make the cluster and leave it.
    pub keep: Option<PathBuf>,
}

impl Experiment {
    pub fn players(&self) -> impl Iterator<Item = String> + use<> {
        (0..self.cluster.players).map(|index| format!("p{index}"))
    }

    pub fn loaded(&self) -> impl Iterator<Item = String> {
        self.players().filter(|name| self.clients.is_empty() || self.clients.contains(name))
    }

    /// Whether a player follows the protocol, and is running at the end.
    pub fn is_sound(&self, name: &str) -> bool {
        let last = self.faults.iter().rfind(|fault| fault.name == name);
        !self.misbehaviours.contains_key(name) && last.is_none_or(|it| it.action == Action::Restart)
    }

    /// Says what is wrong with the settings, taken together.
    pub fn check(&self) -> Result<(), String> {
        self.plan.check()?;
        let own_rates = self.cluster.knobs.own_emulation.iter().map(|(name, _)| name);
        let victims = self.misbehaviours.values().filter_map(|kind| match kind {
            Misbehaviour::Withhold(name)
            | Misbehaviour::Frame(name)
            | Misbehaviour::Flood { victim: name, .. } => Some(name),
            _ => None,
        });
        let culprits = self.misbehaviours.keys();
        let mut named = self.clients.iter().chain(culprits).chain(victims).chain(own_rates);
        if let Some(name) = named.find(|name| !self.players().any(|it| it == **name)) {
            let last = self.cluster.players.saturating_sub(1);
            return Err(format!("there is no player {name}: they are p0 to p{last}"));
        }
        if self.plan.tx_rate.is_some_and(|rate| rate < self.loaded().count() as u64) {
            return Err("--tx-rate is the total, and is at least 1 for each loaded player".into());
        }
        let is_plain = self.misbehaviours.is_empty() && self.faults.is_empty();
        if self.protocol == Protocol::Pbft && !(is_plain && self.durability == "memory") {
            return Err("the PBFT baseline has no --durability fsync, --misbehave or --kill".into());
        }
        if self.cluster.players > 0 && !self.players().any(|name| self.is_sound(&name)) {
            return Err("at least one player must be honest and running at the end".into());
        }
        self.check_faults()
    }

    fn check_faults(&self) -> Result<(), String> {
        let auditors =
            (0..self.cluster.auditors).filter(|_| self.master).map(|it| format!("a{it}"));
        let mut running: BTreeMap<_, _> =
            self.players().chain(auditors).map(|it| (it, true)).collect();
        for ScheduledFault { at, action, name } in &self.faults {
            let running = running.get_mut(name).ok_or(format!("no process is called {name}"))?;
            let restarts = *action == Action::Restart;
            if *at >= self.plan.duration {
                return Err(format!("{name}@{at:?} is not within --duration"));
            } else if std::mem::replace(running, restarts) == restarts {
                return Err(format!("--kill and --restart of {name} must alternate, from a kill"));
            } else if restarts && name.starts_with('p') && self.durability == "memory" {
                return Err(
                    "--restart needs --durability fsync: in memory, it loses the disk".into()
                );
            }
        }
        Ok(())
    }
}
