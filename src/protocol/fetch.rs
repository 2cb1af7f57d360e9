//! Asking for bodies whose digests are known: to catch up, to recover, or to close a configuration.

use std::collections::BTreeMap;

use bytes::Bytes;

use crate::types::wire::{ANSWER_BUDGET_BYTES, MAX_BODIES_PER_QUERY, Message, Query};
use crate::types::{Batch, BatchDigest, BodyKey, Epoch, Invalid, Quota, require};

/// The bodies that have been asked for and have not come, each with a bound on its size.
///
/// A body proves itself by its hash, so it may come from anyone. Whom to ask, and when to give up
/// on them, is the owner's choice.
#[derive(Default)]
pub struct BodyFetcher(BTreeMap<BodyKey, usize>);

/// A well-formed body that has arrived.
pub struct Arrival {
    pub key: BodyKey,
    pub batch: Batch,
    pub was_asked: bool,
}

/// The batch in an answer, and the key that it proves itself to have.
pub fn parse_body(epoch: Epoch, body: Bytes) -> Result<(BodyKey, Batch), Invalid> {
    require(body.len() <= Quota::MAX.max_body_bytes(), "a body is too large")?;
    let batch = Batch::parse(body)?;
    Ok(((epoch, batch.digest().body), batch))
}

impl BodyFetcher {
    /// The queries for those of `wanted` that are not asked for yet, each small enough for one
    /// answer. It stops once `window` bytes are outstanding.
    pub fn ask(
        &mut self,
        wanted: impl Iterator<Item = (Epoch, BatchDigest)>,
        window: usize,
    ) -> Vec<Message> {
        let mut outstanding = self.outstanding_bytes();
        let mut queries: Vec<(Vec<BodyKey>, usize)> = Vec::new();
        for (epoch, digest) in wanted {
            let (key, size) = ((epoch, digest.body), digest.max_body_bytes());
            if outstanding >= window {
                break;
            }
            if self.0.insert(key, size).is_some() {
                continue;
            }
            outstanding += size;
            match queries.last_mut() {
                Some((keys, bytes))
                    if *bytes + size <= ANSWER_BUDGET_BYTES
                        && keys.len() < MAX_BODIES_PER_QUERY =>
                {
                    keys.push(key);
                    *bytes += size;
                }
                _ => queries.push((vec![key], size)),
            }
        }
        queries.into_iter().map(|(keys, _)| Message::Query(Query::Bodies(keys))).collect()
    }

    pub fn receive(&mut self, epoch: Epoch, body: Bytes) -> Result<Arrival, Invalid> {
        let (key, batch) = parse_body(epoch, body)?;
        // A digest that is not proved yet must not make us hold more by understating its body.
        let was_asked = self.0.remove(&key).is_some_and(|size| batch.body().len() <= size);
        Ok(Arrival { key, batch, was_asked })
    }

    pub fn outstanding_bytes(&self) -> usize {
        self.0.values().sum()
    }

    /// Gives up on what is outstanding, so that it can be asked of someone else.
    pub fn reset(&mut self) {
        self.0.clear();
    }
}
