//! The bodies of the proved blocks, and which source is asked for which.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use super::Holdings;
use super::proved::Proved;
use super::source::{Source, Sources};
use crate::types::wire::Envelope;
use crate::types::{
    Batch, BatchDigest, Batches, Block, BodyKey, Committee, Epoch, Peer, Seal, Time,
};

/// Beyond the next block, bodies are fetched while those held and missing come to less than this.
const LOOK_AHEAD_BYTES: usize = 32 << 20;
/// A body counts for at least this much of that, which bounds their number.
const MIN_BODY_BYTES: usize = 8 << 10;
/// A body that is late so many times over holds commits up, and goes before those not asked for yet.
const GIVE_UP_PATIENCES: u32 = 4;

/// The last time that one source was asked for one body.
struct Attempt {
    source: Peer,
    ticket: u64,
    at: Time,
    /// The source should hold the body. If another fails, that is no reason to ask more widely.
    is_likely: bool,
}

struct Missing {
    digest: BatchDigest,
    /// It is in a closing. The auditors hold those, while some members may not.
    is_closing: bool,
    /// The earliest first.
    attempts: Vec<Attempt>,
}

/// Bodies go out oldest first, each to the source that should deliver it soonest. Sources that still
/// have room then double up on those that are late, so a duplicate uses only a link that would idle.
///
/// Whether a body is late is judged by the speed of the source that would stand in, so no source
/// can buy itself time, or make another do needless work.
pub struct Bodies {
    /// How soon a source that has not delivered a body may be asked for it again.
    retry: Duration,
    missing: BTreeMap<BodyKey, Missing>,
    held: Batches,
    /// The epochs whose bodies are in those two, each with what it counts for.
    listed: VecDeque<(Epoch, usize)>,
    listed_bytes: usize,
    unlisted: Epoch,
    tickets: u64,
}

impl Bodies {
    pub fn new(delta: Duration) -> Bodies {
        Bodies {
            retry: delta / 4,
            missing: BTreeMap::new(),
            held: Batches::new(),
            listed: VecDeque::new(),
            listed_bytes: 0,
            unlisted: Epoch(0),
            tickets: 0,
        }
    }

    pub fn receive(&mut self, key: BodyKey, batch: Batch) {
        if self.missing.remove(&key).is_some() {
            self.held.insert(key, batch);
        }
    }

    pub fn has(&self, epoch: Epoch, digest: BatchDigest) -> bool {
        self.held.get(&(epoch, digest.body)).is_some_and(|it| it.digest() == digest)
    }

    pub fn take(&mut self, block: &Block) -> Batches {
        let keys = block.bodies().map(|(epoch, _, digest)| (epoch, digest.body));
        keys.filter_map(|key| self.held.remove_entry(&key)).collect()
    }

    pub fn forget_before(&mut self, next: Epoch) {
        while let Some(&(_, bytes)) = self.listed.front().filter(|(epoch, _)| *epoch < next) {
            self.listed.pop_front();
            self.listed_bytes -= bytes;
        }
        drop_before(&mut self.missing, next);
        drop_before(&mut self.held, next);
    }

    /// Lists the bodies of further proved epochs, as far as memory allows.
    pub fn look_ahead(&mut self, proved: &Proved) {
        let from = self.unlisted;
        for (place, block) in proved.after(from) {
            let is_closing = matches!(block.seal, Seal::Closed(_));
            for filled in block.filled.iter().filter(|it| it.epoch >= from) {
                if place > 0 && self.listed_bytes >= LOOK_AHEAD_BYTES {
                    return;
                }
                let mut bytes = 0;
                for (epoch, _, digest) in filled.bodies() {
                    let missing = Missing { digest, is_closing, attempts: Vec::new() };
                    self.missing.insert((epoch, digest.body), missing);
                    bytes += digest.max_body_bytes().max(MIN_BODY_BYTES);
                }
                self.listed.push_back((filled.epoch, bytes));
                self.listed_bytes += bytes;
                self.unlisted = filled.epoch.next();
            }
        }
    }

    /// Gives work to every source that is due some. `newest` is the last proved configuration.
    pub fn ask(
        &mut self,
        now: Time,
        holdings: Holdings,
        newest: &Committee,
        sources: &mut Sources,
    ) -> Vec<Envelope> {
        if self.missing.is_empty() {
            return Vec::new();
        }
        let role = |peer: Peer| Role::of(peer, [holdings.ledger.committee, newest]);
        let free = sources.iter().filter(|(_, source)| source.wants_work(now));
        let mut free: Vec<_> = free.map(|(peer, _)| (*peer, role(*peer))).collect();
        let f = u32::from(newest.f).max(1);
        // Each pass gives a body one more source at most, so all get a second before any gets a third.
        for pass in 0.. {
            let before = self.tickets;
            for (key, body) in &mut self.missing {
                if free.is_empty() {
                    break;
                }
                if holdings.has(key.0, body.digest) {
                    continue;
                }
                let (bytes, progress) = (body.digest.max_body_bytes(), body.progress(now, sources));
                let suited = free.iter().filter_map(|(peer, role)| {
                    let (rank, source) = (role.rank(body, &progress)?, &sources[peer]);
                    let patience = source.patience(bytes);
                    let is_due = match pass {
                        0 => progress.is_untended(patience),
                        _ => progress.is_late(patience, f),
                    };
                    let is_repeat =
                        body.may_ask(now, *peer, source, self.retry).filter(|_| is_due)?;
                    Some((is_repeat, rank, source.expected(now, bytes), *peer))
                });
                let Some((_, rank, _, peer)) = suited.min() else { continue };
                let Some(source) = sources.get_mut(&peer) else { continue };
                self.tickets += 1;
                source.ask(now, self.tickets, *key, bytes);
                body.attempts.retain(|it| it.source != peer);
                let is_likely = rank <= Rank::Member;
                body.attempts.push(Attempt {
                    source: peer,
                    ticket: self.tickets,
                    at: now,
                    is_likely,
                });
                free.retain(|(it, _)| *it != peer || source.has_room());
            }
            if pass > 0 && self.tickets == before {
                break;
            }
        }
        sources.iter_mut().filter_map(|(peer, it)| Some(it.take_query()?.to(*peer))).collect()
    }
}

impl Missing {
    fn progress(&self, now: Time, sources: &Sources) -> Progress {
        let is_open = |it: &&Attempt| sources.get(&it.source).is_some_and(|to| to.owes(it.ticket));
        let open = self.attempts.iter().filter(is_open);
        let first = self.attempts.iter().find(|it| it.is_likely || is_open(it));
        Progress {
            failed: self.attempts.iter().filter(|it| it.is_likely && !is_open(it)).count() as u32,
            open: open.clone().count() as u32,
            waited: first.map_or(Duration::ZERO, |it| now.since(it.at)),
            newest_open: open.map(|it| now.since(it.at)).min(),
        }
    }

    /// If `peer` may be asked, whether it has been before.
    fn may_ask(&self, now: Time, peer: Peer, source: &Source, retry: Duration) -> Option<bool> {
        let Some(last) = self.attempts.iter().find(|it| it.source == peer) else {
            return Some(false);
        };
        (!source.owes(last.ticket) && now.since(last.at) >= retry).then_some(true)
    }
}

/// How the attempts at one body stand.
struct Progress {
    /// The likely ones that were refused, lost or answered with something else.
    failed: u32,
    /// Those that are not answered yet.
    open: u32,
    /// Since the first that is open or was likely.
    waited: Duration,
    /// Since the last one that is open.
    newest_open: Option<Duration>,
}

impl Progress {
    fn is_untended(&self, patience: Duration) -> bool {
        self.newest_open.is_none_or(|waited| waited >= GIVE_UP_PATIENCES * patience)
    }

    /// Each patience that passes adds f sources, so one that is correct is among them at once.
    /// Each failure adds one, so a body that few hold is found in few round trips.
    fn is_late(&self, patience: Duration, f: u32) -> bool {
        let lapses = self.waited.div_duration_f32(patience) as u32;
        self.open <= lapses.saturating_mul(f).saturating_add(self.failed)
    }
}

#[derive(Clone, Copy)]
enum Role {
    Member,
    Auditor,
    /// An observer, or a member of a configuration that is not known yet.
    Stranger,
}

/// Sources by how likely they are to hold a body, the likeliest first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Rank {
    AuditorOfClosing,
    Member,
    Stranger,
    LastResort,
}

impl Role {
    fn of(peer: Peer, committees: [&Committee; 2]) -> Role {
        if committees.iter().any(|it| it.slot_of(peer).is_some()) {
            Role::Member
        } else if committees.iter().any(|it| it.auditor_of(peer).is_some()) {
            Role::Auditor
        } else {
            Role::Stranger
        }
    }

    /// Auditors have no ledger, only recent closings.
    fn rank(self, body: &Missing, progress: &Progress) -> Option<Rank> {
        match self {
            Role::Auditor if body.is_closing => Some(Rank::AuditorOfClosing),
            Role::Member => Some(Rank::Member),
            Role::Stranger => Some(Rank::Stranger),
            Role::Auditor => (progress.failed > 0).then_some(Rank::LastResort),
        }
    }
}

fn drop_before<T>(bodies: &mut BTreeMap<BodyKey, T>, next: Epoch) {
    while bodies.first_key_value().is_some_and(|((epoch, _), _)| *epoch < next) {
        bodies.pop_first();
    }
}
