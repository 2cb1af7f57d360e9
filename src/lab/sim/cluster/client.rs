//! A client: the real appender, with transactions that can be recomputed from their numbers.

use std::collections::VecDeque;
use std::time::Duration;

use crate::client::appender::{Appender, Resumption};
use crate::lab::sim::checker::Entry;
use crate::lab::sim::setup::client_key;
use crate::types::wire::Claim;
use crate::types::{Event, NameHash, Network, Node, Packed, Peer, PlayerId, Position, Time};

/// An acknowledgement that the checker has yet to see.
pub struct Receipt {
    pub position: Option<Position>,
    pub entry: Entry,
    pub latency: Duration,
}

/// Keep so many transactions of this size outstanding, until `budget` more have been submitted.
#[derive(Clone, Copy, Default)]
pub struct Saturation {
    pub outstanding: usize,
    pub size: usize,
    pub budget: usize,
}

/// Owns one session. It remembers what it submitted, so that each acknowledgement can be checked.
pub struct Client {
    appender: Appender,
    player: PlayerId,
    session: u64,
    submitted: u64,
    /// When each unacknowledged transaction was submitted, and its checksum.
    waiting: VecDeque<(Time, u32)>,
    pub saturation: Saturation,
    pub receipts: Vec<Receipt>,
    /// How long a named session is to become, until its claim is granted.
    lines: Option<u64>,
    /// A grant that the checker has yet to see.
    pub resumption: Option<Resumption>,
}

impl Client {
    pub const NAME: &str = "payments";
    const LINE_BYTES: usize = 16;

    pub fn new(player: PlayerId, replica: Peer, session: u64) -> Client {
        let appender = Appender::new(replica, client_key(player).public().link, session);
        Client::with(appender, player, session)
    }

    /// Brings the named session up to so many `lines`. They bear the number of this `run`, so a line
    /// that an earlier run commits after the fence shows in this one's receipts.
    pub fn named(player: PlayerId, replica: Peer, run: u64, lines: u64, create: bool) -> Client {
        let appender = Appender::named(replica, Claim { name: NameHash::of(Client::NAME), create });
        Client { lines: Some(lines), ..Client::with(appender, player, run) }
    }

    pub fn player(&self) -> PlayerId {
        self.player
    }

    pub fn is_done(&self) -> bool {
        self.lines.is_none() && self.waiting.is_empty()
    }

    fn with(appender: Appender, player: PlayerId, session: u64) -> Client {
        Client {
            appender,
            lines: None,
            resumption: None,
            player,
            session,
            submitted: 0,
            waiting: VecDeque::new(),
            saturation: Saturation::default(),
            receipts: Vec::new(),
        }
    }

    pub fn submit(&mut self, now: Time, count: usize, size: usize) {
        let (mut packed, mut transaction) = (Vec::new(), vec![0; size]);
        for _ in 0..count {
            let label = (self.submitted << 16 | self.session).to_le_bytes();
            transaction.iter_mut().zip(label).for_each(|(byte, label)| *byte = label);
            Packed::push(&mut packed, &transaction);
            self.waiting.push_back((now, crc32fast::hash(&transaction)));
            self.submitted += 1;
        }
        let packed = Packed::parse(packed.into()).expect("simulated transactions have legal sizes");
        self.appender.submit(now, packed);
    }

    pub fn outstanding(&self) -> usize {
        self.waiting.len()
    }

    pub fn appender(&self) -> &Appender {
        &self.appender
    }
}

impl Node for Client {
    fn handle_event(&mut self, now: Time, event: Event, network: &mut dyn Network) {
        self.appender.handle_event(now, event, network);
        if let Some(resumption) = self.appender.take_resumption() {
            self.submitted = resumption.mark.count;
            let left = self.lines.take().unwrap_or(0).saturating_sub(self.submitted);
            self.submit(now, left as usize, Client::LINE_BYTES);
            self.resumption = Some(resumption);
        }
        while let Some(commit) = self.appender.poll_commit() {
            for number in commit.numbers.clone() {
                let (since, checksum) = self.waiting.pop_front().unwrap_or_default();
                let (epoch, player, session) =
                    (commit.epoch(), self.player, commit.session().random);
                let entry = Entry { epoch, player, session, number, checksum };
                let (position, latency) = (commit.position(number), now.since(since));
                self.receipts.push(Receipt { position, entry, latency });
            }
        }
    }

    fn advance(&mut self, now: Time, network: &mut dyn Network) {
        let Saturation { outstanding, size, budget } = self.saturation;
        let count = outstanding.saturating_sub(self.outstanding()).min(budget);
        if count > 0 {
            self.saturation.budget -= count;
            self.submit(now, count, size);
        }
        self.appender.advance(now, network);
    }

    fn deadline(&self) -> Option<Time> {
        self.appender.deadline()
    }
}
