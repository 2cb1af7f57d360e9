//! The one ledger that every commit, at any replica and at any time, must agree with.

use std::collections::{BTreeMap, BTreeSet};

use super::marks::Marks;
use super::rules::{CheckResult, Rule};
use crate::client::appender::Resumption;
use crate::types::{
    Batch, BatchDigest, Block, Committee, Epoch, Hash, Layout, NewConfiguration, PlayerId,
    Position, Tip,
};

/// A committed transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry {
    pub epoch: Epoch,
    pub player: PlayerId,
    /// The random part of the session's id.
    pub session: u64,
    pub number: u64,
    pub checksum: u32,
}

/// Owns the committed chain and the signed configurations. Both only grow: the first valid commit of
/// an epoch, at any replica, fixes it for all.
pub struct History {
    correct: BTreeSet<PlayerId>,
    committees: Vec<Committee>,
    /// The tip after each number of epochs, from none.
    tips: Vec<Tip>,
    bodies: BTreeMap<Hash, Batch>,
    entries: Vec<Entry>,
    /// The number that each session of a correct player must go on with.
    sessions: BTreeMap<(PlayerId, u64), u64>,
    marks: Marks,
    /// Closings whose base only the statuses' votes supported.
    pub closed_by_votes: u64,
    /// Closings at a certificate past the configuration's own base.
    pub closed_by_certificate: u64,
    /// Successors that the auditors' first attempt did not decide.
    pub decided_late: u64,
}

impl History {
    pub fn new(genesis: Committee, correct: BTreeSet<PlayerId>) -> History {
        History {
            correct,
            tips: vec![genesis.base],
            committees: vec![genesis],
            bodies: BTreeMap::new(),
            entries: Vec::new(),
            sessions: BTreeMap::new(),
            marks: Marks::default(),
            closed_by_votes: 0,
            closed_by_certificate: 0,
            decided_late: 0,
        }
    }

    pub fn is_correct(&self, player: PlayerId) -> bool {
        self.correct.contains(&player)
    }

    pub fn committees(&self) -> &[Committee] {
        &self.committees
    }

    pub fn committee(&self, number: u64) -> Option<&Committee> {
        self.committees.get(usize::try_from(number).ok()?)
    }

    pub fn newest(&self) -> &Committee {
        &self.committees[self.committees.len() - 1]
    }

    pub fn tip(&self) -> Tip {
        self.tips[self.tips.len() - 1]
    }

    pub fn entries(&self) -> &[Entry] {
        &self.entries
    }

    pub fn remember(&mut self, batch: &Batch) {
        self.bodies.entry(batch.digest().body).or_insert_with(|| batch.clone());
    }

    /// A correct player told its client that `entry` is at `position`.
    pub fn acknowledged(&self, position: Option<Position>, entry: Entry) -> CheckResult {
        let found = position.and_then(|position| self.entries.get(position.0 as usize));
        Rule::TrueReceipts.demands(found == Some(&entry), || {
            format!("{entry:?} was acknowledged at {position:?}, which holds {found:?}")
        })
    }

    /// A correct player granted a claim of its client.
    pub fn resumed(&self, player: PlayerId, resumption: &Resumption) -> CheckResult {
        self.marks.granted(player, resumption.mark)?;
        for commit in &resumption.missed {
            for number in commit.numbers.clone() {
                let position = commit.position(number);
                let found = position.and_then(|position| self.entries.get(position.0 as usize));
                let (epoch, session) = (commit.epoch(), resumption.mark.session.random);
                let checksum = found.map_or(0, |entry| entry.checksum);
                self.acknowledged(position, Entry { epoch, player, session, number, checksum })?;
            }
        }
        Ok(())
    }

    /// Takes note of a successor that the master has signed, and returns it if it is new.
    pub fn succeed(&mut self, successor: &NewConfiguration) -> CheckResult<Option<Committee>> {
        let configuration = &successor.signed.configuration;
        let number = configuration.number;
        let known = self.committee(number);
        if known.is_some_and(|known| **known == *configuration) {
            return Ok(None);
        }
        let parent = number.checked_sub(1).and_then(|number| self.committee(number));
        let Some(parent) = parent.filter(|it| successor.signed.check(it).is_ok()) else {
            return Ok(None);
        };
        Rule::OneSuccessor.demands(known.is_none(), || {
            format!("the master signed two configurations numbered {number}")
        })?;
        let next = successor.check(parent).map_err(|why| {
            Rule::OneSuccessor.broken(format_args!("configuration {number} is signed, but {why}"))
        })?;
        let (base, tip) = (next.base, self.tip());
        Rule::OneOrder.demands(base.next > tip.next || base == tip, || {
            format!("configuration {number} starts from {base:?}, but {tip:?} was committed")
        })?;
        let certified = successor.closing.certified(parent);
        let by_certificate = base == certified && certified != parent.base;
        self.closed_by_certificate += u64::from(by_certificate);
        self.closed_by_votes += u64::from(base.next > certified.next);
        self.decided_late += u64::from(successor.signed.attempt > 0);
        self.committees.push(next.clone());
        Ok(Some(next))
    }

    /// A replica of `player` holds `block` to be committed. A valid proof binds the ledger even in
    /// a byzantine player's hands.
    pub fn commit(&mut self, player: PlayerId, block: &Block) -> CheckResult {
        let committee = self.committee(block.configuration).cloned();
        let checked = committee
            .ok_or("its configuration is unknown")
            .and_then(|committee| Ok((block.check(&committee).map_err(|why| why.0)?, committee)));
        let (chain, committee) = match checked {
            Ok(checked) => checked,
            Err(_) if !self.is_correct(player) => return Ok(()),
            Err(why) => {
                return Err(Rule::ValidBlocks.broken(format!("p{player} stored a block: {why}")));
            }
        };
        let closing = self.committee(committee.number + 1).map(|next| next.base);
        let end = block.end();
        Rule::OneOrder.demands(closing.is_none_or(|it| end.next < it.next || end == it), || {
            format!("p{player} committed {end:?}, but its configuration closed at {closing:?}")
        })?;
        Rule::OneOrder.demands(block.start.is_on(&self.tips), || {
            format!("p{player} committed on top of {:?}, which is not committed", block.start)
        })?;
        for tip in &chain[1..] {
            if tip.next <= self.tip().next {
                Rule::OneOrder.demands(tip.is_on(&self.tips), || {
                    format!("p{player} committed {tip:?}, which forks the ledger")
                })?;
                continue;
            }
            let epoch = self.tip().next;
            if let Some(filled) = block.filled.iter().find(|filled| filled.epoch == epoch) {
                self.append(&committee, epoch, &filled.digests)?;
            }
            self.tips.push(*tip);
        }
        Ok(())
    }

    fn append(
        &mut self,
        committee: &Committee,
        epoch: Epoch,
        digests: &[BatchDigest],
    ) -> CheckResult {
        let mut batches = Vec::new();
        for (slot, (player, seat)) in committee.seats().enumerate() {
            let digest = digests.get(slot);
            let empty = Batch::default();
            let batch = digest.and_then(|it| self.bodies.get(&it.body)).unwrap_or(&empty);
            let (held, quota) = (batch.transactions(), seat.quota());
            let fair = held.count() <= quota.transactions && held.payload_bytes() <= quota.bytes;
            Rule::ValidBlocks.demands(digest == Some(&batch.digest()) && fair, || {
                format!("epoch {epoch} lacks a stored batch of p{player} within its quota")
            })?;
            if self.correct.contains(&player) {
                self.marks.commit(player, batch)?;
            }
            batches.push(entries_of(batch, epoch, player));
        }
        for (slot, index) in Layout::new(committee, epoch, self.tip().length, digests).order() {
            let entry = batches[slot][index as usize];
            if self.is_correct(entry.player) {
                let next = self.sessions.entry((entry.player, entry.session)).or_default();
                Rule::ExactlyOnce.demands(entry.number == *next, || {
                    format!("{entry:?} was committed where its session's number {next} was due")
                })?;
                *next += 1;
            }
            self.entries.push(entry);
        }
        Ok(())
    }
}

fn entries_of(batch: &Batch, epoch: Epoch, player: PlayerId) -> Vec<Entry> {
    let runs = batch.runs().iter();
    let ids =
        runs.flat_map(|run| (run.first..run.end()).map(|number| (run.session.random, number)));
    let entry = |((session, number), transaction)| Entry {
        epoch,
        player,
        session,
        number,
        checksum: crc32fast::hash(transaction),
    };
    ids.zip(batch.transactions().iter()).map(entry).collect()
}
