//! What is hashed, signed, sent and stored, and the pure functions that judge it.

pub mod crypto;
pub mod ids;
pub mod time;

use borsh::BorshSerialize;

/// A value's canonical encoding.
pub fn encode(value: &impl BorshSerialize) -> Vec<u8> {
    borsh::to_vec(value).expect("encoding to memory fails only past 2^32 elements")
}
