//! What each of the authority's orders does to a configuration.
//!
//! `CONTRIBUTING.md` lists all that must be touched to add an order. The auditors and replicas need no
//! change: they handle every order alike.
//!
//! An order takes effect in the successor alone. The configuration that it ends is closed by its own f,
//! window, rule and master, so a change of those can lose no commit and make no second successor.

use crate::types::{
    Change, Committee, Configuration, Invalid, Level, Order, OrderKind, Player, PlayerId, Signed,
    Standing, require,
};

impl Signed<Order> {
    /// `committee`'s configuration with this order carried out, or why that cannot be.
    pub fn check(&self, committee: &Committee) -> Result<Configuration, Invalid> {
        let order = (self.verify(committee, &committee.authority))
            .map_err(|_| Invalid("the order is not signed by this ledger's authority"))?;
        order.applied_to(committee)
    }
}

impl Order {
    /// `configuration` with this order carried out, whoever signed it.
    pub fn applied_to(&self, configuration: &Configuration) -> Result<Configuration, Invalid> {
        require(self.number > configuration.last_order, "the order's number has been used")?;
        require(self.number - 1 == configuration.last_order, "an earlier order is missing")?;
        let mut next = configuration.clone();
        let change = match &self.command {
            OrderKind::Admit { name, key, incarnation, quota } => {
                let player = Player::member(name.clone(), *key, *incarnation, *quota);
                next.players.push(Player { standing: Standing::Candidate, ..player });
                Change::Admitted(PlayerId(configuration.players.len() as u16))
            }
            OrderKind::Remove(player) => {
                present(&mut next, *player)?.standing = Standing::Removed;
                Change::Removed(*player)
            }
            OrderKind::SetShares(quotas) => {
                for (player, quota) in quotas {
                    present(&mut next, *player)?.nominal = *quota;
                }
                Change::SharesSet
            }
            OrderKind::ChangeKey(player, key) => {
                present(&mut next, *player)?.key = *key;
                Change::KeyChanged(*player)
            }
            OrderKind::RaiseLevel(level) => {
                require(*level > next.level, "the ledger is at that format level already")?;
                next.level = *level;
                Change::LevelRaised(*level)
            }
            _ if next.level < Level::TWO => {
                return Err(Invalid(
                    "that order takes format level 2: run `fl admin upgrade` first",
                ));
            }
            OrderKind::SetTerms { f, window, rule } => {
                (next.f, next.window, next.preferred_rule) = (*f, *window, *rule);
                Change::TermsSet
            }
            OrderKind::SetMaster(master) => {
                next.master = master.clone();
                Change::MasterSet
            }
            OrderKind::ChangeAuthority(key) => {
                next.authority = *key;
                Change::AuthorityChanged
            }
        };
        next.changes.push(change);
        next.last_order = self.number;
        next.check()?;
        Ok(next)
    }
}

fn present(configuration: &mut Configuration, player: PlayerId) -> Result<&mut Player, Invalid> {
    let listed = configuration.players.get_mut(usize::from(player.0));
    let present = listed.filter(|player| !player.standing.is_gone());
    present.ok_or(Invalid("the order names a player who is not on the ledger"))
}
