//! Who takes part in a simulation, and under which settings.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::LazyLock;
use std::time::Duration;

use super::world::{Host, Transport};
use crate::lab::misbehave::{AuditorMisbehaviour, Misbehaviour};
use crate::lab::signatures::modelled;
use crate::service::Tuning;
use crate::types::{
    Auditor, AuditorId, CommitRule, Committee, Configuration, Incarnation, LedgerId, Level, Master,
    Player, PlayerId, Quota, SecretKey,
};

pub const LEDGER: LedgerId = LedgerId(*b"simulated ledger");
pub const FIRST_DISK: Incarnation = Incarnation(1);

/// Deriving keys would otherwise take much of a short run.
static KEYS: LazyLock<Vec<SecretKey>> =
    LazyLock::new(|| (0..80).map(|index| SecretKey::from_seed(&[index; 32])).collect());

pub fn player_key(player: PlayerId) -> &'static SecretKey {
    &KEYS[usize::from(player.0)]
}

/// The key that the authority may order in place of `player_key`.
pub fn second_key(player: PlayerId) -> &'static SecretKey {
    &KEYS[16 + usize::from(player.0)]
}

pub fn client_key(player: PlayerId) -> &'static SecretKey {
    &KEYS[32 + usize::from(player.0)]
}

pub fn auditor_key(auditor: AuditorId) -> &'static SecretKey {
    &KEYS[48 + usize::from(auditor.0)]
}

pub fn authority_key() -> &'static SecretKey {
    &KEYS[63]
}

/// The keys that the authority may order in place of `auditor_key` and `authority_key`.
pub fn second_auditor_key(auditor: AuditorId) -> &'static SecretKey {
    &KEYS[64 + usize::from(auditor.0)]
}

pub fn second_authority_key() -> &'static SecretKey {
    &KEYS[79]
}

/// The master of these auditors, with their first keys.
pub fn master(auditors: impl IntoIterator<Item = u16>, t: u16) -> Master {
    let auditor = |id| Auditor { name: format!("a{id}"), key: auditor_key(AuditorId(id)).public() };
    Master { auditors: auditors.into_iter().map(auditor).collect(), t, trusts_delta: false }
}

/// How a byzantine player behaves.
#[derive(Clone, Debug, PartialEq)]
pub enum Deviation {
    Wrapped(Misbehaviour),
    /// Two honest replicas with one key, each linked to some of the other nodes.
    Twins,
    /// An honest replica whose messages a scenario holds back at will.
    Selective,
}

/// The first configuration, the machines and the byzantine nodes of a run. It never changes during
/// one, so the checker takes from it who is correct.
#[derive(Clone, Debug)]
pub struct Setup {
    pub n: u16,
    pub f: u16,
    /// Replicas outside the first configuration. They are numbered on from the members.
    pub observers: u16,
    pub level: Level,
    pub rule: CommitRule,
    pub window: u16,
    /// Each member's transactions per epoch.
    pub quotas: Vec<u32>,
    pub auditors: u16,
    /// Auditors outside the first master. They are numbered on from those in it. Here an auditor keeps
    /// its number, whatever its index in a later master.
    pub spare_auditors: u16,
    pub t: u16,
    pub trusts_delta: bool,
    pub tuning: Tuning,
    pub transport: Transport,
    /// The one-way delay between nodes. Each channel is longer by up to `spread` times this.
    pub delay: Duration,
    pub spread: f32,
    /// The longest that a sync takes.
    pub sync_time: Duration,
    /// A segment ends after so many blocks, if not by its size.
    pub segment_blocks: Option<u32>,
    /// The bytes that each of these replicas prunes its ledger to.
    pub retention: BTreeMap<PlayerId, u64>,
    /// Breaks the rule of sync before send, to show that the checker notices.
    pub disks_lie: bool,
    /// A copy of a node is restarted after one in this many of its writes, early in a run.
    pub trial_restarts: u64,
    pub byzantine: BTreeMap<PlayerId, Deviation>,
    pub byzantine_auditors: BTreeMap<AuditorId, AuditorMisbehaviour>,
    /// Whether Δ holds for every node that no fault singles out.
    pub timely: bool,
}

impl Setup {
    /// Correct players with equal shares and one auditor, on a LAN.
    pub fn new(n: u16, f: u16) -> Setup {
        Setup {
            n,
            f,
            observers: 0,
            level: Level::LATEST,
            rule: CommitRule::TwoRound,
            window: 8,
            quotas: vec![16; n.into()],
            auditors: 1,
            spare_auditors: 0,
            t: 0,
            trusts_delta: false,
            tuning: Tuning { delta: Duration::from_secs(1), ..Tuning::default() },
            transport: Transport::Messages,
            delay: Duration::from_micros(200),
            spread: 0.0,
            sync_time: Duration::from_micros(300),
            segment_blocks: None,
            retention: BTreeMap::new(),
            disks_lie: false,
            trial_restarts: 16,
            byzantine: BTreeMap::new(),
            byzantine_auditors: BTreeMap::new(),
            timely: true,
        }
    }

    /// Members and observers.
    pub fn players(&self) -> impl Iterator<Item = PlayerId> + use<> {
        (0..self.n + self.observers).map(PlayerId)
    }

    /// Hosts are the players by their ids, then the auditors, then second twins.
    pub fn auditor_host(&self, auditor: AuditorId) -> Host {
        usize::from(self.n + self.observers + auditor.0)
    }

    pub fn auditor_hosts(&self) -> std::ops::Range<Host> {
        let end = AuditorId(self.auditors + self.spare_auditors);
        self.auditor_host(AuditorId(0))..self.auditor_host(end)
    }

    /// Those of the first master, and the spare ones.
    pub fn all_auditors(&self) -> impl Iterator<Item = AuditorId> + use<> {
        (0..self.auditors + self.spare_auditors).map(AuditorId)
    }

    /// The most that t can be in any master of a run.
    pub fn largest_t(&self) -> u16 {
        let grown = (self.auditors + self.spare_auditors - 1) / 3;
        if self.spare_auditors > 0 { self.t.max(grown) } else { self.t }
    }

    /// The most that a message and the sync before it take while nothing is wrong, with jitter.
    pub fn longest_delay(&self) -> Duration {
        self.delay.mul_f32(1.5 * (1.0 + self.spread)) + self.sync_time
    }

    pub fn is_correct(&self, player: PlayerId) -> bool {
        !self.byzantine.contains_key(&player)
    }

    pub fn genesis(&self) -> Committee {
        let players = self.players().zip(&self.quotas).map(|(id, transactions)| {
            let key = player_key(id).public();
            Player::member(format!("p{id}"), key, FIRST_DISK, quota(*transactions))
        });
        let master = Master { trusts_delta: self.trusts_delta, ..master(0..self.auditors, self.t) };
        let (players, authority) = (players.collect(), authority_key().public());
        let first = Configuration::first(
            LEDGER,
            players,
            self.f,
            self.window,
            self.rule,
            master,
            authority,
        );
        let first = Committee::new(Configuration { level: self.level, ..first })
            .expect("a simulation is set up with a legal configuration");
        if self.transport == Transport::Messages { modelled(first) } else { first }
    }
}

/// A quota of so many transactions, and 16 KiB for each as far as that is legal.
pub fn quota(transactions: u32) -> Quota {
    Quota { transactions, bytes: transactions.saturating_mul(16 << 10) }.scaled(1, 1)
}

impl fmt::Display for Setup {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Setup { n, f, observers, rule, window, quotas, auditors, t, delay, .. } = self;
        let Tuning { pattern, delta, patience, .. } = self.tuning;
        writeln!(
            out,
            "n={n} f={f} observers={observers} {rule:?} {pattern:?} W={window} quotas={quotas:?}"
        )?;
        let threshold = if self.trusts_delta { " with t+1 signatures" } else { "" };
        let bound = if self.timely { "holds" } else { "is violated" };
        writeln!(
            out,
            "auditors={auditors}+{} t={t}{threshold}; level {}; Δ={delta:?} {bound}; patience {patience:?}",
            self.spare_auditors, self.level
        )?;
        write!(out, "{:?}, delay {delay:?}, syncs up to {:?}", self.transport, self.sync_time)?;
        if let Some(blocks) = self.segment_blocks {
            write!(out, "\nsegments of {blocks} blocks")?;
        }
        for (player, bytes) in &self.retention {
            write!(out, "; p{player} retains {bytes} bytes")?;
        }
        for (player, deviation) in &self.byzantine {
            match deviation {
                Deviation::Wrapped(kind) => write!(out, "\np{player} is byzantine: {kind}")?,
                other => write!(out, "\np{player} is byzantine: {other:?}")?,
            }
        }
        for (auditor, kind) in &self.byzantine_auditors {
            write!(out, "\na{auditor} is byzantine: {kind}")?;
        }
        Ok(())
    }
}
