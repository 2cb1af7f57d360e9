//! A cluster of real processes on loopback, in a temporary directory.

use std::collections::BTreeMap;
use std::fs;
use std::io::{self, Write};
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

use super::{Ports, Process, Run, eventually, fl};

/// Players are `p0`, `p1`, ... and auditors `a0`, `a1`, ... A failing test prints their logs.
pub struct Cluster {
    // First, so that the processes end before their directory and ports go.
    running: BTreeMap<String, Process>,
    players: usize,
    root: TempDir,
    ports: Ports,
}

impl Cluster {
    /// Runs `fl init` with these further flags, and starts nothing.
    pub fn init(players: usize, flags: &[&str]) -> Cluster {
        let (root, ports) = (tempfile::tempdir().unwrap(), Ports::reserve().unwrap());
        let cluster = Cluster { running: BTreeMap::new(), players, root, ports };
        let (players, port) = (players.to_string(), cluster.base_port().to_string());
        let mut init = fl(&["init", "--players", &players, "--base-port", &port]);
        init.arg(cluster.dir()).args(flags).run().succeeds();
        cluster
    }

    /// A cluster with every player running, and no auditor, so that nobody is ever suspended.
    pub fn running(players: usize) -> Cluster {
        let mut cluster = Cluster::init(players, &[]);
        cluster.start_players(&[]);
        cluster
    }

    /// What `fl init` made.
    pub fn dir(&self) -> PathBuf {
        self.root.path().join("cluster")
    }

    /// A directory for the test's own files.
    pub fn scratch(&self) -> &Path {
        self.root.path()
    }

    pub fn config(&self) -> PathBuf {
        self.dir().join("cluster.toml")
    }

    pub fn data(&self, name: &str) -> PathBuf {
        self.dir().join("data").join(name)
    }

    /// The port of `p0`. The 126 after it are this cluster's too.
    pub fn base_port(&self) -> u16 {
        self.ports.base()
    }

    pub fn players(&self) -> Vec<String> {
        (0..self.players).map(|index| format!("p{index}")).collect()
    }

    /// Replaces cluster.toml in one step.
    pub fn edit_config(&self, edit: impl FnOnce(String) -> String) {
        let draft = self.scratch().join("draft.toml");
        fs::write(&draft, edit(fs::read_to_string(self.config()).unwrap())).unwrap();
        fs::rename(draft, self.config()).unwrap();
    }

    /// `fl SUBCOMMAND --config CONFIG ARGS...`
    pub fn fl(&self, subcommand: &str, args: &[&str]) -> Command {
        let mut command = fl(&[subcommand, "--config"]);
        command.arg(self.config()).args(args);
        command
    }

    /// `fl client --config CONFIG --player PLAYER ARGS...`
    pub fn client(&self, player: &str, args: &[&str]) -> Command {
        self.fl("client", &[&["--player", player], args].concat())
    }

    /// The command that runs an auditor, if the name is `a` and a number, or else a replica.
    pub fn server(&self, name: &str, flags: &[&str]) -> Command {
        let auditor = name.strip_prefix('a').is_some_and(|rest| rest.parse::<u16>().is_ok());
        self.fl(
            if auditor { "master" } else { "replica" },
            &[&["--name", name, "--log-level", "info"], flags].concat(),
        )
    }

    /// Makes an auditor called `a` and a number, and adds it to cluster.toml.
    pub fn list_auditor(&self, name: &str) {
        let port = self.base_port() + 100 + name[1..].parse::<u16>().unwrap();
        let address = format!("127.0.0.1:{port}");
        let mut keygen = fl(&["keygen", "auditor", "--name", name, "--address", &address]);
        keygen.arg(self.dir()).run().succeeds();
        let entry = self.dir().join(format!("{name}.entry.toml"));
        self.fl("admin", &["list"]).arg(entry).run().succeeds();
    }

    pub fn start(&mut self, name: &str, flags: &[&str]) {
        self.adopt(name, self.server(name, flags).start());
    }

    pub fn start_with_metrics(&mut self, name: &str, flags: &[&str]) {
        self.start(name, &[flags, &["--metrics", "127.0.0.1:0"]].concat());
    }

    /// The value of each series of a process that was started with metrics.
    pub fn metrics(&self, name: &str) -> BTreeMap<String, f64> {
        self.wait_for_log(name, "listening");
        let log = self.log(name);
        let (address, _) = log.split_once("http://").unwrap().1.split_once('/').unwrap();
        scrape(address)
    }

    pub fn start_players(&mut self, flags: &[&str]) {
        self.players().iter().for_each(|player| self.start(player, flags));
    }

    pub fn adopt(&mut self, name: &str, process: Process) {
        let earlier = self.running.insert(name.to_owned(), process);
        assert!(earlier.is_none(), "{name} was running already");
    }

    pub fn process(&mut self, name: &str) -> &mut Process {
        self.running.get_mut(name).unwrap()
    }

    /// Takes a process out of the cluster's care, to wait for its end.
    pub fn release(&mut self, name: &str) -> Process {
        self.running.remove(name).unwrap()
    }

    /// `kill -9`.
    #[track_caller]
    pub fn kill(&mut self, name: &str) {
        self.process(name).signal(libc::SIGKILL);
        self.release(name).wait();
    }

    /// Sends SIGTERM, on which a member gives up its seat if it can. Gives the log.
    #[track_caller]
    pub fn stop(&mut self, name: &str) -> String {
        self.end_cleanly(name, libc::SIGTERM)
    }

    /// Sends SIGINT, on which a member keeps its seat. Gives the log.
    #[track_caller]
    pub fn interrupt(&mut self, name: &str) -> String {
        self.end_cleanly(name, libc::SIGINT)
    }

    #[track_caller]
    fn end_cleanly(&mut self, name: &str, signal: libc::c_int) -> String {
        self.wait_for_log(name, "listening");
        self.process(name).signal(signal);
        self.release(name).wait().succeeds().stderr
    }

    /// What a running process has logged since its start.
    pub fn log(&self, name: &str) -> String {
        self.running[name].stderr()
    }

    #[track_caller]
    pub fn wait_for_log(&self, name: &str, words: &str) {
        eventually(&format!("{name} logs {words:?}"), || self.log(name).contains(words));
    }

    /// Commits the transactions through a player, and gives their positions.
    #[track_caller]
    pub fn append(&self, player: &str, transactions: &[impl AsRef<str>]) -> Vec<u64> {
        let input: String = transactions.iter().flat_map(|line| [line.as_ref(), "\n"]).collect();
        let mut receipts =
            self.client(player, &["append", "--json"]).run_with(input).succeeds().json();
        assert_eq!(receipts.len(), transactions.len());
        receipts.sort_by_key(|receipt| receipt["line"].as_u64());
        receipts.iter().map(|receipt| receipt["position"].as_u64().unwrap()).collect()
    }

    /// A replica's whole ledger, once it holds at least `length` transactions.
    #[track_caller]
    pub fn ledger(&self, player: &str, length: usize) -> Vec<String> {
        let mut ledger = Vec::new();
        eventually(&format!("{player} holds {length} transactions"), || {
            let outcome = self.client(player, &["read", "--from", "0"]).run();
            ledger = outcome.lines();
            outcome.code == Some(0) && ledger.len() >= length
        });
        ledger
    }

    /// What `fl status --json` prints, or null if it prints nothing.
    pub fn status(&self) -> Value {
        self.fl("status", &["--json"]).run().json().pop().unwrap_or_default()
    }

    #[track_caller]
    pub fn wait_for_committee(&self, members: &[&str]) {
        eventually(&format!("the committee is {members:?}"), || {
            self.status()["committee"] == Value::from(members)
        });
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        if std::thread::panicking() {
            for (name, process) in &self.running {
                eprintln!("--- {name} is process {}", process.id());
            }
        }
    }
}

/// The value of each series that is served at `address`.
pub fn scrape(address: &str) -> BTreeMap<String, f64> {
    let mut stream = TcpStream::connect(address).unwrap();
    stream.write_all(b"GET /metrics HTTP/1.1\r\n\r\n").unwrap();
    let page = io::read_to_string(stream).unwrap();
    let samples = page.lines().filter(|line| line.starts_with("fairledger_"));
    let samples = samples.map(|line| line.rsplit_once(' ').unwrap());
    samples.map(|(series, value)| (series.to_owned(), value.parse().unwrap())).collect()
}
