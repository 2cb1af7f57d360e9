//! The demo's throw-away cluster. Its clients are processes too, so Ctrl-C cuts every wait short.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use tempfile::TempDir;

use crate::cli::replica::Durability;
use crate::cli::up;
use crate::client::connection::{Connection, Server};
use crate::config::{self, Cluster, InitOptions};
use crate::lab::ports::Ports;
use crate::lab::processes::LoggedProcesses;
use crate::runtime::Processes;
use crate::types::wire::{Answer, Message, Query};
use crate::types::{Committee, Standing};

const STEP_LIMIT: Duration = Duration::from_secs(60);
const ANSWER_LIMIT: Duration = Duration::from_secs(1);

pub struct DemoCluster {
    // First, so that the processes stop before their directory goes.
    processes: LoggedProcesses,
    directory: TempDir,
    cluster: Cluster,
    /// The last configuration that `next_configuration` gave.
    committee: Committee,
    _ports: Ports,
}

impl DemoCluster {
    /// With the default settings.
    pub fn start(players: usize) -> Result<DemoCluster> {
        let directory = TempDir::with_prefix("fairledger-demo-")
            .context("cannot make a temporary directory: set TMPDIR to a writable one")?;
        let processes = LoggedProcesses::new(directory.path())?;
        let ports = Ports::reserve()?;
        let options = InitOptions { players, base_port: ports.base(), ..Default::default() };
        let cluster = config::init(directory.path(), &options)?;
        let committee = cluster.genesis.clone();
        let mut cluster = DemoCluster { processes, directory, cluster, committee, _ports: ports };
        for host in cluster.cluster.hosts.clone() {
            cluster.start_server(&host.name, &[])?;
        }
        Ok(cluster)
    }

    pub fn path(&self) -> &Path {
        self.directory.path()
    }

    pub fn start_server(&mut self, name: &str, flags: &[&str]) -> Result<()> {
        let host = self.cluster.replica(name).or_else(|_| self.cluster.auditor(Some(name)))?;
        let mut command = up::command(&self.cluster, host, Durability::Fsync)?;
        self.processes.spawn(name, command.args(flags))?;
        if flags.contains(&"--misbehave") {
            self.processes.allow_failure(name);
        }
        Ok(())
    }

    pub fn kill(&mut self, name: &str) -> Result<()> {
        self.processes.kill(name)
    }

    pub fn terminate(&mut self, name: &str) -> Result<()> {
        self.processes.terminate(name, STEP_LIMIT)
    }

    pub fn sleep(&mut self, span: Duration) -> Result<()> {
        self.processes.sleep(span)
    }

    /// Starts `fl client` for a player. `outputs` waits for it.
    pub fn start_client(&mut self, player: &str, args: &[&str], input: &str) -> Result<()> {
        fs::write(self.file(player, "in"), input)?;
        let mut command = Processes::this_program(["client", "--player", player, "--config"])?;
        command.arg(&self.cluster.path).args(args).stdin(File::open(self.file(player, "in"))?);
        command.stdout(File::create(self.file(player, "out"))?);
        self.processes.spawn(&client_of(player), &mut command).map(drop)
    }

    /// What the clients of these players printed, once all have succeeded.
    pub fn outputs(&mut self, players: &[&str]) -> Result<Vec<String>> {
        let clients: Vec<_> = players.iter().map(|player| client_of(player)).collect();
        self.processes
            .finish(&clients.iter().map(String::as_str).collect::<Vec<_>>(), STEP_LIMIT)?;
        players.iter().map(|player| Ok(fs::read_to_string(self.file(player, "out"))?)).collect()
    }

    /// Makes the same fresh, verified read through each player, and fails unless all agree.
    pub fn common_ledger(&mut self, players: &[&str], range: &[&str]) -> Result<Vec<String>> {
        for player in players {
            self.start_client(player, &[&["read", "--fresh"], range].concat(), "")?;
        }
        let mut ledgers = self.outputs(players)?;
        ledgers.dedup();
        ensure!(ledgers.len() == 1, "the replicas' ledgers differ");
        Ok(ledgers.concat().lines().map(str::to_owned).collect())
    }

    /// As of the last configuration that `next_configuration` gave.
    pub fn standing(&self, player: &str) -> Option<Standing> {
        self.committee.players.iter().find(|it| it.name == player).map(|it| it.standing)
    }

    /// Waits for the master's next configuration while `witness` reads, and checks its signature.
    pub fn next_configuration(&mut self, witness: &str) -> Result<Committee> {
        let (auditor, key) = (self.cluster.auditor(None)?, self.cluster.authority_key(None)?);
        let mut master = Connection::open(Server::new(&self.cluster, auditor, key, ANSWER_LIMIT))?;
        let question = Message::Query(Query::Configurations { from: self.committee.number + 1 });
        let start = Instant::now();
        while start.elapsed() < STEP_LIMIT {
            let answer = master.ask(&question, |answer| match answer {
                Message::Answer(Answer::Configurations { configurations, .. }) => {
                    Some(configurations)
                }
                _ => None,
            });
            if let Some(next) = answer.unwrap_or_default().first() {
                self.committee = next.check(&self.committee)?;
                return Ok(self.committee.clone());
            }
            // An idle ledger misses nobody, and gives a cheat no chance. A fresh read takes an epoch.
            self.common_ledger(&[witness], &["--last", "1"])?;
        }
        bail!("the master made no new configuration in {STEP_LIMIT:?}")
    }

    /// Does what dropping would, but reports a failure.
    pub fn clear(mut self) -> Result<()> {
        self.processes.stop();
        self.directory.close().context("cannot remove the demo's directory")
    }

    fn file(&self, player: &str, extension: &str) -> PathBuf {
        self.path().join(client_of(player)).with_extension(extension)
    }
}

fn client_of(player: &str) -> String {
    format!("{player}-client")
}
