//! Child processes that never outlive their parent.

use std::ffi::OsStr;
use std::io;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use libc::{SIGINT, SIGTERM};

use super::signals::SignalFlag;
use super::{interrupt, stderr, sys};

const CHECK_PERIOD: Duration = Duration::from_millis(5);
/// How long children have to stop before they are killed.
const GRACE: Duration = Duration::from_secs(10);

/// A child that has ended.
#[derive(Debug, thiserror::Error)]
#[error("{name} stopped ({status})")]
pub struct Stopped {
    pub name: String,
    pub status: ExitStatus,
}

/// Named children. Dropping this stops them, and the kernel kills them if their parent dies.
///
/// Spawn from a thread that outlives them: the kernel takes the spawning thread for the parent.
pub struct Processes {
    /// Those that have not been reaped.
    pub children: Vec<(String, Child)>,
    interrupt: SignalFlag,
}

impl Processes {
    /// From now on Ctrl-C does not end this process: `is_interrupted` tells of it.
    pub fn new() -> Result<Processes> {
        let interrupt = interrupt::flag()?;
        stderr::make_expendable();
        Ok(Processes { children: Vec::new(), interrupt })
    }

    /// This very program with other arguments, and with nothing to read.
    pub fn this_program(args: impl IntoIterator<Item: AsRef<OsStr>>) -> Result<Command> {
        let program = std::env::current_exe().context("cannot find this program's own file")?;
        let mut command = Command::new(program);
        command.args(args).stdin(Stdio::null());
        Ok(command)
    }

    /// Gives the child's id.
    pub fn spawn(&mut self, name: &str, command: &mut Command) -> Result<u32> {
        // In a group of its own, it does not get the terminal's Ctrl-C and seem to have died.
        sys::die_with_parent(command.process_group(0));
        let child = command.spawn().with_context(|| format!("cannot start {name}"))?;
        let id = child.id();
        self.children.push((name.to_owned(), child));
        Ok(id)
    }

    pub fn is_interrupted(&self) -> bool {
        self.interrupt.is_raised()
    }

    /// Asks one child for a planned stop, and does not wait.
    pub fn terminate(&self, name: &str) -> Result<()> {
        let (_, child) = self.children.iter().find(|it| it.0 == name).context("no such process")?;
        sys::signal(child, SIGTERM).with_context(|| format!("cannot stop {name}"))
    }

    /// Forgets one child that has ended, if any has. It never waits.
    pub fn reap(&mut self) -> io::Result<Option<Stopped>> {
        for index in 0..self.children.len() {
            if let Some(status) = self.children[index].1.try_wait()? {
                return Ok(Some(Stopped { name: self.children.remove(index).0, status }));
            }
        }
        Ok(None)
    }

    /// Asks every child to stop, waits for that, and kills those that take too long. After SIGTERM
    /// each replica would first give up its seat, which is no use when all of them stop.
    pub fn stop(&mut self) {
        for (_, child) in &mut self.children {
            if matches!(child.try_wait(), Ok(None)) {
                sys::signal(child, SIGINT).ok();
            }
        }
        let start = Instant::now();
        for (name, mut child) in self.children.drain(..) {
            while matches!(child.try_wait(), Ok(None)) && start.elapsed() < GRACE {
                sleep(CHECK_PERIOD);
            }
            if let Err(error) = child.kill().and_then(|()| child.wait()) {
                tracing::warn!("cannot stop {name}: {error}");
            }
        }
    }
}

impl Drop for Processes {
    fn drop(&mut self) {
        self.stop();
    }
}
