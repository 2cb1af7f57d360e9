//! A replica or an auditor as a process: its loop, and the threads that serve the loop.
//!
//! Read `Server::serve` first. `driver` joins the node to its storage, `peers` tells the links whom
//! to accept and dial, and `notices` does on other threads whatever would block the loop.

mod driver;
mod notices;
mod peers;

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use core_affinity::CoreId;
use crossbeam_channel::Receiver;

use driver::Driver;
pub use driver::ServerNode;
use notices::{Notice, Notifier};
use peers::Peers;

use super::event_loop::EventLoop;
use super::metrics::{self, Snapshot};
use super::socket::Socket;
use super::startup::Startup;
use super::sys::keep_freed_memory;
use super::waker::Waker;
use crate::config::{Address, Cluster, Host};
use crate::replica::Departure;
use crate::storage::Storage;
use crate::transport::Endpoint;
use crate::types::{SecretKey, Time, random};

/// How often the links are looked over.
const REVIEW_PERIOD: Duration = Duration::from_secs(1);

/// Everything but the state machine and its storage: the socket, the links and the settings. Only
/// the loop's thread touches them. The other threads send it notices, which it takes between turns.
pub struct Server {
    event_loop: EventLoop,
    peers: Peers,
    notices: Receiver<Notice>,
    /// How long a planned stop waits for the master.
    delta: Duration,
}

impl Server {
    /// Takes the ports, and starts the threads that watch signals and `cluster.toml`.
    pub fn bind(
        cluster: &Cluster,
        host: &Host,
        key: &SecretKey,
        metrics: Option<&Address>,
    ) -> Result<Server> {
        keep_freed_memory();
        let startup = Startup::begin()?;
        let socket = startup.retry(|| Ok(Socket::listen(cluster.bind_address(host)?)?))?;
        let scrapers = metrics.map(|it| startup.retry(|| metrics::listen(it))).transpose()?;
        let endpoint = Endpoint::new(key, cluster.genesis.ledger, cluster.link, random()?);
        let event_loop = EventLoop::new(socket, endpoint, host.emulation)?;
        let (notifier, notices) = Notifier::new(event_loop.waker());
        notifier.watch(cluster.path.clone())?;
        if let Some(listener) = scrapers {
            let notifier = notifier.clone();
            metrics::serve(listener, move || notifier.ask_for_snapshot())?;
        }
        Ok(Server {
            event_loop,
            peers: Peers::new(cluster.clone().with_auditors_as_clients(), host.clone(), notifier),
            notices,
            delta: cluster.tuning.delta,
        })
    }

    pub fn waker(&self) -> Waker {
        self.event_loop.waker()
    }

    /// Runs until SIGINT, until it has given up its seat after SIGTERM, or until storage fails.
    pub fn run(
        mut self,
        node: impl ServerNode,
        storage: Storage,
        pin: Option<CoreId>,
    ) -> Result<()> {
        // Only now, so that the other threads do not inherit the core.
        if let Some(core) = pin {
            ensure!(core_affinity::set_for_current(core), "cannot pin to core {}", core.id);
        }
        tracing::info!("listening on {}", self.event_loop.socket().address()?);
        let mut driver = Driver::new(node, storage);
        let outcome = self.serve(&mut driver);
        self.event_loop.close();
        outcome
    }

    fn serve(&mut self, driver: &mut Driver<impl ServerNode>) -> Result<()> {
        let (mut next_review, mut leaves_by) = (Time::ZERO, None);
        loop {
            while let Ok(notice) = self.notices.try_recv() {
                match notice {
                    Notice::Leave if leaves_by.is_none() => {
                        tracing::info!("stopping once the others can go on without this process");
                        leaves_by = Some(self.event_loop.now() + self.delta);
                        driver.leave();
                    }
                    Notice::Stop | Notice::Leave => return Ok(()),
                    Notice::Reloaded(cluster) => {
                        self.peers.reload(cluster.with_auditors_as_clients())
                    }
                    Notice::Resolved(name, address) => self.peers.resolved(&name, address),
                    Notice::Scrape(reply) => drop(reply.send(self.snapshot(driver))),
                }
            }
            if self.peers.follow(driver.node.committee(), self.event_loop.endpoint()) {
                driver.authorities.extend(self.peers.authorities());
            }
            let now = self.event_loop.now();
            if leaves_by.is_some_and(|limit| self.may_leave(&driver.node, now >= limit)) {
                return Ok(());
            }
            if now >= next_review {
                self.peers.review(now, self.event_loop.endpoint());
                next_review = now + REVIEW_PERIOD;
            }
            let wait = leaves_by.map_or(REVIEW_PERIOD, |limit| limit.since(now).min(REVIEW_PERIOD));
            self.event_loop.turn(driver, Some(wait))?;
            driver.check()?;
        }
    }

    fn may_leave(&mut self, node: &impl ServerNode, is_time_up: bool) -> bool {
        let reason = match node.departure(self.event_loop.endpoint()) {
            Departure::Free => return true,
            Departure::Pending if !is_time_up => return false,
            Departure::Pending => "the master has not granted its request to leave within delta",
            Departure::Blocked(reason) => reason,
        };
        tracing::warn!("stopping without giving up the seat, so the others will wait: {reason}");
        true
    }

    fn snapshot(&mut self, driver: &Driver<impl ServerNode>) -> Snapshot {
        let socket = self.event_loop.socket().statistics();
        let endpoint = self.event_loop.endpoint();
        Snapshot {
            taken: Instant::now(),
            committee: driver.node.committee().clone(),
            overview: driver.node.overview(endpoint),
            counters: driver.node.counters().cloned(),
            storage: driver.storage.statistics(),
            socket,
            endpoint: endpoint.statistics(),
            links: self.peers.links(endpoint),
        }
    }
}
