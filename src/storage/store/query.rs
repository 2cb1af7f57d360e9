//! Answering readers' queries, in the same way from a disk and from memory.

use borsh::BorshSerialize;
use bytes::Bytes;

use crate::storage::format::BlockEnd;
use crate::types::wire::{
    ANSWER_BUDGET_BYTES, Answer, Gap, Locator, MAX_BLOCKS_PER_ANSWER, MAX_BODIES_PER_QUERY, Query,
};
use crate::types::{Block, Epoch, Hash, Position, SignedConfiguration};

/// A test of blocks that, once it holds for one, holds for all later ones.
pub type Reaches<'a> = &'a dyn Fn(&BlockEnd) -> bool;

/// Where a store looks up what readers ask for.
pub trait Source {
    fn last(&self) -> Option<BlockEnd>;
    /// The first block that `reaches`, which the last one does.
    fn block(&mut self, reaches: Reaches) -> Result<Block, Gap>;
    /// A block that is kept although its place in the ledger is not: a closing, or a checkpoint's.
    fn spared(&mut self, from: Locator) -> Option<Block>;
    /// Where the unbroken ledger begins that leads to the tip.
    fn horizon(&self) -> Position;
    /// A committed or pending body.
    fn body(&mut self, epoch: Epoch, hash: Hash) -> Result<Bytes, Gap>;
    /// Those numbered `from` and up, where `from` is at least 1.
    fn configurations(&self, from: u64) -> Result<impl Iterator<Item = &SignedConfiguration>, Gap>;
}

/// `tail` holds the committed empty epochs after the last stored block.
pub fn answer(source: &mut impl Source, tail: Option<&Block>, query: Query) -> Vec<Answer> {
    let single = match query {
        Query::Bodies(wanted) if wanted == [Query::HORIZON_KEY] => match source.horizon() {
            Position(0) => Err(Gap::Unknown),
            kept_from => Err(Gap::Forgotten { kept_from }),
        },
        Query::Bodies(wanted) => return bodies(source, &wanted),
        Query::Blocks { from, .. } => blocks(source, tail, from),
        Query::Configurations { from } => configurations(source, from),
    };
    vec![single.unwrap_or_else(Answer::Unavailable)]
}

pub fn encoded_bytes(value: &impl BorshSerialize) -> usize {
    borsh::object_length(value).unwrap_or(usize::MAX)
}

/// Admits a first item of any size, then as many as fit.
#[derive(Default)]
struct Budget(Option<usize>);

impl Budget {
    fn admits(&mut self, item: &impl BorshSerialize) -> bool {
        let spent = self.0.unwrap_or(0).saturating_add(encoded_bytes(item));
        self.0.replace(spent).is_none() || spent <= ANSWER_BUDGET_BYTES
    }
}

/// Grows with every block, even one that closes a configuration and spans no epoch.
fn rank(block_end: &BlockEnd) -> (u64, bool, Epoch) {
    (block_end.configuration, block_end.closes, block_end.end.next)
}

fn blocks(source: &mut impl Source, tail: Option<&Block>, from: Locator) -> Result<Answer, Gap> {
    let newest = tail.map(BlockEnd::of).or(source.last());
    let (mut blocks, mut budget) = (Vec::<Block>::new(), Budget::default());
    let more = loop {
        let previous = blocks.last().map(BlockEnd::of);
        let reaches = |block_end: &BlockEnd| match (&previous, from) {
            (Some(previous), _) => block_end.point() > previous.point(),
            (None, Locator::Epoch { configuration, epoch }) => {
                rank(block_end) > (configuration, false, epoch)
            }
            (None, Locator::Position(position)) => block_end.end.length > position,
            (None, Locator::Last) => Some(block_end.point()) >= newest.map(|it| it.point()),
        };
        if !newest.as_ref().is_some_and(reaches) {
            break false;
        }
        let wants_one = blocks.last().is_some_and(|it| from == Locator::closing(it.configuration));
        if wants_one || blocks.len() == MAX_BLOCKS_PER_ANSWER {
            break true;
        }
        let block = match tail {
            Some(tail) if !source.last().as_ref().is_some_and(reaches) => Ok(tail.clone()),
            _ => source.block(&reaches),
        };
        if matches!(block, Err(Gap::Forgotten { .. }))
            && blocks.is_empty()
            && let Some(spared) = source.spared(from)
        {
            return Ok(Answer::Blocks { from, blocks: vec![spared], more: false });
        }
        match block {
            Ok(block) if budget.admits(&block) => blocks.push(block),
            Err(gap) if blocks.is_empty() => return Err(gap),
            _ => break true,
        }
    };
    Ok(Answer::Blocks { from, blocks, more })
}

/// An unknown body gets `Unavailable` in its place. Any other gap ends the answers.
fn bodies(source: &mut impl Source, wanted: &[(Epoch, Hash)]) -> Vec<Answer> {
    let (mut answers, mut bytes) = (Vec::new(), 0);
    for &(epoch, hash) in wanted.iter().take(MAX_BODIES_PER_QUERY) {
        let found = source.body(epoch, hash);
        bytes += found.as_ref().map_or(0, Bytes::len);
        let goes_on = matches!(found, Ok(_) | Err(Gap::Unknown)) && bytes <= ANSWER_BUDGET_BYTES;
        answers.push(found.map_or_else(Answer::Unavailable, |body| Answer::Body { epoch, body }));
        if !goes_on {
            break;
        }
    }
    answers
}

fn configurations(source: &impl Source, from: u64) -> Result<Answer, Gap> {
    let mut rest = source.configurations(from.max(1))?.peekable();
    let mut budget = Budget::default();
    let fitting = std::iter::from_fn(|| rest.next_if(|signed| budget.admits(signed)));
    let configurations = fitting.cloned().collect();
    Ok(Answer::Configurations { from, configurations, more: rest.peek().is_some() })
}
