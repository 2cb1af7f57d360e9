//! The end of the ledger, as server-sent events. One reader follows it while any stream is open.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use fairledger::client::{self, Client, Selection};
use tokio::sync::watch;

use super::Transaction;
use crate::problem::{Kind, Problem};

/// A stream that falls further behind reads for itself.
const MAX_BYTES: usize = 8 << 20;
const RETRY_PAUSE: Duration = Duration::from_secs(1);
/// How soon the reader stops once no stream is left.
const CHECK_PERIOD: Duration = Duration::from_millis(500);
/// The streams are woken once for so many events that are ready.
const GROUP: usize = 256;

/// The events of the last transactions, with no gap.
#[derive(Default)]
pub struct Events {
    is_followed: bool,
    first: u64,
    events: VecDeque<Vec<u8>>,
    bytes: usize,
}

impl Events {
    fn starting_at(first: u64) -> Events {
        Events { is_followed: true, first, ..Events::default() }
    }

    /// The events from `position` on, up to about `bytes`, and how many they are. None if they are
    /// older than all here.
    pub fn from(&self, position: u64, bytes: usize) -> Option<(Vec<u8>, u64)> {
        let index = usize::try_from(position.checked_sub(self.first)?).unwrap_or(usize::MAX);
        let (mut text, mut count) = (Vec::new(), 0);
        for event in self.events.range(index.min(self.events.len())..) {
            if text.len() >= bytes {
                break;
            }
            text.extend_from_slice(event);
            count += 1;
        }
        Some((text, count))
    }

    fn push(&mut self, event: Vec<u8>) {
        self.bytes += event.capacity();
        self.events.push_back(event);
        while self.bytes > MAX_BYTES
            && let Some(oldest) = self.events.pop_front()
        {
            (self.bytes, self.first) = (self.bytes - oldest.capacity(), self.first + 1);
        }
    }
}

/// JSON escapes every line break, so no transaction can end its event.
pub fn push_event(text: &mut Vec<u8>, transaction: &Transaction) {
    text.extend_from_slice(format!("id: {}\ndata: ", transaction.position).as_bytes());
    text.extend(serde_json::to_vec(transaction).unwrap_or_default());
    text.extend_from_slice(b"\n\n");
}

#[derive(Clone)]
pub struct Tail {
    client: Arc<Client>,
    events: watch::Sender<Events>,
}

impl Tail {
    pub fn new(client: Arc<Client>) -> Tail {
        Tail { client, events: watch::Sender::default() }
    }

    pub fn subscribe(&self) -> watch::Receiver<Events> {
        let receiver = self.events.subscribe();
        if self.events.send_if_modified(|it| !std::mem::replace(&mut it.is_followed, true)) {
            let tail = self.clone();
            tokio::task::spawn_blocking(move || tail.run());
        }
        receiver
    }

    fn run(self) {
        // Under the lock, so that a stream which opens now either counts or starts another reader.
        let stop_if_unused = |events: &mut Events| {
            let is_unused = self.events.receiver_count() == 0;
            if is_unused {
                *events = Events::default();
            }
            is_unused
        };
        while !self.events.send_if_modified(stop_if_unused) {
            if let Err(error) = self.follow() {
                tracing::warn!("the event streams wait: {error}");
                // Each stream then reads for itself, and so ends if the fault lasts.
                if Problem::from(error).kind != Kind::Unavailable {
                    self.events.send_replace(Events::starting_at(u64::MAX));
                }
                std::thread::sleep(RETRY_PAUSE);
            }
        }
    }

    fn follow(&self) -> Result<(), client::Error> {
        let mut reader = self.client.read(Selection::last(0).follow())?;
        self.events.send_replace(Events::starting_at(reader.next_position()));
        while self.events.receiver_count() > 0 {
            let (mut group, mut wait) = (Vec::new(), CHECK_PERIOD);
            while group.len() < GROUP && reader.wait_for(std::mem::take(&mut wait)) {
                let Some(entry) = reader.next() else { return Ok(()) };
                let mut event = Vec::new();
                push_event(&mut event, &entry?.into());
                group.push(event);
            }
            if !group.is_empty() {
                self.events.send_modify(|events| group.into_iter().for_each(|it| events.push(it)));
            }
        }
        Ok(())
    }
}
