//! The committed chain: its end, its configurations, and how it is cut into blocks.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::sessions::Sessions;
use super::writes::Writes;
use crate::protocol::sequencing::Committed;
use crate::types::store::{Recovered, Request};
use crate::types::wire::Receipt;
use crate::types::{
    Block, Certificate, Checkpoint, Committee, Epoch, FilledEpoch, Layout, LostState,
    MAX_BLOCK_EPOCHS, Peer, PlayerId, Position, Run, Seal, Time, Tip, encode,
};

/// A restart reads no more of the ledger than one of these.
const CHECKPOINT_BYTES: u64 = 32 << 20;
const CHECKPOINT_BLOCKS: u32 = 4096;

/// The end of the committed ledger, which only ever moves forward.
///
/// Epochs with transactions are written as blocks at once. Empty ones wait in the *tail* until a later
/// block covers them, so an idle ledger does not grow. Older blocks are with storage, not in memory.
pub struct History {
    committee: Committee,
    /// Every configuration so far, by its number.
    committees: Vec<Committee>,
    /// The end of the last block written.
    stored: Tip,
    /// The proof of the last commit, unless this configuration has had none.
    commit: Option<Arc<Certificate>>,
    /// For each expelled or removed player, the number and base of the first configuration without it.
    departures: BTreeMap<PlayerId, (u64, Epoch)>,
    /// The auditors of earlier configurations that have no part in this one.
    retired: BTreeSet<Peer>,
    grew_at: Time,
    /// What has been written since the last checkpoint.
    unchecked_bytes: u64,
    unchecked_blocks: u32,
    pub checkpoint_blocks: u32,
}

impl History {
    pub fn new(genesis: Committee) -> History {
        History {
            stored: genesis.base,
            committee: genesis.clone(),
            committees: vec![genesis],
            commit: None,
            departures: BTreeMap::new(),
            retired: BTreeSet::new(),
            grew_at: Time::ZERO,
            unchecked_bytes: 0,
            unchecked_blocks: 0,
            checkpoint_blocks: CHECKPOINT_BLOCKS,
        }
    }

    /// `commit` is the checkpoint's.
    pub fn recover(
        genesis: Committee,
        commit: Option<Arc<Certificate>>,
        recovered: &Recovered,
    ) -> Result<History, LostState> {
        let mut history = History::new(genesis);
        history.stored = recovered.tip.unwrap_or(history.stored);
        recovered.replay.iter().for_each(|(block, _)| history.note_written(block));
        let commit = match recovered.replay.last().map(|(block, _)| &block.seal) {
            Some(Seal::Commit(commit)) => Some(commit.clone()),
            Some(Seal::Closed(_)) => None,
            None => commit,
        };
        for signed in &recovered.configurations {
            let next = signed.check(&history.committee);
            history.enter(next.map_err(|_| {
                LostState("a stored configuration is not signed, or not the pinned one")
            })?);
        }
        history.commit = commit.filter(|commit| commit.tip.next > history.committee.base.next);
        if history.tip() != history.stored {
            return Err(LostState("the stored ledger does not end at its last proof"));
        }
        Ok(history)
    }

    pub fn committees(&self) -> &[Committee] {
        &self.committees
    }

    pub fn committee(&self) -> &Committee {
        &self.committee
    }

    pub fn commit(&self) -> Option<&Arc<Certificate>> {
        self.commit.as_ref()
    }

    pub fn end(&self) -> Committed<'_> {
        Committed { committee: &self.committee, commit: self.commit.as_ref() }
    }

    pub fn tip(&self) -> Tip {
        self.end().tip()
    }

    pub fn grew_at(&self) -> Time {
        self.grew_at
    }

    pub fn departure(&self, player: PlayerId) -> Option<(u64, Epoch)> {
        self.departures.get(&player).copied()
    }

    pub fn has_retired(&self, peer: Peer) -> bool {
        self.retired.contains(&peer)
    }

    /// The committed empty epochs after the last block.
    pub fn tail(&self) -> Option<Block> {
        let commit = self.commit.clone().filter(|commit| commit.tip != self.stored)?;
        Some(self.block(Vec::new(), Seal::Commit(commit)))
    }

    /// Takes up the hard state's tail, if the ledger still ends where that starts.
    pub fn resume_tail(&mut self, tail: Option<Block>, writes: &mut Writes) {
        let fits =
            |it: &Block| it.start == self.stored && it.configuration == self.committee.number;
        if let Some(tail) = tail.filter(fits) {
            self.append(Time::ZERO, Vec::new(), tail.seal, writes);
        }
    }

    /// Commits the checked epochs from the tip to `seal`. Their bodies must be with storage.
    pub fn append(&mut self, now: Time, filled: Vec<FilledEpoch>, seal: Seal, writes: &mut Writes) {
        self.grew_at = now;
        let mut block = self.block(filled, seal);
        if block.end().next.since(self.stored.next) > MAX_BLOCK_EPOCHS
            && let Some(tail) = self.tail()
        {
            self.write(tail, writes);
            block.start = self.stored;
        }
        if let Seal::Commit(commit) = &block.seal {
            self.commit = Some(commit.clone());
            if block.filled.is_empty() {
                return writes.push(Request::Tail(block));
            }
        }
        self.write(block, writes);
    }

    /// Follows the closing block.
    pub fn enter(&mut self, next: Committee) {
        for (id, _) in next.roster().filter(|(_, player)| player.standing.is_gone()) {
            self.departures.entry(id).or_insert((next.number, next.base.next));
        }
        self.retired.extend(self.committee.auditor_peers());
        self.retired.retain(|it| next.auditor_of(*it).is_none() && next.player_of(*it).is_none());
        self.committees.push(next.clone());
        (self.committee, self.commit) = (next, None);
    }

    /// Moves the ledger's end to `checkpoint`, whose configurations are `entered`.
    pub fn jump(
        &mut self,
        now: Time,
        checkpoint: Checkpoint,
        entered: &[Committee],
        sessions: &Sessions,
        writes: &mut Writes,
    ) {
        entered.iter().for_each(|next| self.enter(next.clone()));
        if let Seal::Commit(commit) = &checkpoint.proof.seal {
            self.commit = Some(commit.clone());
        }
        (self.stored, self.grew_at) = (self.tip(), now);
        let (checkpoint, state) = (Box::new(checkpoint), self.take_state(sessions));
        writes.push(Request::Jump { checkpoint, state });
    }

    fn take_state(&mut self, sessions: &Sessions) -> Vec<u8> {
        (self.unchecked_bytes, self.unchecked_blocks) = (0, 0);
        [encode(&self.commit), sessions.encoded()].concat()
    }

    fn note_written(&mut self, block: &Block) {
        self.unchecked_blocks += 1;
        self.unchecked_bytes += (block.bodies())
            .map(|(.., digest)| u64::from(digest.bytes) + 4 * u64::from(digest.count))
            .sum::<u64>();
    }

    /// A checkpoint stands for the ledger as of a block, so it is only ever taken right after one.
    pub fn checkpoint_if_due(&mut self, sessions: &Sessions, writes: &mut Writes) {
        let is_due = self.unchecked_bytes >= CHECKPOINT_BYTES
            || self.unchecked_blocks >= self.checkpoint_blocks;
        if is_due && self.tip() == self.stored {
            writes.push(Request::Checkpoint(self.take_state(sessions)));
        }
    }

    fn write(&mut self, block: Block, writes: &mut Writes) {
        self.stored = block.end();
        self.note_written(&block);
        writes.push(Request::Block(block));
    }

    fn block(&self, filled: Vec<FilledEpoch>, seal: Seal) -> Block {
        Block { configuration: self.committee.number, start: self.stored, filled, seal }
    }
}

/// The layout of each of `filled`, which are the non-empty epochs from position `start` on.
pub fn layouts(
    committee: &Committee,
    mut start: Position,
    filled: &[FilledEpoch],
) -> impl Iterator<Item = Layout> {
    filled.iter().map(move |FilledEpoch { epoch, digests }| {
        let layout = Layout::new(committee, *epoch, start, digests);
        let count: u64 = digests.iter().map(|digest| u64::from(digest.count)).sum();
        start = Position(start.0.saturating_add(count));
        layout
    })
}

/// The receipt for each of the `runs` of the batch in `slot`.
pub fn receipts(layout: Arc<Layout>, slot: usize, runs: &[Run]) -> impl Iterator<Item = Receipt> {
    let mut next = 0u32;
    runs.iter().map(move |run| {
        let index = next;
        next = next.saturating_add(run.count);
        Receipt { run: *run, layout: layout.clone(), slot: slot as u16, index }
    })
}

/// The last commit and the sessions, from the state that a checkpoint stores.
pub fn decode_state(mut state: &[u8]) -> Option<(Option<Arc<Certificate>>, Sessions)> {
    let commit = borsh::BorshDeserialize::deserialize(&mut state).ok()?;
    Some((commit, Sessions::decode(state)?))
}
