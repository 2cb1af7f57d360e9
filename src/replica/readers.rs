//! Queries of committed history on their way through storage, a few at a time and in turn.

use std::collections::{BTreeMap, VecDeque};

use super::history::History;
use super::writes::Writes;
use crate::service::Outboxes;
use crate::types::store::Request;
use crate::types::wire::{Answer, Locator, MAX_BODIES_PER_QUERY, Message, Query};
use crate::types::{Epoch, Peer};

/// A reader's further queries are dropped, and it asks again.
const MAX_QUERIES_PER_READER: usize = 16;
const MAX_READS: usize = 2;

/// Each reader's queries, from arrival to answer.
///
/// A reader has one query with storage at a time, and gets no further answer until its link has taken
/// the last. So no reader can take much memory, or keep another waiting for long.
#[derive(Default)]
pub struct Readers {
    queued: BTreeMap<Peer, VecDeque<Query>>,
    /// With storage, each with the number of commits when it was asked.
    reading: BTreeMap<Peer, (Query, u64)>,
    /// Found nothing, and wait for the next commit.
    parked: BTreeMap<Peer, Query>,
    last_served: Option<Peer>,
    commits: u64,
}

impl Readers {
    pub fn ask(&mut self, reader: Peer, mut query: Query) {
        match &mut query {
            Query::Bodies(bodies) => {
                bodies.truncate(MAX_BODIES_PER_QUERY);
                bodies.shrink_to_fit();
            }
            Query::Blocks { wait: true, .. } => drop(self.parked.remove(&reader)),
            _ => {}
        }
        let queue = self.queued.entry(reader).or_default();
        if queue.len() < MAX_QUERIES_PER_READER {
            queue.push_back(query);
        }
    }

    pub fn note_commit(&mut self) {
        self.commits += 1;
        for (reader, query) in std::mem::take(&mut self.parked) {
            self.ask(reader, query);
        }
    }

    pub fn forget(&mut self, reader: Peer) {
        self.queued.remove(&reader);
        self.parked.remove(&reader);
    }

    /// Hands storage the next queries.
    pub fn advance(&mut self, history: &History, outboxes: &Outboxes, writes: &mut Writes) {
        let mut waiting: Vec<_> =
            self.queued.keys().copied().filter(|it| outboxes.is_empty(*it)).collect();
        let served = waiting.partition_point(|reader| Some(*reader) <= self.last_served);
        waiting.rotate_left(served);
        for reader in waiting {
            if self.reading.len() >= MAX_READS || self.reading.contains_key(&reader) {
                continue;
            }
            if let Some(query) = self.queued.get_mut(&reader).and_then(VecDeque::pop_front) {
                self.reading.insert(reader, (query.clone(), self.commits));
                self.last_served = Some(reader);
                let query = match (query, departure(history, reader)) {
                    // For a past player, the last block is the closing that dropped it.
                    (Query::Blocks { from: Locator::Last, wait }, Some((without, _))) => {
                        Query::Blocks { from: Locator::closing(without.saturating_sub(1)), wait }
                    }
                    (query, _) => query,
                };
                writes.push(Request::Read { reader, query });
            }
        }
        self.queued.retain(|_, queue| !queue.is_empty());
    }

    pub fn answer(
        &mut self,
        reader: Peer,
        answers: Vec<Answer>,
        history: &History,
        is_connected: bool,
        outboxes: &mut Outboxes,
    ) {
        let Some((query, commits)) = self.reading.remove(&reader) else { return };
        let found_nothing =
            matches!(&answers[..], [Answer::Blocks { blocks, .. }] if blocks.is_empty());
        if found_nothing && matches!(query, Query::Blocks { wait: true, .. }) {
            if commits != self.commits {
                self.ask(reader, query);
            } else if is_connected {
                self.parked.insert(reader, query);
            }
            return;
        }
        // A founding auditor stays in `cluster.toml`, and so keeps its links, after it has retired.
        if history.has_retired(reader) && matches!(query, Query::Bodies(_)) {
            return;
        }
        let departure = departure(history, reader);
        let answers = answers.into_iter().filter_map(|answer| censored(answer, &query, departure));
        answers.for_each(|answer| outboxes.push(reader, Message::Answer(answer)));
    }
}

fn departure(history: &History, reader: Peer) -> Option<(u64, Epoch)> {
    history.departure(history.committee().player_of(reader)?)
}

/// A past player may read the chain of configurations, but no epoch after it left.
fn censored(mut answer: Answer, query: &Query, departure: Option<(u64, Epoch)>) -> Option<Answer> {
    match (&mut answer, departure) {
        (Answer::Blocks { from, blocks, more }, Some((configuration, _))) => {
            if let Query::Blocks { from: asked, .. } = query {
                *from = *asked;
            }
            blocks.retain(|block| block.configuration < configuration);
            *more &= !blocks.is_empty();
        }
        (Answer::Body { epoch, .. }, Some((_, base))) if *epoch >= base => return None,
        _ => {}
    }
    Some(answer)
}
