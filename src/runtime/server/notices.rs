//! The threads that block on the loop's behalf, and what they tell it.

use std::net::SocketAddr;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::time::Duration;
use std::{fs, io, thread};

use crossbeam_channel::{Receiver, Sender, bounded};
use libc::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ};
use signal_hook::iterator::Signals;
use tracing::Span;

use crate::config::{self, Address, Cluster, Directory};
use crate::runtime::metrics::Snapshot;
use crate::runtime::waker::Waker;

const MAX_NOTICES: usize = 64;
const SNAPSHOT_TIMEOUT: Duration = Duration::from_secs(5);
/// How often `cluster.toml` and `local.toml` are looked at.
const WATCH_PERIOD: Duration = Duration::from_secs(1);

pub enum Notice {
    /// At once, as when the whole ledger stops.
    Stop,
    /// Once the others can go on without this node.
    Leave,
    Reloaded(Box<Cluster>),
    Resolved(Address, Result<SocketAddr, config::Error>),
    Scrape(Sender<Snapshot>),
}

#[derive(Clone)]
pub struct Notifier {
    notices: Sender<Notice>,
    waker: Waker,
}

impl Notifier {
    pub fn new(waker: Waker) -> (Notifier, Receiver<Notice>) {
        let (notices, receiver) = bounded(MAX_NOTICES);
        (Notifier { notices, waker }, receiver)
    }

    /// Tells the loop of signals to stop, and of each good new version of the file at `path`
    /// or of the `local.toml` beside it.
    pub fn watch(&self, path: PathBuf) -> io::Result<()> {
        // With SIGXFSZ caught, a write past the file size limit fails like one to a full disk.
        let mut signals = Signals::new([SIGINT, SIGTERM, SIGHUP, SIGXFSZ])?;
        let (hang_up, hang_ups) = mpsc::sync_channel(1);
        self.spawn("signals", move |notifier| {
            for signal in signals.forever() {
                match signal {
                    SIGHUP => hang_up.try_send(()).unwrap_or_default(),
                    SIGXFSZ => {}
                    SIGTERM => notifier.tell(Notice::Leave),
                    _ => notifier.tell(Notice::Stop),
                }
            }
        })?;
        self.spawn("config", move |notifier| notifier.reload_on_change(&path, &hang_ups))
    }

    /// Gets a `Notice::Resolved`. Each name has a thread, so that a slow one delays no other.
    pub fn resolve(&self, name: Address) -> io::Result<()> {
        self.spawn("resolver", move |notifier| {
            let address = name.resolve();
            notifier.tell(Notice::Resolved(name, address));
        })
    }

    /// Blocks until the loop answers, but not for ever.
    pub fn ask_for_snapshot(&self) -> Option<Snapshot> {
        let (reply, snapshot) = bounded(1);
        self.notices.try_send(Notice::Scrape(reply)).ok()?;
        self.waker.wake();
        snapshot.recv_timeout(SNAPSHOT_TIMEOUT).ok()
    }

    fn tell(&self, notice: Notice) {
        if self.notices.send(notice).is_ok() {
            self.waker.wake();
        }
    }

    fn spawn(&self, name: &str, work: impl FnOnce(Notifier) + Send + 'static) -> io::Result<()> {
        let (notifier, span) = (self.clone(), Span::current());
        thread::Builder::new().name(name.into()).spawn(move || span.in_scope(|| work(notifier)))?;
        Ok(())
    }

    fn reload_on_change(&self, path: &Path, hang_ups: &mpsc::Receiver<()>) {
        let local = Directory::of(path).local();
        let versions = || [version(path), version(&local)];
        // Nothing counts as loaded at first: the file may have changed since the start read it.
        let (mut seen, mut loaded) = (versions(), None);
        loop {
            let hung_up = hang_ups.recv_timeout(WATCH_PERIOD).is_ok();
            let before = std::mem::replace(&mut seen, versions());
            // A file that is still changing may be half written.
            if hung_up || (seen == before && loaded != Some(seen)) {
                loaded = Some(seen);
                match Cluster::load(path) {
                    Ok(cluster) => self.tell(Notice::Reloaded(Box::new(cluster))),
                    Err(error) => tracing::warn!("keeping the old settings: {error}"),
                }
            }
        }
    }
}

/// Changes whenever the file does.
fn version(path: &Path) -> Option<(u64, u64, i64, i64)> {
    fs::metadata(path).ok().map(|file| (file.ino(), file.len(), file.ctime(), file.ctime_nsec()))
}
