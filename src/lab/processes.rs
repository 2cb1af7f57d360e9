//! The processes of a throw-away cluster: each has a log, and every wait watches them all.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};

use crate::runtime::{Processes, Stopped};

const FINISH_CHECK_PERIOD: Duration = Duration::from_millis(20);
/// Long, since a benchmark sleeps while it measures, on the cores that it measures.
const SLEEP_CHECK_PERIOD: Duration = Duration::from_millis(250);
/// How much of a dead child's log its report quotes.
const QUOTED_LINES: usize = 5;

/// The error of a wait during which a child ended.
#[derive(Debug, thiserror::Error)]
#[error("{stopped}{log_tail}")]
pub struct UnexpectedExit {
    pub stopped: Stopped,
    log_tail: String,
}

/// Children whose standard error goes to `NAME.log`. Any wait fails on Ctrl-C, and with
/// `UnexpectedExit` as soon as a child ends that should not have.
pub struct LoggedProcesses {
    processes: Processes,
    logs: PathBuf,
    may_fail: BTreeSet<String>,
}

impl LoggedProcesses {
    pub fn new(logs: &Path) -> Result<LoggedProcesses> {
        let (processes, logs) = (Processes::new()?, logs.to_owned());
        Ok(LoggedProcesses { processes, logs, may_fail: BTreeSet::new() })
    }

    /// Gives the child's id.
    pub fn spawn(&mut self, name: &str, command: &mut Command) -> Result<u32> {
        let path = self.log(name);
        let log = File::options().create(true).append(true).open(&path);
        command.stderr(log.with_context(|| format!("cannot write {}", path.display()))?);
        self.may_fail.remove(name);
        self.processes.spawn(name, command)
    }

    /// Lets this child end without failing any wait, as a cheat does once it is expelled.
    pub fn allow_failure(&mut self, name: &str) {
        self.may_fail.insert(name.to_owned());
    }

    pub fn sleep(&mut self, span: Duration) -> Result<()> {
        let start = Instant::now();
        loop {
            self.check(&[])?;
            match span.checked_sub(start.elapsed()) {
                Some(left) => sleep(left.min(SLEEP_CHECK_PERIOD)),
                None => return Ok(()),
            }
        }
    }

    /// Waits until these children have all succeeded, while the others keep running.
    pub fn finish(&mut self, names: &[&str], limit: Duration) -> Result<()> {
        let start = Instant::now();
        loop {
            self.check(names)?;
            let mut running = self.processes.children.iter().map(|(name, _)| name.as_str());
            let Some(late) = running.find(|name| names.contains(name)) else { return Ok(()) };
            if start.elapsed() > limit {
                bail!("{late} did not finish in {limit:?}{}", self.log_tail(late));
            }
            sleep(FINISH_CHECK_PERIOD);
        }
    }

    /// Ends a child at once, as a crash would.
    pub fn kill(&mut self, name: &str) -> Result<()> {
        let children = &mut self.processes.children;
        let index = children.iter().position(|(it, _)| it == name).context("no such process")?;
        let (_, mut child) = children.remove(index);
        child.kill().and_then(|()| child.wait()).with_context(|| format!("cannot kill {name}"))?;
        Ok(())
    }

    /// Sends a child SIGTERM, and waits until it has succeeded.
    pub fn terminate(&mut self, name: &str, limit: Duration) -> Result<()> {
        self.processes.terminate(name)?;
        self.finish(&[name], limit)
    }

    pub fn stop(&mut self) {
        self.processes.stop();
    }

    fn check(&mut self, may_succeed: &[&str]) -> Result<()> {
        ensure!(!self.processes.is_interrupted(), "interrupted");
        while let Some(stopped) = self.processes.reap()? {
            let Stopped { name, status } = &stopped;
            let is_done = status.success() && may_succeed.contains(&name.as_str());
            if !is_done && !self.may_fail.contains(name) {
                bail!(UnexpectedExit { log_tail: self.log_tail(name), stopped });
            }
        }
        Ok(())
    }

    fn log_tail(&self, name: &str) -> String {
        let log = fs::read_to_string(self.log(name)).unwrap_or_default();
        let earlier = log.lines().count().saturating_sub(QUOTED_LINES);
        log.lines().skip(earlier).flat_map(|line| ["\n  ", line]).collect()
    }

    fn log(&self, name: &str) -> PathBuf {
        self.logs.join(format!("{name}.log"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LONG: Duration = Duration::from_secs(60);

    fn shell(script: &str) -> Command {
        let mut command = Command::new("sh");
        command.args(["-c", script]);
        command
    }

    #[test]
    fn a_death_is_reported_by_name_with_its_last_words() {
        let logs = tempfile::tempdir().unwrap();
        let mut processes = LoggedProcesses::new(logs.path()).unwrap();
        processes.spawn("p3", &mut shell("echo out of room >&2; exit 1")).unwrap();
        let report = processes.sleep(LONG).unwrap_err().to_string();
        assert_eq!(report, "p3 stopped (exit status: 1)\n  out of room");
    }

    #[test]
    fn finish_waits_for_some_and_drop_stops_the_rest() {
        let logs = tempfile::tempdir().unwrap();
        let mut processes = LoggedProcesses::new(logs.path()).unwrap();
        let server = processes.spawn("server", &mut shell("exec sleep 60")).unwrap();
        processes.spawn("job", &mut shell("true")).unwrap();
        processes.finish(&["job"], LONG).unwrap();
        let late = processes.finish(&["server"], Duration::ZERO).unwrap_err();
        assert!(late.to_string().starts_with("server did not finish"));
        let entry = PathBuf::from(format!("/proc/{server}"));
        assert!(entry.exists());
        drop(processes);
        assert!(!entry.exists());
    }
}
