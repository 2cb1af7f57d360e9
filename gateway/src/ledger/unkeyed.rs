//! Writes without an idempotency key.

use std::sync::Arc;

use bytes::Bytes;
use fairledger::client::{self, Client, Pending};
use tokio::sync::Mutex;
use tokio::task::spawn_blocking;

use super::{Replica, Write, Written};
use crate::problem::{Kind, Outcome, Problem};

type Submitted = Vec<Result<Pending, client::Error>>;

/// One client for all of them. A client that has failed takes no more, so the next write opens another.
pub struct Unkeyed {
    replica: Replica,
    client: Mutex<Option<Arc<Client>>>,
}

impl Unkeyed {
    pub fn new(replica: Replica) -> Arc<Unkeyed> {
        Arc::new(Unkeyed { replica, client: Mutex::default() })
    }

    pub async fn write(self: &Arc<Unkeyed>, write: Write) -> Written {
        // A task of its own, since a request is dropped when its client hangs up.
        tokio::spawn(Arc::clone(self).commit(write)).await?
    }

    async fn commit(self: Arc<Unkeyed>, Write { transactions, room }: Write) -> Written {
        let not_sent = |problem: Problem| problem.of_write(Outcome::NotCommitted, Vec::new());
        let (client, submitted) = self.submit(transactions).await.map_err(not_sent)?;
        let mut receipts = Vec::with_capacity(submitted.len());
        for pending in submitted {
            match async { pending?.await }.await {
                Ok(receipt) => receipts.push(receipt.into()),
                Err(error) => {
                    if self.client.lock().await.take_if(|it| Arc::ptr_eq(it, &client)).is_some() {
                        tracing::warn!("writing has failed: {error}");
                    }
                    let (problem, outcome) = failure(error);
                    return Err(problem.of_write(outcome, receipts).holding(room));
                }
            }
        }
        Ok((receipts, room))
    }

    async fn submit(&self, transactions: Vec<Bytes>) -> Result<(Arc<Client>, Submitted), Problem> {
        let submit = move |client: Arc<Client>| {
            let submitted = transactions.iter().map(|it| client.submit(it)).collect();
            (client, submitted)
        };
        let mut slot = self.client.lock().await;
        if let Some(client) = &*slot {
            return Ok(submit(Arc::clone(client)));
        }
        // Opening a client, and its first submission, may wait for the look-up of a host name.
        let replica = self.replica.clone();
        let opened = spawn_blocking(move || replica.open_for_writing().map(Arc::new).map(submit));
        let (client, submitted) = opened.await??;
        Ok((Arc::clone(slot.insert(client)), submitted))
    }
}

fn failure(error: client::Error) -> (Problem, Outcome) {
    if !error.is_outcome_unknown() {
        return (error.into(), Outcome::NotCommitted);
    }
    let detail = format_args!(
        "{error}. It can still be committed, so sending it again may commit it twice. Only a request \
         with an Idempotency-Key can be repeated safely"
    );
    (Problem::new(Kind::OutcomeUnknown, detail), Outcome::Unknown)
}
