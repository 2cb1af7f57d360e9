//! Each offence convicts, and nothing that a follower signs can be made into one.

use std::sync::Arc;

use bytes::Bytes;

use super::{altered, assert_refused, four, signed_by, tip};
use crate::lab::fixture;
use crate::types::{
    BatchDigest, Committee, Epoch, Evidence, Hash, Header, Level, Opening, PlayerId, Step,
};

const NO_OFFENCE: &str = "shows no offence";

fn digest(transaction: u8) -> BatchDigest {
    fixture::batch(0, &[&[transaction]]).digest()
}

fn header(committee: &Committee, sender: u16, first: u64, digests: &[BatchDigest]) -> Arc<Header> {
    let (sender, base) = (PlayerId(sender), committee.base);
    let key = fixture::player_key(sender);
    Header::sign(committee, sender, &key, Epoch(first), digests.to_vec(), base, base).into()
}

#[test]
fn two_batches_convict_only_one_signer_in_one_epoch_of_one_configuration() {
    let committee = four();
    let first = header(&committee, 1, 0, &[digest(1), digest(2)]);
    let check = |other| Evidence::TwoBatches(first.clone(), other).check(&committee);
    check(header(&committee, 1, 1, &[digest(3)])).unwrap();
    check(header(&committee, 1, 1, &[BatchDigest::default()])).unwrap();
    assert_refused(check(header(&committee, 1, 1, &[digest(2), digest(3)])), NO_OFFENCE);
    assert_refused(check(header(&committee, 1, u64::MAX, &[digest(3); 2])), NO_OFFENCE);
    assert_refused(check(header(&committee, 2, 1, &[digest(3)])), NO_OFFENCE);
    let next = altered(&committee, |it| it.number = 1);
    assert_refused(check(header(&next, 1, 1, &[digest(3)])), "does not verify");
    let shifted = Header { first: Epoch(1), ..Header::clone(&first) };
    assert_refused(check(shifted.into()), "not the signed ones");
}

#[test]
fn two_votes_convict_only_one_signer_at_one_epoch() {
    let committee = four();
    let vote = |sender, variants: &[u8]| {
        let header =
            fixture::header(&committee, PlayerId(sender), digest(1), tip(&committee, variants));
        Box::new(header.attestation)
    };
    let check = |other| Evidence::TwoVotes(vote(1, &[1]), other).check(&committee);
    check(vote(1, &[2])).unwrap();
    for innocent in [vote(1, &[1]), vote(1, &[1, 2]), vote(2, &[2])] {
        assert_refused(check(innocent), NO_OFFENCE);
    }
}

#[test]
fn a_batch_is_over_quota_by_count_or_by_bytes_of_the_quota_in_force() {
    let committee = altered(&four(), |it| it.players[1].pace = 8);
    let check = |count, bytes| {
        let digests = [digest(1), BatchDigest { count, bytes, ..digest(1) }];
        Evidence::OverQuota(header(&committee, 1, 0, &digests)).check(&committee)
    };
    assert_refused(check(32, 64 << 10), NO_OFFENCE);
    check(33, 0).unwrap();
    check(1, (64 << 10) + 1).unwrap();
}

#[test]
fn a_malformed_body_convicts_only_whoever_signed_its_hash() {
    let committee = four();
    let check = |digest, body: &Bytes| {
        let header = header(&committee, 1, 0, &[digest]);
        Evidence::Malformed { header, epoch: Epoch(0), body: body.clone() }.check(&committee)
    };
    let (junk, batch) = (Bytes::from("junk"), fixture::batch(0, &[b"pay"]));
    check(BatchDigest { body: Hash::of_bytes(&junk), ..batch.digest() }, &junk).unwrap();
    check(BatchDigest { bytes: 1, ..batch.digest() }, batch.body()).unwrap();
    assert_refused(check(batch.digest(), batch.body()), NO_OFFENCE);
    assert_refused(check(batch.digest(), &junk), NO_OFFENCE);
    assert_refused(check(BatchDigest::default(), &Bytes::new()), NO_OFFENCE);
}

#[test]
fn an_opening_convicts_its_signer_unless_n_signed_batches_lead_to_the_vote() {
    let committee = four();
    let true_opening = Opening {
        voter: PlayerId(1),
        previous: committee.base,
        vote: committee.base.extend(committee.hash(), &Step::of(&[digest(1); 4])),
        headers: (0..4).map(|sender| header(&committee, sender, 0, &[digest(1)])).collect(),
    };
    let check = |signer, opening| {
        Evidence::FalseVote(signed_by(&committee, signer, opening).into()).check(&committee)
    };
    assert_refused(check(1, true_opening.clone()), NO_OFFENCE);
    let lies: [fn(&mut Opening); 5] = [
        |it| it.vote.length.0 += 1,
        |it| it.previous.hash.0[0] ^= 1,
        |it| it.headers.truncate(3),
        |it| it.headers.swap(0, 1),
        |it| Arc::make_mut(&mut it.headers[0]).attestation.signature.0[0] ^= 1,
    ];
    for lie in lies {
        let mut opening = true_opening.clone();
        lie(&mut opening);
        check(1, opening.clone()).unwrap();
        assert_refused(check(2, opening), "does not verify");
    }
}

#[test]
fn a_batch_with_a_mark_is_malformed_below_level_2() {
    let batch = fixture::marked_batch(1, 0);
    let check = |level| {
        let committee = altered(&four(), |it| it.level = level);
        let header = header(&committee, 1, 0, &[batch.digest()]);
        Evidence::Malformed { header, epoch: Epoch(0), body: batch.body().clone() }
            .check(&committee)
    };
    check(Level::ONE).unwrap();
    assert_refused(check(Level::TWO), NO_OFFENCE);
}
