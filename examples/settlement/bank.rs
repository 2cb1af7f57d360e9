//! One bank's books, which depend on nothing but the ledger.

use std::collections::BTreeMap;
use std::path::Path;

use fairledger::client::{Client, Entry, Error, Selection};

const BANKS: [&str; 5] = ["p0", "p1", "p2", "p3", "p4"];
const OPENING_BALANCE: u64 = 1000;

pub type Balances = BTreeMap<&'static str, u64>;

pub struct Bank {
    client: Client,
    balances: Balances,
    /// How much of the ledger the balances reflect.
    applied: u64,
}

impl Bank {
    pub fn open(config: impl AsRef<Path>, name: &str) -> Result<Bank, Error> {
        let balances = BANKS.map(|bank| (bank, OPENING_BALANCE)).into();
        Ok(Bank { client: Client::open(config, name)?, balances, applied: 0 })
    }

    /// Orders a transfer, and says whether it took effect. Only its place in the ledger decides that.
    pub fn pay(&mut self, payee: &str, amount: u64) -> Result<bool, Error> {
        let position = self.client.append(format!("pay {payee} {amount}"))?.position();
        let count = (position + 1).saturating_sub(self.applied);
        self.apply_all(Selection::starting_at(self.applied).limit(count).follow())
    }

    /// The balances after every transfer that any bank had committed before this call.
    pub fn balances(&mut self) -> Result<&Balances, Error> {
        self.apply_all(Selection::starting_at(self.applied).fresh())?;
        Ok(&self.balances)
    }

    /// Says whether the last one took effect.
    fn apply_all(&mut self, selection: Selection) -> Result<bool, Error> {
        let mut settled = false;
        for entry in self.client.read(selection)? {
            settled = self.apply(&entry?).is_some();
            self.applied += 1;
        }
        Ok(settled)
    }

    /// An overdraft changes nothing, and neither does anything that is not a transfer.
    fn apply(&mut self, entry: &Entry) -> Option<()> {
        let order = str::from_utf8(entry.data()).ok()?.strip_prefix("pay ")?;
        let (payee, amount) = order.split_once(' ')?;
        let amount: u64 = amount.parse().ok()?;
        self.balances.get(payee)?;
        // The ledger proves who proposed a transaction, so a bank can spend only its own money.
        let funds = self.balances.get_mut(entry.player())?;
        *funds = funds.checked_sub(amount)?;
        *self.balances.get_mut(payee)? += amount;
        Some(())
    }
}
