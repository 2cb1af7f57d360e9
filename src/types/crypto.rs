//! Hashes, keys and signatures. Only hashes are ever signed.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};
use curve25519_dalek::MontgomeryPoint;
use curve25519_dalek::edwards::CompressedEdwardsY;
use ring::rand::{SecureRandom, SystemRandom};
use ring::signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey};

/// A BLAKE3 hash.
#[derive(
    Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, BorshSerialize, BorshDeserialize,
)]
pub struct Hash(pub [u8; 32]);

/// What a hash is of. It is the first byte hashed, so that no value can pose as another kind.
#[derive(Clone, Copy, Debug)]
#[repr(u8)]
pub enum Domain {
    Configuration = 1,
    Epoch = 2,
    Proposals = 3,
    Header = 4,
    Opening = 5,
    Status = 6,
    Reconfig = 7,
    NewConfiguration = 8,
    Record = 9,
    Order = 10,
    Rejoin = 11,
    SlowReport = 12,
    Genesis = 13,
    Attempt = 14,
    Broadcast = 15,
    Prepare = 16,
    Digests = 17,
    Ledger = 18,
    Endorsement = 19,
    Leave = 20,
}

impl Hash {
    /// The hash of a batch's body.
    pub fn of_bytes(bytes: &[u8]) -> Hash {
        Hash(blake3::hash(bytes).into())
    }

    /// The hash of a value's canonical encoding.
    pub fn of(domain: Domain, value: &impl BorshSerialize) -> Hash {
        Hash::of_bytes(&super::encoding::encode(&(domain as u8, value)))
    }
}

impl fmt::Debug for Hash {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&hex::encode(&self.0[..6]))
    }
}

/// An Ed25519 signature.
#[derive(Clone, Copy, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Signature(pub [u8; 64]);

impl fmt::Debug for Signature {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&hex::encode(&self.0[..6]))
    }
}

/// The X25519 key that names one end of a link.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, BorshSerialize, BorshDeserialize)]
pub struct LinkKey(pub [u8; 32]);

impl fmt::Debug for LinkKey {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&hex::encode(&self.0[..6]))
    }
}

/// The public half of an identity, written as 128 hexadecimal digits.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, BorshSerialize, BorshDeserialize,
)]
pub struct PublicKey {
    pub signing: [u8; 32],
    pub link: LinkKey,
}

impl PublicKey {
    #[must_use]
    pub fn verifies(&self, hash: &Hash, signature: &Signature) -> bool {
        UnparsedPublicKey::new(&ED25519, &self.signing).verify(&hash.0, &signature.0).is_ok()
    }

    /// Refuses a key that no seed can yield, and says why.
    ///
    /// Anyone can sign or connect as a point of small order. A point with a second encoding, or
    /// with a part of small order, lets one secret stand behind two keys that do not overlap.
    /// This is for keys that enter from a file or a command: stored and signed values are not
    /// judged by it.
    pub fn check(&self) -> Result<(), &'static str> {
        let signing = CompressedEdwardsY(self.signing).decompress();
        let signing = signing.ok_or("its signing half is not a point on the curve")?;
        if signing.is_small_order() {
            return Err("its signing half is of small order, so anyone could sign with it");
        }
        if signing.compress().0 != self.signing || !signing.is_torsion_free() {
            return Err("its signing half is not a canonical point of prime order");
        }
        let link = MontgomeryPoint(self.link.0).to_edwards(0);
        let link = link.ok_or("its link half is not a point on the curve")?;
        if link.is_small_order() {
            return Err("its link half is of small order, so anyone could connect with it");
        }
        if link.to_montgomery().0 != self.link.0 || !link.is_torsion_free() {
            return Err("its link half is not a canonical point of prime order");
        }
        Ok(())
    }

    /// Whether either half is the same in both keys, which would let one holder pose as the other.
    pub fn overlaps(&self, other: &PublicKey) -> bool {
        self.signing == other.signing || self.link == other.link
    }
}

impl fmt::Display for PublicKey {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}{}", hex::encode(self.signing), hex::encode(self.link.0))
    }
}

#[derive(Debug, thiserror::Error)]
#[error("a public key is 128 hexadecimal digits")]
pub struct BadPublicKey;

impl FromStr for PublicKey {
    type Err = BadPublicKey;
    fn from_str(text: &str) -> Result<PublicKey, BadPublicKey> {
        let bytes = hex::decode(text).map_err(|_| BadPublicKey)?;
        borsh::from_slice(&bytes).map_err(|_| BadPublicKey)
    }
}

/// The private half of an identity. One seed yields both the signing key and the link key.
#[derive(Clone)]
pub struct SecretKey {
    signing: Arc<Ed25519KeyPair>,
    link: [u8; 32],
    public: PublicKey,
}

impl SecretKey {
    pub fn from_seed(seed: &[u8; 32]) -> SecretKey {
        let signing_seed = blake3::derive_key("FairLedger 1 signing key", seed);
        let signing = Ed25519KeyPair::from_seed_unchecked(&signing_seed)
            .expect("every 32 bytes are an Ed25519 seed");
        let link = blake3::derive_key("FairLedger 1 link key", seed);
        let mut public = PublicKey {
            signing: [0; 32],
            link: LinkKey(MontgomeryPoint::mul_base_clamped(link).to_bytes()),
        };
        public.signing.copy_from_slice(signing.public_key().as_ref());
        SecretKey { signing: Arc::new(signing), link, public }
    }

    pub fn public(&self) -> PublicKey {
        self.public
    }

    pub fn link_secret(&self) -> &[u8; 32] {
        &self.link
    }

    pub fn sign(&self, hash: &Hash) -> Signature {
        let mut signature = Signature([0; 64]);
        signature.0.copy_from_slice(self.signing.sign(&hash.0).as_ref());
        signature
    }
}

impl fmt::Debug for SecretKey {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "SecretKey of {:?}", self.public.link)
    }
}

/// How the signatures of one ledger are made and checked.
///
/// A scheme is a value that a [`Committee`](super::committee::Committee) carries and hands on to
/// its successors. No file, flag or message can name one, so every ledger that a process loads is
/// under Ed25519.
#[derive(Clone, Copy, Debug)]
pub struct Scheme {
    pub sign: fn(&SecretKey, &Hash) -> Signature,
    pub verifies: fn(&PublicKey, &Hash, &Signature) -> bool,
}

impl Scheme {
    pub const ED25519: Scheme = Scheme { sign: SecretKey::sign, verifies: PublicKey::verifies };
}

/// Bytes from the operating system's generator. State machines get theirs as a seed instead.
pub fn random<const N: usize>() -> std::io::Result<[u8; N]> {
    let mut bytes = [0; N];
    SystemRandom::new()
        .fill(&mut bytes)
        .map_err(|_| std::io::Error::other("the system's random generator failed"))?;
    Ok(bytes)
}

#[cfg(test)]
mod tests {
    use curve25519_dalek::constants::EIGHT_TORSION;

    use super::*;

    fn sound() -> PublicKey {
        SecretKey::from_seed(&[7; 32]).public()
    }

    fn refusal(signing: [u8; 32], link: [u8; 32]) -> &'static str {
        PublicKey { signing, link: LinkKey(link) }.check().unwrap_err()
    }

    #[test]
    fn keys_from_seeds_pass_the_check() {
        for seed in 0..50 {
            assert_eq!(SecretKey::from_seed(&[seed; 32]).public().check(), Ok(()));
        }
    }

    #[test]
    fn every_point_of_small_order_is_refused_in_either_half() {
        let PublicKey { signing, link } = sound();
        for point in EIGHT_TORSION {
            assert!(refusal(point.compress().0, link.0).contains("signing half is of small"));
            assert!(refusal(signing, point.to_montgomery().0).contains("link half is of small"));
        }
    }

    #[test]
    fn a_second_spelling_of_a_sound_key_is_refused() {
        let PublicKey { signing, link } = sound();
        let mixed = CompressedEdwardsY(signing).decompress().unwrap() + EIGHT_TORSION[1];
        assert!(refusal(mixed.compress().0, link.0).contains("signing half is not a canonical"));
        assert!(refusal(signing, mixed.to_montgomery().0).contains("link half is not a canonical"));
        let mut high_bit = link.0;
        high_bit[31] |= 0x80;
        assert!(refusal(signing, high_bit).contains("link half is not a canonical"));
    }

    #[test]
    fn a_point_off_the_curve_is_refused() {
        let PublicKey { signing, link } = sound();
        let mut two = [0; 32];
        two[0] = 2;
        assert_eq!(refusal(two, link.0), "its signing half is not a point on the curve");
        assert_eq!(refusal(signing, two), "its link half is not a point on the curve");
    }
}
