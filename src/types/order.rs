//! The authority's orders.

use borsh::{BorshDeserialize, BorshSerialize};

use super::batch::Quota;
use super::committee::Committee;
use super::configuration::{CommitRule, Master};
use super::crypto::{Domain, Hash, PublicKey, SecretKey};
use super::ids::{Incarnation, PlayerId};
use super::level::Level;
use super::signed::{Signable, Signed};

/// What the authority may order. `protocol/orders.rs` carries each out.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum OrderKind {
    Admit {
        name: String,
        key: PublicKey,
        incarnation: Incarnation,
        quota: Quota,
    },
    Remove(PlayerId),
    SetShares(Vec<(PlayerId, Quota)>),
    ChangeKey(PlayerId, PublicKey),
    /// The master takes it only once every node knows that level.
    RaiseLevel(Level),
    // From level 2.
    SetTerms {
        f: u16,
        window: u16,
        rule: CommitRule,
    },
    /// Adds, removes and re-keys auditors, and sets t.
    SetMaster(Master),
    ChangeAuthority(PublicKey),
}

/// Signed for a whole ledger. Its number, one more than the last order's, makes it usable once.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Order {
    pub number: u64,
    pub command: OrderKind,
}

impl Signable for Order {
    const DOMAIN: Domain = Domain::Order;

    /// An order may be carried out in whichever configuration is in force when it arrives.
    fn scope(committee: &Committee) -> Hash {
        Hash::of(Domain::Ledger, &committee.ledger)
    }
}

impl Order {
    pub fn sign(self, committee: &Committee, authority: &SecretKey) -> Signed<Order> {
        Signed::new(self, committee, authority)
    }
}
