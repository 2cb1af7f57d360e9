//! The hosts of a cluster: their layout, their disks, and how their processes start and die.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::time::Duration;

use fastrand::Rng;

use super::client::Client;
use super::process::{AuditorProcess, Process};
use super::replica::ReplicaProcess;
use crate::auditor::Auditor;
use crate::lab::misbehave::{WrappedAuditor, WrappedReplica};
use crate::lab::ram_disk::RamDisk;
use crate::lab::sim::checker::durability::ReplicaDisk;
use crate::lab::sim::checker::{CheckResult, Rule, Violation};
use crate::lab::sim::setup::{self, Deviation, FIRST_DISK, LEDGER, Setup};
use crate::lab::sim::world::{Host, HostKey, World};
use crate::replica::{Identity, Replica};
use crate::storage::{DiskIdentity, Store};
use crate::types::store::Recovered;
use crate::types::{AuditorId, Committee, Incarnation, Peer, PlayerId, SecretKey};

pub const CLIENT_DELAY: Duration = Duration::from_micros(50);

/// What outlives a host's process.
struct HostRecord {
    name: String,
    kind: HostKind,
    /// How many crashes keep the host down.
    outages: u32,
}

enum HostKind {
    Replica { id: PlayerId, disk: RamDisk, incarnation: Incarnation },
    Auditor { id: AuditorId, saved: Option<Vec<u8>>, accounts: Option<Vec<u8>>, has_rejoined: bool },
    Client,
}

fn cannot_start(why: impl Display) -> Violation {
    Rule::Restart.broken(why)
}

/// Owns what a crash does not destroy: each host's name and disk. A process is only ever made from
/// those, so a restart knows nothing that was not stored.
///
/// There is one record for each host of the [`World`], under the same number.
pub struct Hosts {
    records: Vec<HostRecord>,
    /// The host of each replica's present client.
    clients: BTreeMap<Host, Host>,
    /// The hosts of the runs of each replica's named session, oldest first.
    runs: BTreeMap<Host, Vec<Host>>,
    genesis: Committee,
    rng: Rng,
}

impl Hosts {
    pub fn new(genesis: Committee, rng: Rng) -> Hosts {
        Hosts { records: Vec::new(), clients: BTreeMap::new(), runs: BTreeMap::new(), genesis, rng }
    }

    /// Adds, connects and starts every node and the authority. Returns the authority's host.
    pub fn populate(&mut self, setup: &Setup, world: &mut World<Process>) -> CheckResult<Host> {
        for id in setup.players() {
            self.add_player(world, id, format!("p{id}"))?;
        }
        for id in setup.all_auditors() {
            let key = HostKey::Node(setup::auditor_key(id).clone());
            self.add(
                world,
                format!("a{id}"),
                key,
                HostKind::Auditor { id, saved: None, accounts: None, has_rejoined: false },
            );
        }
        let twins = setup.byzantine.iter().filter(|(_, it)| **it == Deviation::Twins);
        for id in twins.map(|(id, _)| *id).collect::<Vec<_>>() {
            self.add_player(world, id, format!("p{id}'"))?;
        }
        let nodes = self.records.len();
        for (one, other) in (0..nodes).flat_map(|one| (0..one).map(move |other| (one, other))) {
            let stretch = 1.0 + setup.spread * self.rng.f32();
            world.connect(one, other, setup.delay.mul_f32(stretch));
        }
        self.separate_twins(setup, world);
        let key = HostKey::Client(setup::authority_key().clone());
        let authority = self.add(world, "authority".to_owned(), key, HostKind::Client);
        for auditor in setup.auditor_hosts() {
            world.connect(authority, auditor, CLIENT_DELAY);
        }
        world.start(authority, Process::Authority(Default::default()));
        (0..nodes).try_for_each(|host| self.start(setup, world, host))?;
        Ok(authority)
    }

    /// Gives each other node a link to just one twin of each pair.
    fn separate_twins(&mut self, setup: &Setup, world: &mut World<Process>) {
        for second in setup.auditor_hosts().end..self.records.len() {
            let Some(first) = self.player_on(second).map(|id| usize::from(id.0)) else { continue };
            world.cut(first, second);
            for other in (0..self.records.len()).filter(|other| ![first, second].contains(other)) {
                let hidden = if self.rng.bool() { first } else { second };
                world.cut(hidden, other);
            }
        }
    }

    fn add(
        &mut self,
        world: &mut World<Process>,
        name: String,
        key: HostKey,
        kind: HostKind,
    ) -> Host {
        self.records.push(HostRecord { name, kind, outages: 0 });
        world.add(key)
    }

    fn add_player(
        &mut self,
        world: &mut World<Process>,
        id: PlayerId,
        name: String,
    ) -> CheckResult {
        let kind = self.with_new_disk(id, FIRST_DISK)?;
        self.add(world, name, HostKey::Node(setup::player_key(id).clone()), kind);
        Ok(())
    }

    fn with_new_disk(&mut self, id: PlayerId, incarnation: Incarnation) -> CheckResult<HostKind> {
        let (disk, owner) = (RamDisk::default(), format!("p{id}"));
        let identity =
            DiskIdentity { ledger: Some(LEDGER), owner, incarnation, salt: self.rng.u32(..) };
        Store::create(disk.clone(), &identity).map_err(cannot_start)?;
        Ok(HostKind::Replica { id, disk, incarnation })
    }

    pub fn all(&self) -> std::ops::Range<Host> {
        0..self.records.len()
    }

    pub fn name(&self, host: Host) -> &str {
        &self.records[host].name
    }

    pub fn genesis(&self) -> &Committee {
        &self.genesis
    }

    /// The player whose replica runs, or would run, on `host`.
    pub fn player_on(&self, host: Host) -> Option<PlayerId> {
        match self.records[host].kind {
            HostKind::Replica { id, .. } => Some(id),
            _ => None,
        }
    }

    /// The host of the replica's client. A new client takes over from one whose session has ended.
    pub fn open_client(&mut self, world: &mut World<Process>, replica: Host) -> Host {
        if let Some(host) = self.client_of(replica).filter(|host| world.node(*host).is_some()) {
            return host;
        }
        let host = self.add_client(world, replica, "client", Client::new);
        self.clients.insert(replica, host);
        host
    }

    pub fn start_run(
        &mut self,
        world: &mut World<Process>,
        replica: Host,
        lines: u64,
        create: bool,
    ) -> Host {
        let name = format!("run{}", self.runs_of(replica).len());
        let client = |player, peer, run| Client::named(player, peer, run, lines, create);
        let host = self.add_client(world, replica, &name, client);
        self.runs.entry(replica).or_default().push(host);
        host
    }

    fn add_client(
        &mut self,
        world: &mut World<Process>,
        replica: Host,
        name: &str,
        client: impl FnOnce(PlayerId, Peer, u64) -> Client,
    ) -> Host {
        let player = self.player_on(replica).expect("only replicas have clients");
        let key = HostKey::Client(setup::client_key(player).clone());
        let host = self.add(world, format!("{}.{name}", self.name(replica)), key, HostKind::Client);
        world.connect(host, replica, CLIENT_DELAY);
        let client = client(player, world.peer(replica), host as u64);
        world.start(host, Process::Client(Box::new(client)));
        host
    }

    pub fn runs_of(&self, replica: Host) -> &[Host] {
        self.runs.get(&replica).map_or(&[], Vec::as_slice)
    }

    /// The replica of a run, or of a present client.
    pub fn replica_of(&self, client: Host) -> Option<Host> {
        self.all()
            .find(|it| self.client_of(*it) == Some(client) || self.runs_of(*it).contains(&client))
    }

    pub fn client_of(&self, replica: Host) -> Option<Host> {
        self.clients.get(&replica).copied()
    }

    /// Starts the replica of `host` from `disk`, and leaves it unconnected.
    pub fn open_replica(
        &self,
        setup: &Setup,
        host: Host,
        key: &SecretKey,
        disk: RamDisk,
    ) -> CheckResult<(Replica, Store<RamDisk>, ReplicaDisk)> {
        let HostKind::Replica { id, incarnation, .. } = self.records[host].kind else {
            return Err(cannot_start("the host is no player's"));
        };
        let (store, recovered) = Store::open(disk).map_err(cannot_start)?;
        let durable = ReplicaDisk::recovered(&recovered);
        let identity = Identity { name: format!("p{id}"), key: key.clone(), incarnation };
        let mut replica = Replica::new(self.genesis.clone(), identity, setup.tuning, recovered)
            .map_err(|why| cannot_start(format_args!("p{id} cannot start: {why}")))?;
        setup.segment_blocks.into_iter().for_each(|blocks| replica.set_segment_blocks(blocks));
        if setup.retention.contains_key(&id) {
            replica.note_bounded();
        }
        Ok((replica, store, durable))
    }

    pub fn start(&mut self, setup: &Setup, world: &mut World<Process>, host: Host) -> CheckResult {
        let key = world.key(host).secret();
        let process = match &self.records[host].kind {
            HostKind::Replica { id, disk, .. } => {
                let (replica, store, durable) =
                    self.open_replica(setup, host, key, disk.clone())?;
                let kind = match setup.byzantine.get(id) {
                    Some(Deviation::Wrapped(kind)) => Some(kind),
                    _ => None,
                };
                let replica = WrappedReplica::new(replica, key, kind).map_err(cannot_start)?;
                let process = ReplicaProcess::new(
                    *id,
                    replica,
                    (store, disk.clone()),
                    durable,
                    setup,
                    self.rng.fork(),
                );
                Process::Replica(Box::new(process))
            }
            HostKind::Auditor { id, saved, accounts, has_rejoined } => {
                let (delta, kind) = (setup.tuning.delta, setup.byzantine_auditors.get(id));
                let (hard_state, accounts) = (saved.clone(), accounts.clone());
                let recovered = Recovered { hard_state, accounts, ..Recovered::default() };
                let mut auditor =
                    Auditor::new(self.genesis.clone(), key.clone(), setup.tuning, &recovered)
                        .map_err(cannot_start)?;
                if *has_rejoined {
                    auditor.note_new_disk();
                }
                let auditor =
                    WrappedAuditor::new(auditor, key, delta, kind).map_err(cannot_start)?;
                Process::Auditor(Box::new(AuditorProcess {
                    id: *id,
                    auditor,
                    saved: recovered.hard_state,
                    accounts: recovered.accounts,
                    saving: None,
                    sync_time: setup.sync_time,
                }))
            }
            HostKind::Client => return Ok(()),
        };
        world.start(host, process);
        Ok(())
    }

    /// Begins an outage, and leaves on the disk whatever a crash of `process` might.
    pub fn crash(&mut self, host: Host, process: Option<Process>) {
        self.records[host].outages += 1;
        match (process, &mut self.records[host].kind) {
            (Some(Process::Replica(process)), HostKind::Replica { disk, .. }) => {
                process.crash(disk)
            }
            (Some(Process::Auditor(process)), HostKind::Auditor { saved, accounts, .. }) => {
                *accounts = process.accounts;
                let landed = process.saving.filter(|_| self.rng.bool()).map(|(.., state)| state);
                *saved = landed.or(process.saved);
            }
            _ => {}
        }
    }

    /// Says whether that was the host's last outage.
    pub fn end_outage(&mut self, host: Host) -> bool {
        self.records[host].outages -= 1;
        self.records[host].outages == 0
    }

    /// Gives a crashed node an empty disk, of the next incarnation.
    pub fn replace_disk(&mut self, host: Host) -> CheckResult {
        if let HostKind::Replica { id, incarnation, .. } = self.records[host].kind {
            self.records[host].kind = self.with_new_disk(id, Incarnation(incarnation.0 + 1))?;
        }
        if let HostKind::Auditor { saved, accounts, has_rejoined, .. } =
            &mut self.records[host].kind
        {
            (*saved, *accounts, *has_rejoined) = (None, None, true);
        }
        Ok(())
    }

    /// A copy of the replica's disk as it is now.
    pub fn back_up(&self, host: Host) -> Option<RamDisk> {
        match &self.records[host].kind {
            HostKind::Replica { disk, .. } => Some(disk.copy()),
            _ => None,
        }
    }

    /// Gives a crashed replica the disk of `back_up` in place of its own.
    #[cfg(test)]
    pub fn restore(&mut self, host: Host, backup: RamDisk, listed_as: Incarnation) {
        if let HostKind::Replica { disk, incarnation, .. } = &mut self.records[host].kind {
            (*disk, *incarnation) = (backup, listed_as);
        }
    }

    pub fn incarnation(&self, host: Host) -> Option<Incarnation> {
        match self.records[host].kind {
            HostKind::Replica { incarnation, .. } => Some(incarnation),
            _ => None,
        }
    }
}
