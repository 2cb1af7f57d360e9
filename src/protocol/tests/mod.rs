mod batches;
mod blocks;
mod certificates;
mod closings;
mod configurations;
mod disasters;
mod evidence;
mod findings;
mod golden;
mod levels;
mod orders;
mod successors;

use std::fmt::Debug;

use borsh::{BorshDeserialize, BorshSerialize};

use crate::lab::fixture;
use crate::types::{
    CommitRule, Committee, Configuration, Hash, Invalid, PlayerId, Signable, Signed, Step, Tip,
    encode,
};

/// Four players with f = 1, and four auditors with t = 1.
fn four() -> Committee {
    fixture::committee(4, 1, CommitRule::TwoRound, 4)
}

fn altered(committee: &Committee, alter: impl FnOnce(&mut Configuration)) -> Committee {
    let mut configuration = Configuration::clone(committee);
    alter(&mut configuration);
    committee.followed_by(configuration).unwrap()
}

fn step(variant: u8) -> Step {
    Step { transactions: 1, digests: Hash([variant; 32]) }
}

/// The tip after one step of each variant.
fn tip(committee: &Committee, variants: &[u8]) -> Tip {
    variants.iter().fold(committee.base, |tip, it| tip.extend(committee.hash(), &step(*it)))
}

fn signed_by<T: Signable>(committee: &Committee, player: u16, value: T) -> Signed<T> {
    Signed::new(value, committee, &fixture::player_key(PlayerId(player)))
}

#[track_caller]
fn assert_refused<T: Debug>(result: Result<T, Invalid>, reason: &str) {
    let Invalid(given) = result.unwrap_err();
    assert!(given.contains(reason), "refused because {given}");
}

/// Checks that `value` passes, and that it does not with a bit flipped in any one byte.
#[track_caller]
fn assert_every_byte_counts<T: BorshSerialize + BorshDeserialize>(
    value: &T,
    passes: impl Fn(&T) -> bool,
) {
    assert!(passes(value));
    let mut bytes = encode(value);
    for index in 0..bytes.len() {
        bytes[index] ^= 1 << (index % 8);
        assert!(
            !borsh::from_slice(&bytes).is_ok_and(|it| passes(&it)),
            "byte {index} is unchecked"
        );
        bytes[index] ^= 1 << (index % 8);
    }
}
