//! What the founders agree on, with its defaults and the reasons why some terms cannot work.

use super::error::{Error, mistake};
use crate::types::{CommitRule, Level, MAX_AUDITORS, MAX_MEMBERS, MAX_WINDOW, Quota};

pub const DEFAULT_QUOTA: Quota = Quota { transactions: 1024, bytes: 1 << 20 };
pub const DEFAULT_WINDOW: u16 = 32;

/// The founders' choices for the first configuration, as flags give them. Nothing is known to be
/// consistent until `check` has passed.
#[derive(Clone, Debug)]
pub struct Terms {
    /// By default the largest that leaves the paper's 2f+3 players, but 1 from three players on.
    pub f: Option<u16>,
    pub window: u16,
    pub commit: CommitRule,
    /// One for each player, or none for equal shares.
    pub shares: Vec<u32>,
    /// The quota of the largest share.
    pub quota: Quota,
    /// By default the largest that the auditors can tolerate.
    pub t: Option<u16>,
    /// The paper's threshold of t+1 auditors, which is safe only while Δ holds.
    pub trust_delta: bool,
    pub level: Level,
}

impl Default for Terms {
    fn default() -> Terms {
        Terms {
            f: None,
            window: DEFAULT_WINDOW,
            commit: CommitRule::TwoRound,
            shares: Vec::new(),
            quota: DEFAULT_QUOTA,
            t: None,
            trust_delta: false,
            level: Level::LATEST,
        }
    }
}

impl Terms {
    pub(super) fn f(&self, players: usize) -> u16 {
        let default = if players < 3 { 0 } else { ((players - 3) / 2).max(1) };
        self.f.unwrap_or(default as u16)
    }

    pub(super) fn t(&self, auditors: usize) -> u16 {
        self.t.unwrap_or(self.largest_t(auditors) as u16)
    }

    pub(super) fn quotas(&self, players: usize) -> Result<Vec<Quota>, Error> {
        match self.shares.len() {
            0 => quotas(&vec![1; players], self.quota),
            given if given == players => quotas(&self.shares, self.quota),
            given => mistake(format_args!(
                "there are {given} shares for {players} players: give one for each player"
            )),
        }
    }

    pub(super) fn check(&self, n: usize, m: usize) -> Result<(), Error> {
        if !(1..=MAX_MEMBERS).contains(&n) {
            return mistake(format_args!("a committee has 1 to {MAX_MEMBERS} players, not {n}"));
        }
        let f = usize::from(self.f(n));
        if n <= 2 * f {
            return mistake(format_args!(
                "f = {f} is impossible with {n} players: it takes 2f+1 = {}. Add players, or \
                 set f to at most {}",
                2 * f + 1,
                (n - 1) / 2
            ));
        }
        if !(1..=MAX_WINDOW).contains(&self.window) {
            let window = self.window;
            return mistake(format_args!("the window is 1 to {MAX_WINDOW} epochs, not {window}"));
        }
        self.check_auditors(m)?;
        self.quotas(n).map(drop)
    }

    fn largest_t(&self, auditors: usize) -> usize {
        largest_t(auditors, self.trust_delta)
    }

    fn check_auditors(&self, m: usize) -> Result<(), Error> {
        let (t, largest) = (usize::from(self.t(m)), self.largest_t(m));
        if !(1..=MAX_AUDITORS).contains(&m) {
            mistake(format_args!("the master has 1 to {MAX_AUDITORS} auditors, not {m}"))
        } else if m <= 2 * t {
            mistake(format_args!(
                "t = {t} cannot be safe with {m} auditors: the correct ones must be a majority. \
                 Add auditors, or set t to at most {largest}"
            ))
        } else if t > largest {
            mistake(format_args!(
                "t = {t} cannot be met by {m} auditors: with t of them silent, a quorum takes \
                 3t+1 = {}. Add auditors, set t to at most {largest}, or choose the paper's t+1 \
                 signatures with --trust-delta, which are safe only while delta holds",
                3 * t + 1
            ))
        } else {
            Ok(())
        }
    }
}

/// The most byzantine auditors that so many can tolerate.
pub fn largest_t(auditors: usize, trust_delta: bool) -> usize {
    auditors.saturating_sub(1) / if trust_delta { 2 } else { 3 }
}

/// Quotas in exact proportion to `shares` by count, with about `largest` for the largest share.
pub fn quotas(shares: &[u32], largest: Quota) -> Result<Vec<Quota>, Error> {
    if !largest.is_legal() {
        return mistake(format_args!(
            "a quota is 1 to 32768 transactions and 64KiB to 4MiB, not {} and {} bytes",
            largest.transactions, largest.bytes
        ));
    }
    if shares.contains(&0) {
        return mistake("a share is at least 1: a participant without one is an observer");
    }
    let divisor = shares.iter().copied().reduce(greatest_common_divisor).unwrap_or(1);
    let top = shares.iter().max().map_or(1, |top| top / divisor);
    let unit = largest.transactions / top;
    if unit == 0 {
        return mistake(format_args!(
            "shares in steps of 1/{top} do not fit a quota of {} transactions: round the shares, \
             or raise --quota",
            largest.transactions
        ));
    }
    let quota = |share| Quota { transactions: share * unit, ..largest.scaled(share, top) };
    Ok(shares.iter().map(|share| quota(share / divisor)).collect())
}

fn greatest_common_divisor(a: u32, b: u32) -> u32 {
    if b == 0 { a } else { greatest_common_divisor(b, a % b) }
}
