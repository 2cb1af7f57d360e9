//! Asks every process that a key on this host may ask, and follows the chain of configurations.

mod probe;

use std::path::PathBuf;
use std::time::Duration;

use super::frame::usage;
use crate::client;
use crate::client::archive::Archive;
use crate::client::connection::Server;
use crate::config::{self, Cluster, Host, Role};
use crate::proof::Lineage;
use crate::text::units;
use crate::types::SecretKey;
use crate::types::wire::Overview;

const ANSWER_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_PROBE_TIME: Duration = Duration::from_secs(1);

/// The flags of the commands that look at a running ledger.
#[derive(clap::Args)]
pub struct SurveyArgs {
    /// The ledger's cluster.toml
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// A client's, an auditor's or the authority's key [default: those in keys/ beside cluster.toml]
    #[arg(long, value_name = "FILE")]
    key: Option<PathBuf>,
    /// How long to wait for each process to answer [default: 2s]
    #[arg(long, value_name = "DURATION", value_parser = units::positive_duration)]
    pub timeout: Option<Duration>,
}

impl SurveyArgs {
    /// With the keys beside `config`.
    pub fn beside(config: PathBuf, timeout: Duration) -> SurveyArgs {
        SurveyArgs { config, key: None, timeout: Some(timeout) }
    }

    pub fn open(&self) -> anyhow::Result<(Cluster, Survey)> {
        self.open_with(self.timeout.unwrap_or(ANSWER_TIMEOUT))
    }

    /// For a command that asks many times within `total`.
    pub fn open_to_repeat(&self, total: Duration) -> anyhow::Result<(Cluster, Survey)> {
        self.open_with(total.min(ANSWER_TIMEOUT))
    }

    fn open_with(&self, timeout: Duration) -> anyhow::Result<(Cluster, Survey)> {
        let cluster = Cluster::load(&self.config)?.with_auditors_as_clients();
        let clients = cluster.hosts.iter().flat_map(|host| &host.clients);
        let listed: Vec<_> = clients.chain([&cluster.authority]).copied().collect();
        let keys = match &self.key {
            Some(file) => vec![config::read_key(file)?],
            None => cluster.directory.keys_among(&listed),
        };
        if !keys.iter().any(|key| listed.contains(&key.public())) {
            let place = self.key.clone().unwrap_or_else(|| cluster.directory.keys());
            return Err(usage(format_args!(
                "{} holds no key that {} lists for a client, an auditor or the authority: name one \
                 with --key, or make one with `fl keygen client`",
                place.display(),
                cluster.path.display()
            )));
        }
        let survey = Survey::new(&cluster, cluster.hosts.iter(), &keys, timeout);
        Ok((cluster, survey))
    }
}

/// One process that may be asked.
pub struct Respondent {
    server: Server,
    archive: Option<Archive>,
    /// Its last answer, which nobody has signed, or why it gave none.
    pub view: Result<Overview, String>,
    /// Whether it is asked with the authority's key, which every process lists.
    surely_lists_key: bool,
}

impl Respondent {
    pub fn host(&self) -> &Host {
        &self.server.host
    }

    /// Its name is looked up here, on the thread that asks, and again until that succeeds.
    pub fn archive(&mut self) -> Result<&mut Archive, client::Error> {
        let archive = self.archive.take().map_or_else(|| Archive::open(self.server.clone()), Ok)?;
        Ok(self.archive.insert(archive))
    }

    /// The first position from which a replica says that it holds the whole ledger.
    pub fn horizon(&mut self) -> Option<u64> {
        let has_ledger = self.view.is_ok() && self.host().role != Role::Auditor;
        has_ledger.then(|| self.archive().and_then(Archive::horizon))?.ok().map(|it| it.0)
    }

    /// Whether it is up, or `None` if it may be ignoring a key that its own files do not list.
    pub fn is_up(&self) -> Option<bool> {
        let span = (self.server.timeout / 2).min(MAX_PROBE_TIME);
        let is_refused = || {
            let address = self.host().address.resolve_within(span / 2);
            address.is_ok_and(|address| probe::is_refused(address, span))
        };
        (self.view.is_ok() || self.surely_lists_key || is_refused()).then_some(self.view.is_ok())
    }

    fn look(&mut self) {
        let view = self.archive().and_then(Archive::overview);
        self.view = view.map_err(|error| error.to_string());
    }

    /// Has it prove a configuration that it claims to be in. If it cannot, its view is dropped.
    fn extend(&mut self, lineage: &mut Lineage) {
        if self.view.as_ref().is_ok_and(|view| view.configuration > lineage.latest().number)
            && let Err(error) = self.archive().and_then(|archive| archive.extend(lineage))
        {
            tracing::warn!("{error}");
            self.view = Err(error.to_string());
        }
    }
}

/// The servers that may be asked, and the configurations that they have proved. `lineage` grows
/// only by signed configurations, whatever a server claims in its view.
pub struct Survey {
    pub lineage: Lineage,
    pub respondents: Vec<Respondent>,
}

impl Survey {
    /// Covers those of `hosts` that take one of `keys`.
    pub fn new<'a>(
        cluster: &Cluster,
        hosts: impl Iterator<Item = &'a Host>,
        keys: &[SecretKey],
        timeout: Duration,
    ) -> Survey {
        let respondent = |host| {
            let allowed = cluster.allowed_clients(host);
            let is_authority = |key: &SecretKey| key.public() == cluster.authority;
            let usable = keys.iter().filter(|key| allowed.contains(&key.public().link));
            // An auditor's own key comes last, since older auditors do not take it from a client.
            let is_own = |key: &SecretKey| cluster.hosts.iter().any(|it| it.key == key.public());
            let key = usable.min_by_key(|key| (!is_authority(key), is_own(key)))?;
            let server = Server::new(cluster, host, key.clone(), timeout);
            Some(Respondent {
                server,
                archive: None,
                view: Err(String::new()),
                surely_lists_key: is_authority(key),
            })
        };
        let respondents = hosts.filter_map(respondent).collect();
        Survey { lineage: cluster.trusted.clone(), respondents }
    }

    /// Gets everyone's view, and every configuration that any of them can prove.
    pub fn refresh(&mut self) -> anyhow::Result<()> {
        self.with_each(Respondent::look);
        self.respondents.iter_mut().for_each(|respondent| respondent.extend(&mut self.lineage));
        let lineage = &self.lineage;
        // Each would cost a timeout, for ever.
        self.respondents.retain(|it| it.view.is_ok() || !lineage.has_retired(&it.host().name));
        let silences: Option<Vec<_>> =
            self.respondents.iter().map(|it| it.view.as_ref().err()).collect();
        match silences.as_deref() {
            Some([only]) => anyhow::bail!("{only}"),
            Some(all @ [first, ..]) => {
                anyhow::bail!("none of {} processes answers. {first}", all.len())
            }
            _ => Ok(()),
        }
    }

    /// Does `work` with all at once, so that the silent ones cost one timeout together.
    pub fn with_each<T: Send>(&mut self, work: impl Fn(&mut Respondent) -> T + Sync) -> Vec<T> {
        std::thread::scope(|scope| {
            let start = |respondent| scope.spawn(|| work(respondent));
            let threads: Vec<_> = self.respondents.iter_mut().map(start).collect();
            let ends = threads.into_iter().map(|thread| thread.join());
            ends.map(|end| end.unwrap_or_else(|panic| std::panic::resume_unwind(panic))).collect()
        })
    }
}
