use std::sync::Arc;

use super::{Detector, EpochMap};
use crate::lab::fixture::{batch, committee, player_key};
use crate::types::{
    BatchDigest, CommitRule, Committee, Epoch, Header, Invalid, Opening, PlayerId, Signed,
};

const SENDER: PlayerId = PlayerId(1);

/// Its window is 8 epochs.
fn four() -> Committee {
    committee(4, 1, CommitRule::TwoRound, 1)
}

fn header(first: u64, digests: Vec<BatchDigest>) -> Arc<Header> {
    let (committee, key) = (four(), player_key(SENDER));
    let base = committee.base;
    Arc::new(Header::sign(&committee, SENDER, &key, Epoch(first), digests, base, base))
}

#[test]
fn a_header_is_recorded_whole_or_not_at_all() {
    let mut epoch_map = EpochMap::new(four(), four().base);
    let empty = |epochs| vec![BatchDigest::default(); epochs];
    assert_eq!(epoch_map.deliver_header(&header(9, empty(8))), Ok(false));
    assert!(epoch_map.deliver_header(&header(0, empty(9))).is_err());
    assert_eq!(epoch_map.frontier(), Epoch(0));
    assert_eq!(epoch_map.deliver_header(&header(8, empty(8))), Ok(true));
    assert_eq!(epoch_map.frontier(), Epoch(16));
}

#[test]
fn only_the_proposer_can_send_a_body_ahead_of_its_header_and_a_bad_copy_spoils_nothing() {
    let mut epoch_map = EpochMap::new(four(), four().base);
    let (good, bad) = (batch(0, &[b"good"]), batch(0, &[b"bad"]));
    assert_eq!(epoch_map.deliver_body(Epoch(0), SENDER, good.body().clone(), false), Ok(false));
    epoch_map.deliver_header(&header(0, vec![good.digest()])).unwrap();
    assert!(epoch_map.deliver_body(Epoch(0), SENDER, bad.body().clone(), false).is_err());
    assert_eq!(epoch_map.batch(Epoch(0), 1), None);
    assert_eq!(epoch_map.deliver_body(Epoch(0), SENDER, good.body().clone(), false), Ok(true));
    assert_eq!(epoch_map.batch(Epoch(0), 1), Some(&good));
}

#[test]
fn an_opening_too_large_for_a_successor_is_no_evidence() {
    let (committee, base) = (four(), four().base);
    let headers = vec![header(0, vec![BatchDigest::default(); 1000])];
    let opening = Opening { voter: SENDER, previous: base, vote: base, headers };
    let opening = Box::new(Signed::new(opening, &committee, &player_key(SENDER)));
    let mut detector = Detector::new(committee);
    assert_eq!(detector.handle_opening(opening), Err(Invalid("an opening is too large")));
    assert!(detector.poll_delivery().is_none());
}
