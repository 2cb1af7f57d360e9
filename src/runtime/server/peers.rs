//! Keeps the links in step with the committee, with `cluster.toml` and with host names.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use super::notices::Notifier;
use crate::config::{self, Address, Clients, Cluster, Host, Role};
use crate::transport::{Endpoint, LinkStatistics};
use crate::types::{Committee, LinkKey, Network, Peer, Time};

/// How often the name of a peer that does not answer is looked up.
const LOOKUP_PERIOD: Duration = Duration::from_secs(2);
/// How long a peer may be away before the log says so.
const PATIENCE: Duration = Duration::from_secs(10);

/// Owns the settings in force. After `follow`, the endpoint accepts exactly the nodes that those
/// or the committee list, and dials the ones that take part. It never waits for a name's look-up.
pub struct Peers {
    cluster: Cluster,
    own: Host,
    committee: Committee,
    nodes: BTreeMap<LinkKey, Listed>,
    lookups: BTreeMap<Address, Lookup>,
    absences: BTreeMap<String, Absence>,
    /// Whether something has changed that the endpoint has not been told.
    stale: bool,
    notifier: Notifier,
}

struct Listed {
    name: String,
    /// Those that take no part are not dialled: they call if they want something.
    dial: Option<Address>,
}

#[derive(Default)]
struct Lookup {
    found: Option<SocketAddr>,
    failed: bool,
    running: bool,
    due: Time,
}

struct Absence {
    since: Time,
    logged: bool,
}

impl Peers {
    pub fn new(cluster: Cluster, own: Host, notifier: Notifier) -> Peers {
        Peers {
            committee: cluster.genesis.clone(),
            cluster,
            own,
            nodes: BTreeMap::new(),
            lookups: BTreeMap::new(),
            absences: BTreeMap::new(),
            stale: true,
            notifier,
        }
    }

    pub fn reload(&mut self, cluster: Cluster) {
        let path = self.cluster.path.display();
        if cluster.genesis.hash() != self.cluster.genesis.hash() {
            return tracing::warn!("keeping the old settings: {path} is now another ledger's");
        }
        let Some(own) = cluster.hosts.iter().find(|host| host.name == self.own.name) else {
            return tracing::warn!("keeping the old settings: {path} no longer lists this process");
        };
        if fixed_at_start(&cluster, own) != fixed_at_start(&self.cluster, &self.own) {
            tracing::warn!(
                "{path} or local.toml changes this process's own key, address, `listen`, tuning \
                 or emulator: restart it to apply that"
            );
        }
        self.log_client_changes(&cluster);
        tracing::info!("loaded {path}");
        (self.own, self.cluster, self.stale) = (own.clone(), cluster, true);
    }

    /// As warnings, since a change of who is let in must show at the default level.
    fn log_client_changes(&self, next: &Cluster) {
        let before = Clients::served_by(&self.own, &self.cluster.hosts);
        let after = Clients::served_by(&self.own, &next.hosts);
        if let Some(added) = after.without(&before) {
            tracing::warn!("client keys added: {added}");
        }
        if let Some(removed) = before.without(&after) {
            let caveat = if removed.keys().all(|key| next.revoked.contains(key)) {
                ""
            } else {
                ". A copy of cluster.toml can bring a key back unless it is `revoked` in local.toml"
            };
            tracing::warn!("client keys removed: {removed}{caveat}");
        }
    }

    pub fn resolved(&mut self, name: &Address, outcome: Result<SocketAddr, config::Error>) {
        let Some(lookup) = self.lookups.get_mut(name) else { return };
        lookup.running = false;
        let failed_before = std::mem::replace(&mut lookup.failed, outcome.is_err());
        match outcome {
            Ok(address) if lookup.found.replace(address) != Some(address) => {
                tracing::info!("{name} is at {address}");
                self.stale = true;
            }
            Err(error) if !failed_before => tracing::warn!("{error}"),
            _ => {}
        }
    }

    /// Tells the endpoint whom to accept and dial. It costs nothing unless something has changed,
    /// and says whether something has.
    pub fn follow(&mut self, committee: &Committee, endpoint: &mut Endpoint) -> bool {
        if !std::mem::take(&mut self.stale) && committee.hash() == self.committee.hash() {
            return false;
        }
        self.committee = committee.clone();
        self.nodes = listed_nodes(&self.cluster, committee);
        self.nodes.retain(|_, node| node.name != self.own.name);
        self.lookups.retain(|name, _| self.cluster.hosts.iter().any(|it| it.address == *name));
        endpoint.retain_nodes(|key| self.nodes.contains_key(key));
        for (key, node) in &self.nodes {
            let address = node.dial.as_ref().and_then(|address| match address {
                Address::Ip(address) => Some(*address),
                name => self.lookups.get(name)?.found,
            });
            endpoint.allow_node(*key, address);
        }
        let clients = self.cluster.allowed_clients(&self.own);
        endpoint.allow_clients(clients.into_iter().chain(self.authorities()));
        true
    }

    /// The authority's key by `cluster.toml`, and by the committee. Either may be the newer.
    pub fn authorities(&self) -> [LinkKey; 2] {
        [self.cluster.authority.link, self.committee.authority.link]
    }

    /// Looks up the names of the peers that do not answer, and logs those that stay away.
    pub fn review(&mut self, now: Time, network: &dyn Network) {
        let dialled =
            self.nodes.values().filter_map(|it| Some((it.name.clone(), it.dial.clone()?)));
        let mut absent: BTreeMap<String, Address> = dialled.collect();
        for (key, node) in &self.nodes {
            if network.path(Peer::Node(*key)).connected {
                absent.remove(&node.name);
            }
        }
        self.absences.retain(|name, _| absent.contains_key(name));
        for (name, address) in absent {
            let absence = self.absences.entry(name.clone());
            let absence = absence.or_insert(Absence { since: now, logged: false });
            if now.since(absence.since) >= PATIENCE && !std::mem::replace(&mut absence.logged, true)
            {
                tracing::warn!(
                    "{name} does not answer at {address}: check that it runs there, and that UDP \
                     passes both ways"
                );
            }
            if matches!(address, Address::Name(..)) {
                self.look_up(now, address);
            }
        }
    }

    pub fn links(&self, endpoint: &mut Endpoint) -> BTreeMap<String, LinkStatistics> {
        endpoint.links_by_name(|key| Some(self.nodes.get(key)?.name.clone()))
    }

    fn look_up(&mut self, now: Time, name: Address) {
        let lookup = self.lookups.entry(name.clone()).or_default();
        if !lookup.running && now >= lookup.due {
            lookup.due = now + LOOKUP_PERIOD;
            match self.notifier.resolve(name) {
                Ok(()) => lookup.running = true,
                Err(error) => tracing::warn!("cannot start to look up a host name: {error}"),
            }
        }
    }
}

/// Every key of `cluster.toml` and of the committee. Either may be the newer, so both count.
fn listed_nodes(cluster: &Cluster, committee: &Committee) -> BTreeMap<LinkKey, Listed> {
    let hosts = cluster.hosts.iter().map(|host| (&host.name, host.key));
    let players = committee.players.iter().map(|player| (&player.name, player.key));
    let auditors = committee.master.auditors.iter().map(|auditor| (&auditor.name, auditor.key));
    let dial = |name: &str| {
        let host = cluster.hosts.iter().find(|host| host.name == name)?;
        let takes_part = match committee.players.iter().find(|player| player.name == name) {
            Some(player) => !player.standing.is_gone(),
            None => host.role == Role::Player || committee.master.has(name),
        };
        takes_part.then(|| host.address.clone())
    };
    let listed = |name: &String| Listed { name: name.clone(), dial: dial(name) };
    hosts.chain(players).chain(auditors).map(|(name, key)| (key.link, listed(name))).collect()
}

/// The settings that a running process cannot change, in a form that compares.
fn fixed_at_start(cluster: &Cluster, own: &Host) -> String {
    let Host { key, address, listen, emulation, retention, archive, .. } = own;
    format!(
        "{:?}",
        (cluster.tuning, cluster.link, key, address, listen, emulation, retention, archive)
    )
}
