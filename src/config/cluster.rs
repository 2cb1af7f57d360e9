//! A checked `cluster.toml`, with the `local.toml` beside it laid over it.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};

use toml::Spanned;

use super::address::Address;
use super::entry::{AUTHORITY, Claims, Entry, with_roles};
use super::error::{Error, mistake};
use super::genesis;
use super::host::{Clients, Host, Role};
use super::keys::Directory;
use super::knobs::Knobs;
use super::local::{self, Revoked};
use super::schema::{ClusterFile, LocalFile, TuningTable};
use super::source::Source;
use crate::proof::Lineage;
use crate::service::Tuning;
use crate::transport::{Emulation, Settings};
use crate::types::{Committee, LinkKey, PublicKey, SecretKey};

/// Everything that a host's files say about a ledger. To hold one shows that the authority signed
/// `genesis`, that the tuning is within its limits, and that no two participants share a name, an
/// address or a key.
///
/// `hosts` says only where to find whom. Who is in the committee now is the ledger's business.
#[derive(Clone, Debug)]
pub struct Cluster {
    /// The file itself.
    pub path: PathBuf,
    /// The `local.toml` that was applied, if there is one.
    pub local: Option<PathBuf>,
    /// The keys and data beside it.
    pub directory: Directory,
    /// The first configuration, as the authority signed it.
    pub genesis: Committee,
    /// What a reader starts from: the first configuration, and those that `local.toml` pins.
    pub trusted: Lineage,
    /// The authority's key now, as far as the file knows.
    pub authority: PublicKey,
    /// Players, then auditors, then observers.
    pub hosts: Vec<Host>,
    pub revoked: Revoked,
    pub tuning: Tuning,
    pub link: Settings,
}

impl Cluster {
    /// Reads and checks the file, or the `cluster.toml` in a directory. It looks up no host name.
    pub fn load(path: &Path) -> Result<Cluster, Error> {
        let source = Cluster::source(path)?;
        Cluster::parse(&source, local::read(&source.path)?.as_ref())
    }

    /// What this would be with the file at `path` in the place of its own.
    pub fn load_replacement(&self, path: &Path) -> Result<Cluster, Error> {
        Cluster::parse(&Cluster::source(path)?, local::read(&self.path)?.as_ref())
    }

    fn source(path: &Path) -> Result<Source, Error> {
        let path = if path.is_dir() { Directory::new(path).cluster() } else { path.to_owned() };
        Source::read(&path, "check the path, or make a ledger with `fl init`")
    }

    pub(super) fn parse(source: &Source, local: Option<&Source>) -> Result<Cluster, Error> {
        let file: ClusterFile = source.parse()?;
        let ledger = file.ledger.get_ref();
        let authority = ledger.current_authority.as_ref().unwrap_or(&ledger.authority).0;
        let mut claims = Claims::new(&authority);
        let hosts = hosts(source, &file, &mut claims)?;
        let genesis = genesis::read(source, &file)?;
        let mut cluster = Cluster {
            path: source.path.clone(),
            local: None,
            directory: Directory::of(&source.path),
            trusted: Lineage::from(&genesis),
            genesis,
            authority,
            hosts,
            revoked: Revoked::default(),
            tuning: Tuning::default(),
            link: Settings::default(),
        };
        if let Some(table) = &file.tuning {
            cluster.tune(source, table)?;
        }
        if let Some(local) = local {
            cluster.apply_local(local, &mut claims)?;
        }
        Ok(cluster)
    }

    /// Lays `local.toml` over what `cluster.toml` says. `claims` are the names and keys taken there.
    fn apply_local(&mut self, source: &Source, claims: &mut Claims) -> Result<(), Error> {
        let file: LocalFile = source.parse()?;
        if let Some(table) = &file.tuning {
            self.tune(source, table)?;
        }
        if let Some(table) = &file.emulator {
            self.hosts.iter_mut().for_each(|it| it.emulation = table.clone().over(it.emulation));
        }
        self.revoked = Revoked::read(source, &file, &self.hosts, &self.authority)?;
        if let Some(pin) = &file.pin {
            self.trusted = local::pinned(source, pin, &self.genesis)?;
            let hashes = self.trusted.committees().map(|committee| *committee.hash());
            self.genesis = self.genesis.clone().pinning(hashes.collect());
        }
        for (name, table) in &file.host {
            self.host(name.get_ref()).map_err(|error| source.error_at(&name.span(), error))?;
            for host in self.hosts.iter_mut().filter(|host| host.name == *name.get_ref()) {
                local::apply(source, &name.span(), table, host, claims)?;
            }
        }
        for host in &mut self.hosts {
            host.clients.retain(|key| !self.revoked.contains(key));
        }
        self.local = Some(source.path.clone());
        Ok(())
    }

    fn tune(&mut self, source: &Source, table: &Spanned<TuningTable>) -> Result<(), Error> {
        (self.tuning, self.link) = table.get_ref().clone().over(self.tuning, self.link);
        let knobs = Knobs { tuning: self.tuning, link: self.link, ..Knobs::default() };
        knobs.check().map_err(|fault| {
            let key = fault.split(' ').next().unwrap_or_default();
            source.error_at_key(&table.span(), key, &fault)
        })
    }

    /// Makes each auditor's own key a client key of the auditors, and of no replica.
    ///
    /// That grants nothing new: an auditor takes no transactions, and already answers these keys
    /// on their node links. A client's link is apart from those, and does not disturb them.
    pub fn with_auditors_as_clients(mut self) -> Cluster {
        for auditor in self.hosts.iter_mut().filter(|host| host.role == Role::Auditor) {
            auditor.clients.push(auditor.key);
        }
        self
    }

    pub fn with_role(&self, role: Role) -> impl Iterator<Item = &Host> {
        self.hosts.iter().filter(move |host| host.role == role)
    }

    pub fn host(&self, name: &str) -> Result<&Host, Error> {
        self.named(name, "participant", |_| true)
    }

    /// The player or observer of this name.
    pub fn replica(&self, name: &str) -> Result<&Host, Error> {
        self.named(name, "player or observer", |role| role != Role::Auditor)
    }

    /// The auditor of this name, or without one the only auditor.
    pub fn auditor(&self, name: Option<&str>) -> Result<&Host, Error> {
        match (name, &self.with_role(Role::Auditor).collect::<Vec<_>>()[..]) {
            (Some(name), _) => self.named(name, "auditor", |role| role == Role::Auditor),
            (None, [only]) => self.auditor(Some(&only.name)),
            (None, all) => {
                let names: Vec<_> = all.iter().map(|auditor| auditor.name.as_str()).collect();
                mistake(format_args!("say with --name which auditor this is: {}", names.join(", ")))
            }
        }
    }

    fn named(&self, name: &str, kind: &str, fits: fn(Role) -> bool) -> Result<&Host, Error> {
        let fitting = || self.hosts.iter().filter(|host| fits(host.role));
        fitting().find(|host| host.name == name).ok_or_else(|| {
            let names: Vec<_> = fitting().map(|host| host.name.as_str()).collect();
            let (path, names) = (self.path.display(), names.join(", "));
            Error::Mistake(format!("{path} lists no {kind} called `{name}`, only {names}"))
        })
    }

    /// The socket address that `host` binds: its `listen`, or else what serves its `address`.
    pub fn bind_address(&self, host: &Host) -> Result<SocketAddr, Error> {
        if let Some(listen) = &host.listen {
            return listen.resolve();
        }
        let own = host.address.resolve()?;
        let of_other_family = |peer: &Host| match peer.address {
            Address::Ip(address) => address.is_ipv4() != own.is_ipv4(),
            Address::Name(..) => false,
        };
        let ip: IpAddr = match &host.address {
            _ if self.hosts.iter().any(of_other_family) => Ipv6Addr::UNSPECIFIED.into(),
            // A host often sees its own name as a loopback address, or as one that a router holds.
            Address::Name(name, _) if name != "localhost" => match own {
                SocketAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
                SocketAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
            },
            _ => return Ok(own),
        };
        Ok(SocketAddr::new(ip, own.port()))
    }

    /// The keys that `host` takes as clients: its own, or everyone's at an auditor, and the
    /// authority's, which may only look.
    pub fn allowed_clients(&self, host: &Host) -> Vec<LinkKey> {
        let clients = Clients::served_by(host, &self.hosts);
        clients.keys().chain([&self.authority]).map(|key| key.link).collect()
    }

    /// The listed private key of `host`, from `file` or else from `keys/`.
    pub fn host_key(&self, host: &Host, file: Option<&Path>) -> Result<SecretKey, Error> {
        let wanted = format!("the key that {} lists for {}", self.path.display(), host.name);
        self.directory.find_key(file, &host.name, &[host.key], |_| unlisted(&wanted))
    }

    /// A private key that `host` lists as a client's, from `file` or else from `keys/`.
    pub fn client_key(&self, host: &Host, file: Option<&Path>) -> Result<SecretKey, Error> {
        let (path, name) = (self.path.display(), &host.name);
        let local = self.directory.local();
        let refusal = |key: &PublicKey| {
            let local = local.display();
            if self.revoked.contains(key) {
                return format!("is revoked in {local}: make another with `fl keygen client`");
            }
            format!(
                "is not a key that {path} lists in the `clients` of {name}: use a listed key, or \
                 add this one to `clients` under [host.{name}] in {local}, here and at {name}"
            )
        };
        self.directory.find_key(file, &format!("{name}.client"), &host.clients, refusal)
    }

    /// The authority's private key, from `file` or else from `keys/`.
    pub fn authority_key(&self, file: Option<&Path>) -> Result<SecretKey, Error> {
        let wanted = format!("the key of the `authority` in {}", self.path.display());
        self.directory.find_key(file, AUTHORITY, &[self.authority], |_| unlisted(&wanted))
    }
}

fn unlisted(wanted: &str) -> String {
    format!("is not {wanted}: use the listed key, or get the current cluster.toml")
}

fn hosts(source: &Source, file: &ClusterFile, claims: &mut Claims) -> Result<Vec<Host>, Error> {
    let everyone = Emulation::default();
    let everyone = file.emulator.clone().map_or(everyone, |table| table.over(everyone));
    let mut hosts = Vec::new();
    for (role, spanned) in with_roles(&file.player, &file.auditor, &file.observer) {
        let (entry, table) = (Entry::read(source, role, spanned)?, spanned.get_ref());
        let current_key = table.current_key.as_ref().map(|it| it.0);
        let claimed = claims.add(&entry, current_key);
        claimed.map_err(|it| source.error_at_key(&spanned.span(), it.key, it.message))?;
        let Entry { name, key, address, listen, clients, .. } = entry;
        let emulation = table.emulator.clone().map_or(everyone, |table| table.over(everyone));
        let key = current_key.unwrap_or(key);
        let (retention, archive) = Default::default();
        hosts.push(Host {
            role,
            name,
            key,
            address,
            listen,
            clients,
            emulation,
            retention,
            archive,
        });
    }
    Ok(hosts)
}
