//! What the gateway counts, for Prometheus and for the page.

use std::collections::VecDeque;
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use prometheus_client::encoding::{EncodeLabelSet, text};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;
use serde::Serialize;

const RECENT_WRITES: usize = 1024;

/// Both come from fixed sets, so no client can make the series many.
#[derive(Clone, Debug, Hash, PartialEq, Eq, EncodeLabelSet)]
struct Labels {
    route: String,
    status: u16,
}

/// Of the last writes.
#[derive(Serialize)]
pub struct Latency {
    p50: f64,
    p99: f64,
}

pub struct Metrics {
    registry: Registry,
    requests: Family<Labels, Counter>,
    transactions: Counter,
    write_seconds: Histogram,
    recent: Mutex<VecDeque<Duration>>,
    pub connections: Gauge,
    pub streams: Gauge,
    pub waiting_bytes: Gauge,
}

impl Metrics {
    pub fn new() -> Metrics {
        let mut it = Metrics {
            registry: Registry::with_prefix("fairledger_gateway"),
            requests: Family::default(),
            transactions: Counter::default(),
            write_seconds: Histogram::new(exponential_buckets(0.0005, 2.0, 17)),
            recent: Mutex::default(),
            connections: Gauge::default(),
            streams: Gauge::default(),
            waiting_bytes: Gauge::default(),
        };
        let registry = &mut it.registry;
        registry.register("requests", "Answers, by route and status", it.requests.clone());
        registry.register("transactions", "Receipts given", it.transactions.clone());
        registry.register("write_seconds", "From a body to its receipts", it.write_seconds.clone());
        registry.register("connections", "Open HTTP connections", it.connections.clone());
        registry.register("streams", "Open event streams", it.streams.clone());
        registry.register("waiting_bytes", "Writes not yet committed", it.waiting_bytes.clone());
        it
    }

    pub fn note_answer(&self, route: &str, status: u16) {
        self.requests.get_or_create(&Labels { route: route.to_owned(), status }).inc();
    }

    pub fn note_write(&self, transactions: usize, took: Duration) {
        self.transactions.inc_by(transactions as u64);
        self.write_seconds.observe(took.as_secs_f64());
        let mut recent = self.recent.lock().unwrap_or_else(PoisonError::into_inner);
        recent.truncate(RECENT_WRITES - 1);
        recent.push_front(took);
    }

    /// In milliseconds. None before the first write.
    pub fn latency(&self) -> Option<Latency> {
        let mut all = Vec::from(self.recent.lock().unwrap_or_else(PoisonError::into_inner).clone());
        all.sort_unstable();
        let at =
            |percent: usize| Some(all.get(all.len() * percent / 100)?.as_micros() as f64 / 1e3);
        Some(Latency { p50: at(50)?, p99: at(99)? })
    }

    pub fn page(&self) -> Result<String, std::fmt::Error> {
        let mut page = String::new();
        text::encode(&mut page, &self.registry).map(|()| page)
    }
}
