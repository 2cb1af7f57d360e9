//! The chain of configurations that a reader has come to trust.

use std::sync::Arc;

use bytes::Bytes;

use crate::types::{
    Batch, Block, Change, Committee, Configuration, Epoch, Invalid, Nonce, PlayerId,
    SignedConfiguration, Standing, Tip, require,
};

/// Every configuration from the first on, with no gap. Each was checked against the one before it,
/// so all are as trustworthy as the first, and none is ever replaced.
///
/// So a reader that starts with later ones too has *pinned* them: whoever gets hold of a key that they
/// retired can show it no other chain.
#[derive(Clone, Debug)]
pub struct Lineage {
    genesis: Committee,
    later: Vec<(Committee, Arc<SignedConfiguration>)>,
}

/// What a reader trusts before it has read anything: the first configuration, or a longer chain.
impl From<&Committee> for Lineage {
    fn from(genesis: &Committee) -> Lineage {
        Lineage::new(genesis.clone())
    }
}

impl From<&Lineage> for Lineage {
    fn from(trusted: &Lineage) -> Lineage {
        trusted.clone()
    }
}

impl Lineage {
    pub fn new(genesis: Committee) -> Lineage {
        Lineage { genesis, later: Vec::new() }
    }

    pub fn latest(&self) -> &Committee {
        self.later.last().map_or(&self.genesis, |(committee, _)| committee)
    }

    pub fn committee(&self, number: u64) -> Result<&Committee, Invalid> {
        let Some(index) = number.checked_sub(1) else { return Ok(&self.genesis) };
        let found = usize::try_from(index).ok().and_then(|index| self.later.get(index));
        found.map(|(committee, _)| committee).ok_or(Invalid("a configuration is not known"))
    }

    pub fn configurations(&self) -> impl Iterator<Item = &SignedConfiguration> {
        self.later.iter().map(|(_, signed)| &**signed)
    }

    /// Every configuration, from the first.
    pub fn committees(&self) -> impl Iterator<Item = &Committee> {
        [&self.genesis].into_iter().chain(self.later.iter().map(|(committee, _)| committee))
    }

    /// The configurations that began with a recovery.
    pub fn recoveries(&self) -> impl Iterator<Item = &Committee> {
        self.committees().filter(|committee| committee.recovery().is_some())
    }

    /// Whether an earlier master had an auditor of this name, and the latest has not.
    pub fn has_retired(&self, name: &str) -> bool {
        !self.latest().master.has(name) && self.committees().any(|it| it.master.has(name))
    }

    /// The change that took the seat of `player`, if it is suspended now.
    pub fn suspension(&self, player: PlayerId) -> Option<&Change> {
        self.latest().player(player).filter(|it| it.standing == Standing::Suspended)?;
        let mut changes = self.later.iter().rev().flat_map(|(committee, _)| &committee.changes);
        changes.find(|change| change.suspends() == Some(player))
    }

    /// Takes the next configuration, or one that is known already.
    pub fn extend(&mut self, signed: &SignedConfiguration) -> Result<(), Invalid> {
        if let Ok(known) = self.committee(signed.configuration.number) {
            let known: &Configuration = known;
            return require(*known == signed.configuration, "two configurations conflict");
        }
        let next = signed.check(self.latest())?;
        self.later.push((next, Arc::new(signed.clone())));
        Ok(())
    }

    /// Checks that a block is committed, and returns every tip from its start to its end.
    pub fn check(&self, block: &Block) -> Result<Vec<Tip>, Invalid> {
        let committee = self.committee(block.configuration)?;
        block.check_before(committee, self.committee(committee.number + 1).ok())
    }

    /// Checks that `body` holds `nonce` and was committed in `epoch`, and returns the tip after it.
    /// Whatever was committed before the nonce was chosen lies below that tip.
    pub fn check_fresh(
        &self,
        block: &Block,
        epoch: Epoch,
        body: Bytes,
        nonce: Nonce,
    ) -> Result<Tip, Invalid> {
        let chain = self.check(block)?;
        let batch = Batch::parse(body)?;
        let is_listed =
            block.bodies().any(|(its, _, digest)| (its, digest) == (epoch, batch.digest()));
        require(is_listed, "a body is not the committed one")?;
        require(batch.nonces().contains(&nonce), "the answer is not fresh: it lacks the nonce")?;
        let tip = chain.into_iter().find(|tip| tip.next > epoch);
        tip.ok_or(Invalid("a block does not hold the epoch"))
    }
}
