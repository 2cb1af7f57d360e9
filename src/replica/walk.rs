//! Fetching committed blocks backwards, from the newest to the oldest.
//!
//! Going backwards, a replica can stop wherever it has enough or its peers have no more, and what it
//! holds is unbroken at every moment. Each block proves itself, so any replica may be asked.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use bytes::Bytes;

use crate::protocol::fetch::parse_body;
use crate::types::wire::{
    Answer, Envelope, Gap, Locator, MAX_BLOCKS_PER_ANSWER, MAX_BODIES_PER_QUERY, Message, Query,
};
use crate::types::{
    BatchDigest, Batches, Block, BodyKey, Committee, Epoch, Peer, PlayerId, Point, Time, WholeBlock,
};

/// The blocks of so many epochs, and a closing, fit one answer.
const MAX_REACH: u64 = MAX_BLOCKS_PER_ANSWER as u64 - 1;
/// The bodies that one question asks for, beyond the first.
const PORTION_BYTES: usize = 512 << 10;
/// Signatures are checked for so many blocks in a turn, so that a member stays prompt.
const CHECKS_PER_TURN: usize = 4;
const NEXT_TURN: Duration = Duration::from_millis(1);
/// A source that has failed is passed over for so many Δ, unless all others have too.
const BENCH_DELTAS: u32 = 8;
/// After so many rounds of the sources, those that say nothing are not waited for any more.
const MAX_ROUNDS: u32 = 8;

/// What a walk sees of its replica in one turn.
#[derive(Clone, Copy)]
pub struct Surroundings<'a> {
    pub now: Time,
    pub delta: Duration,
    /// Every configuration so far, by its number.
    pub committees: &'a [Committee],
    /// The other replicas that there is a link to, in order.
    pub sources: &'a [Peer],
}

impl Surroundings<'_> {
    pub fn is_committed(&self, block: &Block) -> bool {
        let from =
            usize::try_from(block.configuration).ok().and_then(|it| self.committees.get(it..));
        let Some([committee, later @ ..]) = from else { return false };
        block.check_before(committee, later.first()).is_ok()
    }
}

enum Wanted {
    Blocks(Locator),
    Bodies(BTreeSet<BodyKey>),
}

struct Question {
    source: Peer,
    asked_at: Time,
    wanted: Wanted,
}

/// One question is open at a time, and the sources take turns, so none bears much of the load.
pub struct Walk {
    /// The walk ends here.
    pub bottom: Point,
    /// Only this player's bodies are fetched, and only the configurations that seat it are visited.
    only: Option<PlayerId>,
    /// Where the checked blocks begin.
    checked_from: Point,
    /// The newest first, each with where the block after it begins.
    checked: VecDeque<(Point, Block)>,
    /// One answer's blocks, the newest last, and who sent them.
    unchecked: Option<(Peer, Vec<Block>)>,
    missing: BTreeMap<BodyKey, usize>,
    held: Batches,
    /// How many epochs back the next question for blocks starts.
    reach: u64,
    open: Option<Question>,
    last_asked: Option<Peer>,
    /// The sources that have refused in this round.
    refusers: BTreeSet<Peer>,
    /// The same, over all rounds.
    all_refusers: BTreeSet<Peer>,
    /// The sources that have failed in some other way since the last progress.
    all_failures: BTreeSet<Peer>,
    benched: BTreeMap<Peer, Time>,
    rounds: u32,
    is_hopeless: bool,
    /// When the work towards the open or the next question began.
    working_since: Option<Time>,
    /// How long the last question took that was answered in full, with the work before it.
    effort: Duration,
    resumes_at: Time,
    deadline: Option<Time>,
}

impl Walk {
    pub fn new(top: Point, bottom: Point, only: Option<PlayerId>) -> Walk {
        Walk {
            bottom,
            only,
            checked_from: top,
            checked: VecDeque::new(),
            unchecked: None,
            missing: BTreeMap::new(),
            held: Batches::new(),
            reach: MAX_REACH,
            open: None,
            last_asked: None,
            refusers: BTreeSet::new(),
            all_refusers: BTreeSet::new(),
            all_failures: BTreeSet::new(),
            benched: BTreeMap::new(),
            rounds: 0,
            is_hopeless: false,
            working_since: None,
            effort: Duration::ZERO,
            resumes_at: Time::ZERO,
            deadline: None,
        }
    }

    /// Every block from here to the top has been given out.
    pub fn reached(&self) -> Point {
        self.checked.front().map_or(self.checked_from, |(top, _)| *top)
    }

    /// Whether no source seems to hold what comes next.
    pub fn is_hopeless(&self) -> bool {
        self.is_hopeless
    }

    /// The sources that have said that they no longer hold what comes next.
    pub fn all_refusers(&self) -> &BTreeSet<Peer> {
        &self.all_refusers
    }

    /// Whether `source` has been asked for what comes next, in vain.
    pub fn has_tried(&self, source: &Peer) -> bool {
        self.all_refusers.contains(source) || self.all_failures.contains(source)
    }

    pub fn deadline(&self) -> Option<Time> {
        self.deadline
    }

    /// The next block back, with a batch for each body that is wanted of it.
    pub fn poll(&mut self, committees: &[Committee]) -> Option<WholeBlock> {
        let (_, block) = self.checked.front()?;
        let keys: Vec<_> = self.wanted(block, committees).map(|(at, it)| (at, it.body)).collect();
        // Two members may have proposed the very same bytes.
        let batches = keys.iter().map(|key| self.held.get(key).cloned()).collect::<Option<_>>()?;
        let (_, block) = self.checked.pop_front()?;
        // Any block further back may overlap this one.
        let ends = self.checked.iter().map(|(_, earlier)| earlier.end().next);
        let needed = ends.max().unwrap_or(block.start.next);
        self.held.retain(|(epoch, _), _| *epoch < needed);
        Some((block, batches))
    }

    /// Takes `answer` if it is to the open question, and says whether it was.
    pub fn take(&mut self, now: Time, from: Peer, answer: &Answer) -> bool {
        let Some(question) = self.open.as_mut().filter(|it| it.source == from) else {
            return false;
        };
        match (answer, &mut question.wanted) {
            (Answer::Blocks { from: at, blocks, .. }, Wanted::Blocks(asked)) if at == asked => {
                let Locator::Epoch { configuration, .. } = *asked else { return false };
                self.take_blocks(now, from, configuration, blocks);
            }
            (Answer::Body { epoch, body }, Wanted::Bodies(keys))
                if keys.iter().any(|(its, _)| its == epoch) =>
            {
                self.take_body(now, from, *epoch, body.clone());
            }
            (Answer::Unavailable(Gap::Forgotten { .. }), Wanted::Blocks(_)) if self.reach > 1 => {
                (self.open, self.reach) = (None, self.reach / 2);
            }
            (Answer::Unavailable(Gap::Forgotten { .. }), _) => {
                self.open = None;
                self.refusers.insert(from);
                self.all_refusers.insert(from);
            }
            (Answer::Unavailable(_), _) => self.bench(now, from),
            _ => return false,
        }
        true
    }

    /// Checks some blocks, and asks the next question. Each answer is followed by a rest of `pace`
    /// times what it took.
    pub fn advance(&mut self, around: Surroundings, pace: u32) -> Option<Envelope> {
        let Surroundings { now, delta, .. } = around;
        let rest = (pace * std::mem::take(&mut self.effort)).min(4 * delta);
        self.resumes_at = self.resumes_at.max(now + rest);
        if let Some(Question { source, asked_at, .. }) = self.open {
            if now < asked_at + delta && around.sources.contains(&source) {
                self.deadline = Some(asked_at + delta);
                return None;
            }
            self.bench(now, source);
        }
        self.deadline = Some(self.resumes_at);
        if now < self.resumes_at {
            return None;
        }
        self.working_since.get_or_insert(now);
        self.deadline = Some(now + NEXT_TURN);
        if self.check_some(around) {
            return None;
        }
        let wanted = self.next_bodies().or_else(|| self.next_blocks(around.committees))?;
        let source = self.next_source(around)?;
        let query = match &wanted {
            Wanted::Blocks(from) => Query::Blocks { from: *from, wait: false },
            Wanted::Bodies(keys) => Query::Bodies(keys.iter().copied().collect()),
        };
        (self.open, self.last_asked) =
            (Some(Question { source, asked_at: now, wanted }), Some(source));
        self.deadline = Some(now + delta);
        Some(Message::Query(query).to(source))
    }

    fn wanted<'a>(
        &self,
        block: &'a Block,
        committees: &[Committee],
    ) -> impl Iterator<Item = (Epoch, BatchDigest)> + use<'a> {
        let own = self.only.map(|player| committees[block.configuration as usize].slot(player));
        let bodies = block.bodies().filter(move |it| own.is_none_or(|own| own == Some(it.1)));
        bodies.map(|(epoch, _, digest)| (epoch, digest))
    }

    fn take_blocks(&mut self, now: Time, from: Peer, configuration: u64, blocks: &[Block]) {
        let top = self.checked_from;
        let is_below = |it: &&Block| it.configuration == configuration && it.span().from < top;
        let below: Vec<_> =
            blocks.iter().take(MAX_BLOCKS_PER_ANSWER).take_while(is_below).cloned().collect();
        if below.last().is_some_and(|last| last.span().to >= top) {
            self.unchecked = Some((from, below));
            self.reach = MAX_REACH.min(2 * self.reach);
            self.note_answered(now);
        } else {
            // The answer may have been too large, or its source may be behind.
            self.reach = self.reach.div_ceil(2);
            self.bench(now, from);
        }
    }

    fn take_body(&mut self, now: Time, from: Peer, epoch: Epoch, body: Bytes) {
        let Some(Question { wanted: Wanted::Bodies(keys), .. }) = &mut self.open else { return };
        let Some((key, batch)) = parse_body(epoch, body).ok().filter(|it| keys.remove(&it.0))
        else {
            return self.bench(now, from);
        };
        self.missing.remove(&key);
        self.held.insert(key, batch);
        if keys.is_empty() {
            self.note_progress();
            self.note_answered(now);
        }
    }

    fn note_answered(&mut self, now: Time) {
        self.open = None;
        self.effort = self.working_since.take().map_or(Duration::ZERO, |since| now.since(since));
    }

    fn note_progress(&mut self) {
        self.refusers.clear();
        self.all_refusers.clear();
        self.all_failures.clear();
        self.rounds = 0;
    }

    fn bench(&mut self, now: Time, source: Peer) {
        (self.open, self.working_since) = (None, None);
        self.benched.insert(source, now);
        self.all_failures.insert(source);
    }

    /// Says whether there are more blocks to check before the next question.
    fn check_some(&mut self, around: Surroundings) -> bool {
        for _ in 0..CHECKS_PER_TURN {
            if self.missing.values().sum::<usize>() >= PORTION_BYTES {
                return false;
            }
            let Some((source, blocks)) = &mut self.unchecked else { return false };
            let (source, top) = (*source, self.checked_from);
            let Some(block) = blocks.pop().filter(|_| top > self.bottom) else {
                self.unchecked = None;
                return false;
            };
            let span = block.span();
            if !(span.from < top && top <= span.to && around.is_committed(&block)) {
                self.unchecked = None;
                self.bench(around.now, source);
                return false;
            }
            // Where it overlaps the block after it, that one's bodies are fetched once more.
            let wanted = self.wanted(&block, around.committees);
            self.missing.extend(wanted.map(|(at, it)| ((at, it.body), it.max_body_bytes())));
            self.checked.push_back((top, block));
            self.checked_from = span.from;
            self.note_progress();
        }
        true
    }

    fn next_bodies(&self) -> Option<Wanted> {
        let mut bytes = 0;
        let portion =
            self.missing.iter().rev().take(MAX_BODIES_PER_QUERY).take_while(|(_, size)| {
                bytes += **size;
                bytes - **size < PORTION_BYTES
            });
        let keys: BTreeSet<_> = portion.map(|(key, _)| *key).collect();
        (!keys.is_empty()).then_some(Wanted::Bodies(keys))
    }

    /// A question stays within one configuration, so that its blocks have known bounds.
    fn next_blocks(&mut self, committees: &[Committee]) -> Option<Wanted> {
        while self.checked_from > self.bottom && self.checked.is_empty() {
            let top = self.checked_from;
            let is_at_base = top.epoch == committees[top.configuration as usize].base.next;
            let committee = &committees[top.configuration.checked_sub(is_at_base.into())? as usize];
            let (configuration, base) = (committee.number, committee.base);
            if self.only.is_some_and(|it| committee.slot(it).is_none() || base.next == top.epoch) {
                self.checked_from = Point::new(configuration, base);
                continue;
            }
            let epoch = Epoch(top.epoch.0.saturating_sub(self.reach));
            let epoch = epoch.max(base.next).max(self.bottom.epoch);
            return Some(Wanted::Blocks(Locator::Epoch { configuration, epoch }));
        }
        None
    }

    /// None once every source has refused or failed, which starts a new round after a pause.
    fn next_source(&mut self, around: Surroundings) -> Option<Peer> {
        let Surroundings { now, delta, committees, sources } = around;
        self.benched.retain(|_, at| now.since(*at) < BENCH_DELTAS * delta);
        let (earlier, later) =
            sources.split_at(sources.partition_point(|it| Some(*it) <= self.last_asked));
        let is_free = |it: &&Peer| !self.refusers.contains(it) && !self.benched.contains_key(it);
        let free = later.iter().chain(earlier).find(is_free).copied();
        if free.is_none() {
            let f = committees.last().map_or(0, |committee| usize::from(committee.f));
            self.rounds += u32::from(!self.refusers.is_empty());
            self.is_hopeless |=
                self.rounds >= MAX_ROUNDS || (self.refusers.len() > f && self.benched.is_empty());
            (self.refusers, self.benched, self.working_since) = Default::default();
            self.resumes_at = now + delta / 4;
        }
        free
    }
}
