//! Runs of a client with a named session, as an operator starts and kills them.

use super::{Cluster, Host};

impl Cluster {
    /// Starts a client of the replica on `host` that brings its named session up to `lines`
    /// transactions. The earlier runs go on. The name is created only until a run has had its grant.
    pub fn start_run(&mut self, host: Host, lines: u64) -> Host {
        self.note(format_args!("{} starts a run of {lines} lines", self.hosts.name(host)));
        let create = !self.stats.granted.contains(&host);
        self.hosts.start_run(&mut self.world, host, lines, create)
    }

    pub fn kill_runs(&mut self, host: Host) {
        for run in self.hosts.runs_of(host).to_vec() {
            if self.world.crash(run).is_some() {
                self.note(format_args!("{} is killed", self.hosts.name(run)));
            }
        }
    }

    /// Whether the run has had its grant, and every receipt.
    #[cfg(test)]
    pub fn is_run_over(&self, run: Host) -> bool {
        matches!(self.world.node(run), Some(super::Process::Client(client)) if client.is_done())
    }
}
