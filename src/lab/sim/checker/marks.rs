//! What a correct player's marks must say of its named sessions.

use std::collections::BTreeMap;

use super::rules::{CheckResult, Rule};
use crate::types::{Batch, Mark, PlayerId, RunningDigest, SessionId};

/// Every committed mark of each named session, in order.
#[derive(Default)]
pub struct Marks(BTreeMap<(PlayerId, SessionId), Vec<Mark>>);

impl Marks {
    /// Takes a correct player's committed batch.
    pub fn commit(&mut self, player: PlayerId, batch: &Batch) -> CheckResult {
        for session in batch.ids().sessions().filter(SessionId::is_named) {
            let marks = batch.marks().iter().filter(|mark| mark.session == session);
            Rule::FinalCount.demands(marks.count() == 1, || {
                format!("a batch of p{player} has {session:?}, but not one mark of it")
            })?;
        }
        for mark in batch.marks() {
            let earlier = self.0.entry((player, mark.session)).or_default();
            let (holder, mut count, mut digest) = match earlier.last() {
                Some(last) => (last.holder, last.count, last.digest),
                None => (0, 0, RunningDigest::default()),
            };
            let sessions =
                batch.runs().iter().flat_map(|run| vec![run.session; run.count as usize]);
            let own = sessions.zip(batch.transactions().iter()).filter(|it| it.0 == mark.session);
            let mut is_fence = true;
            for (_, transaction) in own {
                digest.push(transaction);
                (count, is_fence) = (count + 1, false);
            }
            let follows = if is_fence { mark.holder > holder } else { mark.holder == holder };
            Rule::FinalCount
                .demands(follows && (mark.count, mark.digest) == (count, digest), || {
                    format!("p{player} committed {mark:?} after {:?}", earlier.last())
                })?;
            earlier.push(*mark);
        }
        Ok(())
    }

    /// A correct player told a client that its claim is granted at `mark`.
    pub fn granted(&self, player: PlayerId, mark: Mark) -> CheckResult {
        let mut marks = self.0.get(&(player, mark.session)).into_iter().flatten();
        let fence = marks.find(|it| it.holder == mark.holder);
        let is_true = fence.is_some_and(|it| (it.count, it.digest) == (mark.count, mark.digest));
        Rule::FinalCount.demands(is_true, || format!("p{player} granted {mark:?} at {fence:?}"))
    }
}
