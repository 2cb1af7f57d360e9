//! Verified reading of any range, one answer at a time.

use std::collections::VecDeque;
use std::fmt;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::archive::Archive;
use super::error::Error;
use super::proof_file::ProofFile;
use super::selection::{Entry, Selection};
use crate::proof::{Lineage, VerifiedEpoch, Verifier};
use crate::types::Position;
use crate::types::wire::{ANSWER_BUDGET_BYTES, MAX_BODIES_PER_QUERY, Message, Query};

/// How often a reader at the end of an idle ledger checks that its replica is still there.
const PROBE_PERIOD: Duration = Duration::from_secs(2);

/// The selected transactions in ledger order, with no gap. Each is verified before it is yielded.
///
/// It holds a few megabytes however long the range is, and carries on through restarts of its replica.
/// After an error it ends: select again from [`next_position`](Reader::next_position) to go on.
pub struct Reader {
    archive: Archive,
    verifier: Verifier,
    proof: Option<ProofFile>,
    /// What has not been yielded.
    left: Range<u64>,
    /// The ledger is proved to be this long, so the replica has no excuse to stop before.
    known_length: u64,
    epochs: VecDeque<VerifiedEpoch>,
    entries: VecDeque<Entry>,
    /// When the query was sent that the replica holds until its next commit.
    held_since: Option<Instant>,
    progress_at: Instant,
    failure: Option<Error>,
    ended: bool,
}

impl Reader {
    pub(super) fn open(
        mut archive: Archive,
        mut lineage: Lineage,
        selection: Selection,
    ) -> Result<Reader, Error> {
        let find_tip = if selection.fresh { Archive::fresh_tip } else { Archive::tip };
        let known_length = find_tip(&mut archive, &mut lineage)?.length.0;
        let range = selection.within(known_length);
        let proof = selection.proof.map(|path| ProofFile::create(path, range.clone()));
        Ok(Reader {
            archive,
            proof: proof.transpose()?,
            left: range.start.0..range.end.0,
            verifier: Verifier::new(lineage, range),
            known_length,
            epochs: VecDeque::new(),
            entries: VecDeque::new(),
            held_since: None,
            progress_at: Instant::now(),
            failure: None,
            ended: false,
        })
    }

    /// The position of the next transaction.
    pub fn next_position(&self) -> u64 {
        self.left.start
    }

    /// The ledger's proved length when the read began.
    pub fn ledger_length(&self) -> u64 {
        self.known_length
    }

    /// The ledger's length at each disaster recovery that the read has met so far, oldest first.
    ///
    /// There the authority restarted the ledger from the disks that it chose to trust.
    pub fn recoveries(&self) -> Vec<u64> {
        self.lineage().recoveries().map(|it| it.base.length.0).collect()
    }

    pub(crate) fn lineage(&self) -> &Lineage {
        self.verifier.lineage()
    }

    /// Waits up to about `limit` for the next transaction. True if `next` will not block.
    ///
    /// Unless `limit` is zero, a replica that does not answer holds this up for the whole timeout.
    pub fn wait_for(&mut self, limit: Duration) -> bool {
        let mut start = None;
        while self.entries.is_empty() && !self.is_over() {
            let left = limit.saturating_sub(start.get_or_insert_with(Instant::now).elapsed());
            if left.is_zero() && self.epochs.is_empty() {
                return false;
            }
            self.failure = self.step(left).err();
        }
        true
    }

    /// Stops early, and completes the saved proof. It may cover more than has been yielded.
    pub fn finish(mut self) -> Result<(), Error> {
        self.finish_proof()
    }

    fn is_over(&self) -> bool {
        self.ended || self.failure.is_some() || self.left.is_empty()
    }

    fn finish_proof(&mut self) -> Result<(), Error> {
        self.proof.take().map_or(Ok(()), |proof| proof.finish(&self.verifier))
    }

    fn step(&mut self, limit: Duration) -> Result<(), Error> {
        if let Some(epoch) = self.epochs.pop_front() {
            self.unpack(&epoch);
            self.progress_at = Instant::now();
            Ok(())
        } else if self.verifier.wanted().next().is_some() {
            self.fetch_bodies()
        } else if let Some(since) = self.held_since {
            self.await_commit(since, limit)
        } else {
            self.fetch_blocks()
        }
    }

    fn unpack(&mut self, epoch: &VerifiedEpoch) {
        let mut names: Vec<Option<Arc<str>>> = vec![None; epoch.committee.players.len()];
        self.entries.extend(epoch.entries().map(|entry| {
            let name = &mut names[usize::from(entry.player.0)];
            let name = name.get_or_insert_with(|| epoch.committee.name(entry.player).into());
            let (position, epoch) = (entry.position.0, entry.epoch.0);
            Entry { position, epoch, player: Arc::clone(name), data: entry.data }
        }));
    }

    fn fetch_blocks(&mut self) -> Result<(), Error> {
        let before = self.verifier.locator();
        for block in self.archive.blocks(self.verifier.lineage_mut(), before)? {
            self.verifier.add_block(&block).map_err(|invalid| self.archive.forged(invalid))?;
            if let Some(proof) = &mut self.proof {
                proof.add_block(self.verifier.lineage(), &block)?;
            }
            if block.end().length >= Position(self.left.end) {
                break;
            }
        }
        if self.verifier.locator() != before {
            self.progress_at = Instant::now();
            return Ok(());
        }
        let server = self.archive.connection.server();
        if self.left.start < self.known_length && self.progress_at.elapsed() > server.timeout {
            return Err(server.timed_out(true));
        }
        let question = self.held_question();
        self.archive.connection.send(&question);
        self.held_since = Some(Instant::now());
        Ok(())
    }

    fn held_question(&self) -> Message {
        Message::Query(Query::Blocks { from: self.verifier.locator(), wait: true })
    }

    /// The held answer serves only as a signal, so that blocks come in by one way.
    fn await_commit(&mut self, since: Instant, limit: Duration) -> Result<(), Error> {
        let patience = limit.min(PROBE_PERIOD.saturating_sub(since.elapsed()));
        let is_answer = |message| matches!(message, Message::Answer(_)).then_some(());
        let question = self.held_question();
        let answer = self.archive.connection.listen(Some(&question), patience, is_answer)?;
        if answer.is_some() || since.elapsed() >= PROBE_PERIOD {
            self.held_since = None;
        }
        Ok(())
    }

    fn fetch_bodies(&mut self) -> Result<(), Error> {
        let wanted: Vec<_> = self.verifier.wanted().take(MAX_BODIES_PER_QUERY).collect();
        let count = wanted.len();
        let mut bytes = self.archive.first_body(wanted).and_then(|body| self.add_body(body))?;
        for _ in 1..count {
            if bytes > ANSWER_BUDGET_BYTES {
                break;
            }
            let Some(body) = self.archive.next_body()? else { break };
            bytes += self.add_body(body)?;
        }
        Ok(())
    }

    fn add_body(&mut self, body: Bytes) -> Result<usize, Error> {
        let epoch = self.verifier.add_body(body.clone()).map_err(|it| self.archive.forged(it))?;
        self.epochs.extend(epoch);
        self.proof.as_mut().map_or(Ok(()), |proof| proof.add_body(&body))?;
        Ok(body.len())
    }
}

impl Iterator for Reader {
    type Item = Result<Entry, Error>;

    fn next(&mut self) -> Option<Result<Entry, Error>> {
        while !self.wait_for(PROBE_PERIOD) {}
        if let Some(entry) = self.entries.pop_front() {
            self.left.start += 1;
            return Some(Ok(entry));
        }
        self.ended = true;
        if let Some(failure) = self.failure.take() {
            self.proof = None;
            return Some(Err(failure));
        }
        self.finish_proof().err().map(Err)
    }
}

impl fmt::Debug for Reader {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Reader").field("left", &self.left).finish_non_exhaustive()
    }
}
