//! One account for each player: the time that it may still hold the ledger up, and how long it waits
//! for its seat or its share after it has lost them.

use std::collections::BTreeMap;
use std::time::Duration;

use super::tuning::Tuning;
use crate::types::{Change, Configuration, LostState, PlayerId, Time, encode};

/// The accounts of f members together refill at one part in this many of the time.
const REFILL_DIVISOR: u32 = 20;
/// In Δ: the longest wait for a seat, and the time after a wait in which a repeat doubles the next.
const MAX_WAIT: u32 = 64;
const FORGOTTEN_AFTER: u32 = 256;
/// The accounts are saved when they have moved by one part in this many of Δ.
const SAVED_PARTS: u32 = 8;

/// A message that a member owes, with every prerequisite in its hands.
#[derive(Clone, Copy, Debug)]
pub struct Debt {
    pub player: PlayerId,
    pub due: Time,
    /// If it is a body, which a smaller share would shrink: when it is due even on a link of the
    /// least rate.
    pub body_due: Option<Time>,
}

impl Debt {
    pub fn new(player: PlayerId, due: Time) -> Debt {
        Debt { player, due, body_due: None }
    }
}

#[derive(Clone, Copy, Default)]
struct Account {
    drawn: Duration,
    /// The changes that it caused and that are not forgotten, and the time since the last.
    repeats: u32,
    calm: Duration,
}

/// One auditor's accounts. They outlive configurations, and are saved so as to outlive its process.
///
/// An account holds Δ, or nothing if patience is off. Only time, or the loss of some share, refills it.
pub struct Accounts {
    tuning: Tuning,
    accounts: BTreeMap<PlayerId, Account>,
    settled_at: Time,
    unsaved: Duration,
}

/// For each player: what is drawn, the repeats, and the time since the last. Times are in µs.
type Saved = BTreeMap<PlayerId, (u64, u32, u64)>;

impl Accounts {
    pub fn new(tuning: Tuning, saved: Option<&[u8]>) -> Result<Accounts, LostState> {
        let saved = saved.map(borsh::from_slice::<Saved>).transpose();
        let saved = saved.map_err(|_| LostState("the players' accounts are malformed"))?;
        let accounts = saved.into_iter().flatten().map(|(player, (drawn, repeats, calm))| {
            let [drawn, calm] = [drawn, calm].map(Duration::from_micros);
            (player, Account { drawn: drawn.min(tuning.delta), repeats, calm })
        });
        let accounts = accounts.collect();
        Ok(Accounts { tuning, accounts, settled_at: Time::ZERO, unsaved: Duration::ZERO })
    }

    /// Draws the time since the last call from each member that was overdue in it, once however many
    /// `debts` it has, and refills the other accounts. Returns the overdue debts of empty accounts.
    pub fn settle(&mut self, now: Time, f: u16, debts: &[Debt]) -> Vec<Debt> {
        let passed = now.since(std::mem::replace(&mut self.settled_at, now));
        let overdue = || debts.iter().filter(|debt| debt.due < now);
        overdue().for_each(|debt| _ = self.accounts.entry(debt.player).or_default());
        let capacity = self.tuning.patience.map_or(Duration::ZERO, |_| self.tuning.delta);
        for (player, account) in &mut self.accounts {
            let due = overdue().filter(|debt| debt.player == *player).map(|debt| debt.due).min();
            let drawn = match due {
                Some(due) => (account.drawn + passed.min(now.since(due))).min(capacity),
                None => account.drawn.saturating_sub(passed / REFILL_DIVISOR / f.max(1).into()),
            };
            self.unsaved += std::mem::replace(&mut account.drawn, drawn).abs_diff(drawn);
            account.calm += passed;
            let memory = account.wait(&self.tuning) + FORGOTTEN_AFTER * self.tuning.delta;
            if account.repeats > 0 && account.calm >= memory {
                (account.repeats, self.unsaved) = (0, self.tuning.delta);
            }
        }
        let is_empty = |debt: &&Debt| self.accounts[&debt.player].drawn >= capacity;
        let unpaid = overdue().filter(is_empty).copied().collect();
        self.accounts.retain(|_, account| account.repeats > 0 || !account.drawn.is_zero());
        unpaid
    }

    /// Counts the changes in `next` that a player could cause again and again, since each pauses
    /// everyone. A smaller share also pays off the account: the bodies of the larger one are still on
    /// the member's links, and hold up its next.
    pub fn note(&mut self, previous: &Configuration, next: &Configuration) {
        for change in &next.changes {
            match *change {
                Change::Paced { player, pace }
                    if previous.player(player).is_some_and(|it| pace < it.pace) =>
                {
                    self.repeat(player).drawn = Duration::ZERO;
                }
                Change::Rejoined(player) | Change::Convicted(player, _) => _ = self.repeat(player),
                _ => _ = change.suspends().map(|player| self.repeat(player)),
            }
        }
    }

    fn repeat(&mut self, player: PlayerId) -> &mut Account {
        self.unsaved = self.tuning.delta;
        let account = self.accounts.entry(player).or_default();
        (account.repeats, account.calm) = (account.repeats.saturating_add(1), Duration::ZERO);
        account
    }

    /// For how long the player must be prompt before it is seated.
    pub fn wait(&self, player: PlayerId) -> Duration {
        self.accounts.get(&player).copied().unwrap_or_default().wait(&self.tuning)
    }

    /// What is left of the wait that the player's last change began.
    pub fn remaining_wait(&self, player: PlayerId) -> Duration {
        let account = self.accounts.get(&player).filter(|account| account.repeats > 0);
        account.map_or(Duration::ZERO, |it| it.wait(&self.tuning).saturating_sub(it.calm))
    }

    /// The accounts to save, if they have moved enough since the last call that returned them.
    pub fn take_unsaved(&mut self) -> Option<Vec<u8>> {
        (self.unsaved >= self.tuning.delta / SAVED_PARTS).then(|| {
            self.unsaved = Duration::ZERO;
            let micros = |span: Duration| span.as_micros() as u64;
            let saved = (self.accounts.iter())
                .map(|(player, it)| (*player, (micros(it.drawn), it.repeats, micros(it.calm))));
            encode(&saved.collect::<Saved>())
        })
    }
}

impl Account {
    fn wait(&self, tuning: &Tuning) -> Duration {
        let doubled = 2u32.saturating_pow(self.repeats.saturating_sub(1));
        tuning.prompt_time().saturating_mul(doubled).min(MAX_WAIT * tuning.delta)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const P0: PlayerId = PlayerId(0);

    fn at(millis: u64) -> Time {
        Time::ZERO + Duration::from_millis(millis)
    }

    fn is_empty(accounts: &mut Accounts, now: u64, dues: &[u64]) -> bool {
        let debts: Vec<_> = dues.iter().map(|due| Debt::new(P0, at(*due))).collect();
        !accounts.settle(at(now), 2, &debts).is_empty()
    }

    #[test]
    fn an_account_holds_delta_is_drawn_once_for_many_debts_and_refills_slowly_across_a_restart() {
        let mut accounts = Accounts::new(Tuning::default(), None).unwrap();
        assert!(!is_empty(&mut accounts, 2_999, &[1_000, 1_000, 1_500]));
        assert!(is_empty(&mut accounts, 3_000, &[1_000]));

        let saved = accounts.take_unsaved();
        let mut accounts = Accounts::new(Tuning::default(), saved.as_deref()).unwrap();
        assert!(!is_empty(&mut accounts, 4_000, &[]));
        assert!(!is_empty(&mut accounts, 4_099, &[4_000]));
        assert!(is_empty(&mut accounts, 4_100, &[4_000]));
    }

    #[test]
    fn a_long_calm_banks_nothing() {
        let mut accounts = Accounts::new(Tuning::default(), None).unwrap();
        assert!(!is_empty(&mut accounts, 10, &[0]));
        assert!(!is_empty(&mut accounts, 1_000_000, &[]));
        assert!(is_empty(&mut accounts, 1_002_000, &[1_000_000]));
    }

    #[test]
    fn the_wait_doubles_from_patience_to_64_delta_and_is_forgotten() {
        let mut accounts = Accounts::new(Tuning::default(), None).unwrap();
        let waits = [0; 12].map(|_| {
            accounts.repeat(P0);
            accounts.remaining_wait(P0).as_millis()
        });
        assert_eq!((&waits[..3], &waits[9..]), (&[250, 500, 1_000][..], &[128_000; 3][..]));
        accounts.settle(at(639_999), 1, &[]);
        assert_eq!(accounts.wait(P0), Duration::from_secs(128));
        accounts.settle(at(640_000), 1, &[]);
        assert_eq!(accounts.wait(P0), Duration::from_millis(250));
    }
}
