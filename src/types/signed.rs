//! A value with a signature that binds it to its type and to one configuration or ledger.

use borsh::{BorshDeserialize, BorshSerialize};

use super::committee::Committee;
use super::crypto::{Domain, Hash, PublicKey, Scheme, SecretKey, Signature};
use super::invalid::{Invalid, require};

pub trait Signable: BorshSerialize {
    const DOMAIN: Domain;

    /// What a signature holds for: one configuration, unless a type says otherwise.
    fn scope(committee: &Committee) -> Hash {
        *committee.hash()
    }
}

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Signed<T> {
    pub value: T,
    pub signature: Signature,
}

impl<T: Signable> Signed<T> {
    pub fn new(value: T, committee: &Committee, key: &SecretKey) -> Signed<T> {
        Signed::within(value, T::scope(committee), committee.scheme(), key)
    }

    /// For a signer that knows a configuration only by its hash, which is then the `scope`.
    pub fn within(value: T, scope: Hash, scheme: Scheme, key: &SecretKey) -> Signed<T> {
        let signature = (scheme.sign)(key, &subject(&value, scope));
        Signed { value, signature }
    }

    pub fn verify(&self, committee: &Committee, key: &PublicKey) -> Result<&T, Invalid> {
        let (verifies, subject) =
            (committee.scheme().verifies, subject(&self.value, T::scope(committee)));
        require(verifies(key, &subject, &self.signature), "a signature does not verify")?;
        Ok(&self.value)
    }
}

fn subject<T: Signable>(value: &T, scope: Hash) -> Hash {
    Hash::of(T::DOMAIN, &(scope, value))
}
