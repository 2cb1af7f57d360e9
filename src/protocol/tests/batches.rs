use bytes::Bytes;
use proptest::prelude::*;

use super::assert_refused;
use crate::lab::fixture;
use crate::types::{
    Batch, BatchDigest, MAX_MARKS, MAX_NONCES, MAX_TRANSACTION_BYTES, Nonce, Packed, Quota, Run,
    RunningDigest, encode,
};

fn body(runs: &[Run], nonces: usize, transactions: &[&[u8]]) -> Bytes {
    let mut body = encode(&(runs, vec![Nonce([0; 16]); nonces]));
    transactions.iter().for_each(|transaction| Packed::push(&mut body, transaction));
    body.into()
}

fn run(count: u32) -> Run {
    Run { count, ..fixture::batch(0, &[b""]).runs()[0] }
}

#[test]
fn ids_must_match_transactions_and_the_empty_batch_has_one_form() {
    assert_eq!(Batch::parse(Bytes::new()).unwrap().digest(), BatchDigest::default());
    assert_refused(Batch::parse(body(&[], 0, &[])), "an empty batch has a body");
    assert_refused(Batch::parse(body(&[run(2)], 0, &[b"x"])), "ids and transactions differ");
    assert_refused(Batch::parse(body(&[run(1), run(0)], 0, &[b"x"])), "empty run");
    assert_refused(Batch::parse(body(&[], MAX_NONCES + 1, &[])), "too many nonces");
    let whole = body(&[run(1)], 1, &[b"xyz"]);
    assert!((1..whole.len()).all(|cut| Batch::parse(whole.slice(..cut)).is_err()));
}

#[test]
fn any_quota_admits_the_largest_transaction_and_nothing_admits_a_larger_one() {
    let largest = vec![0; MAX_TRANSACTION_BYTES + 1];
    assert_refused(Batch::parse(body(&[run(1)], 0, &[&largest])), "over 64 KiB");
    let batch = Batch::parse(body(&[run(1)], MAX_NONCES, &[&largest[1..]])).unwrap();
    let least = Quota::MAX.scaled(0, 16);
    assert!(least.admits(&batch.digest()));
    assert_eq!(batch.body().len(), least.max_body_bytes());
}

#[test]
fn marks_take_their_room_from_the_nonces() {
    for marks in 1..=MAX_MARKS {
        let nonces = fixture::marked_batch(marks, 0).ids().room_for_nonces();
        let full = fixture::marked_batch(marks, nonces);
        assert_eq!(Batch::parse(full.body().clone()).unwrap(), full);
        assert!(nonces > 0 && full.body().len() <= full.digest().max_body_bytes());
        assert!((1..full.body().len()).all(|cut| Batch::parse(full.body().slice(..cut)).is_err()));
        let over = fixture::marked_batch(marks, nonces + 1);
        assert_refused(Batch::parse(over.body().clone()), "too many nonces");
    }
    assert_refused(Batch::parse(fixture::marked_batch(MAX_MARKS + 1, 0).body().clone()), "marks");
    let no_marks = [&[0xff; 4], &[0; 4], &body(&[], 1, &[])[..]].concat();
    assert_refused(Batch::parse(no_marks.into()), "marks");
}

#[test]
fn marks_and_running_digests_keep_their_bytes() {
    let mut digest = RunningDigest::default();
    [&b"alice pays bob 5"[..], b""].into_iter().for_each(|it| digest.push(it));
    assert_eq!(hex::encode(encode(&digest)), "facc835ca00ad82a51e3d8ba85009a9f");
    assert_eq!(
        hex::encode(fixture::marked_batch(1, 0).body()),
        "ffffffff0100000005000000000000c06c79f1541687ff2a070707070100000000000000\
         0000000000000000000000000000000000000000000000000000000000000000"
    );
}

proptest! {
    #[test]
    fn a_built_batch_parses_to_itself_and_take_cuts_at_the_first_limit(
        transactions in prop::collection::vec(prop::collection::vec(any::<u8>(), 0..9), 0..9),
        (max_count, max_bytes) in (0u32..10, 0u32..40),
    ) {
        let slices: Vec<&[u8]> = transactions.iter().map(Vec::as_slice).collect();
        let batch = fixture::batch(3, &slices);
        prop_assert_eq!(&Batch::parse(batch.body().clone()).unwrap(), &batch);
        let fits = |count: &usize| {
            *count <= max_count as usize && slices[..*count].concat().len() <= max_bytes as usize
        };
        let cut = (0..=slices.len()).rfind(fits).unwrap();
        let mut rest = batch.transactions().clone();
        let taken = rest.take(max_count, max_bytes);
        prop_assert_eq!(taken.iter().collect::<Vec<_>>(), &slices[..cut]);
        prop_assert_eq!(rest.iter().collect::<Vec<_>>(), &slices[cut..]);
        prop_assert_eq!((taken.count() as usize, rest.count() as usize), (cut, slices.len() - cut));
    }
}
