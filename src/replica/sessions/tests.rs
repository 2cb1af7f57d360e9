use std::sync::Arc;

use super::*;
use crate::types::{Layout, LinkKey, MAX_TRANSACTION_BYTES, Position, encode};

const CLIENT: Peer = Peer::Client { key: LinkKey([1; 32]), connection: 1 };
const NOW: Epoch = Epoch(0);

fn id(random: u64) -> SessionId {
    SessionId { opened: NOW, random }
}

fn caller(session: SessionId, confirmed: u64) -> Caller {
    Caller { session, client: CLIENT, confirmed }
}

fn quota(transactions: u32) -> Quota {
    Quota { transactions, ..Quota::MAX }
}

fn packed(transactions: impl IntoIterator<Item = Vec<u8>>) -> Packed {
    let mut buffer = Vec::new();
    transactions.into_iter().for_each(|transaction| Packed::push(&mut buffer, &transaction));
    Packed::parse(buffer.into()).unwrap()
}

/// Appends transactions that hold their own numbers.
fn append(sessions: &mut Sessions, id: SessionId, numbers: std::ops::Range<u8>) -> Option<Reply> {
    let first = numbers.start.into();
    sessions.append(caller(id, 0), first, packed(numbers.map(|it| vec![it])), NOW)
}

fn append_largest(sessions: &mut Sessions, id: SessionId, number: u64) -> Option<Reply> {
    sessions.append(caller(id, 0), number, packed([vec![0; MAX_TRANSACTION_BYTES]]), NOW)
}

fn propose(sessions: &mut Sessions, quota: Quota) -> Batch {
    let (runs, pieces) = sessions.take(quota, Epoch(u64::MAX));
    Batch::build(runs, Vec::new(), &pieces)
}

fn commit(sessions: &mut Sessions, batch: &Batch) {
    let layout = Arc::new(Layout { epoch: NOW, start: Position(0), slots: Vec::new() });
    for run in batch.runs() {
        sessions.note_committed(Receipt { run: *run, layout: layout.clone(), slot: 0, index: 0 });
    }
}

fn numbers(batch: &Batch) -> Vec<u8> {
    batch.transactions().iter().map(|transaction| transaction[0]).collect()
}

#[test]
fn a_retry_adds_only_what_is_new_and_a_gap_adds_nothing() {
    let mut sessions = Sessions::default();
    for numbers in [0..3, 1..5, 0..2, 6..9] {
        assert_eq!(append(&mut sessions, id(1), numbers), None);
    }
    assert_eq!(numbers(&propose(&mut sessions, quota(99))), [0, 1, 2, 3, 4]);
}

#[test]
fn dropped_batches_go_back_ahead_of_newer_transactions_and_are_recut() {
    let mut sessions = Sessions::default();
    append(&mut sessions, id(1), 0..8);
    let batches = [(); 3].map(|()| propose(&mut sessions, quota(2)));
    commit(&mut sessions, &batches[0]);
    assert_eq!(batches.iter().rev().map(|batch| sessions.requeue(batch)).sum::<u64>(), 4);
    assert_eq!(numbers(&propose(&mut sessions, quota(5))), [2, 3, 4, 5, 6]);
}

#[test]
fn a_checkpoint_keeps_a_retry_from_committing_twice() {
    let mut sessions = Sessions::default();
    append(&mut sessions, id(1), 0..3);
    let batch = propose(&mut sessions, quota(9));
    commit(&mut sessions, &batch);
    let mut sessions = borsh::from_slice::<Sessions>(&encode(&sessions)).unwrap().reopened();
    append(&mut sessions, id(1), 0..5);
    assert_eq!(numbers(&propose(&mut sessions, quota(9))), [3, 4]);
    let replies = sessions.resume(caller(id(1), 0), NOW);
    assert!(matches!(&replies[..], [Reply::Committed(_), Reply::Expect { next: 5, .. }]));
}

#[test]
fn a_forgotten_session_is_told_so_and_a_new_one_still_opens() {
    let mut sessions = Sessions::default();
    for random in 0..=MAX_SESSIONS as u64 {
        let id = SessionId { opened: sessions.opening_epoch(NOW), random };
        assert_eq!(append(&mut sessions, id, 0..1), None);
        let batch = propose(&mut sessions, quota(1));
        commit(&mut sessions, &batch);
    }
    assert_eq!(append(&mut sessions, id(0), 0..1), Some(Reply::Expired(id(0))));
    let new = SessionId { opened: sessions.opening_epoch(NOW), random: 0 };
    assert_eq!(append(&mut sessions, new, 0..1), None);
}

#[test]
fn a_session_from_the_future_is_refused() {
    let id = SessionId { opened: Epoch(u64::MAX), random: 1 };
    assert_eq!(append(&mut Sessions::default(), id, 0..1), Some(Reply::Expired(id)));
}

#[test]
fn sessions_share_a_batch_evenly_and_leave_none_of_it_unused() {
    let mut sessions = Sessions::default();
    for (random, count) in [(1, 200), (2, 200), (3, 10)] {
        append(&mut sessions, id(random), 0..count);
    }
    let mut runs = propose(&mut sessions, quota(90)).runs().to_vec();
    runs.sort_by_key(|run| run.session);
    assert_eq!(runs.iter().map(|run| run.count).collect::<Vec<_>>(), [40, 40, 10]);
}

#[test]
fn the_largest_transaction_gets_its_turn_beside_a_stream_of_small_ones() {
    let mut sessions = Sessions::default();
    append(&mut sessions, id(1), 0..200);
    append_largest(&mut sessions, id(2), 0);
    let smallest = Quota { transactions: 8, ..Quota::MIN };
    let batches = [(); 2].map(|()| propose(&mut sessions, smallest));
    assert!(batches.iter().flat_map(Batch::runs).any(|run| run.session == id(2)));
}

#[test]
fn floods_are_pushed_back_and_shut_nobody_out() {
    let mut sessions = Sessions::default();
    let mut taken = Vec::new();
    for flood in 0..3 {
        let refused = (0..).find(|it| append_largest(&mut sessions, id(flood), *it).is_some());
        taken.push(refused.unwrap() as usize * MAX_TRANSACTION_BYTES);
    }
    assert!(taken[0] <= MAX_SESSION_QUEUE_BYTES + MAX_TRANSACTION_BYTES);
    assert!(taken.iter().sum::<usize>() <= MAX_QUEUE_BYTES + 3 * MAX_TRANSACTION_BYTES);
    assert_eq!(append(&mut sessions, id(9), 0..1), None);
}

#[test]
fn the_new_end_of_a_retry_does_not_keep_the_whole_message() {
    let mut sessions = Sessions::default();
    append_largest(&mut sessions, id(1), 0);
    let retry = packed([vec![0; MAX_TRANSACTION_BYTES], vec![7]]);
    sessions.append(caller(id(1), 0), 0, retry.clone(), NOW);
    assert!(retry.encoded().is_unique());
    assert_eq!(numbers(&propose(&mut sessions, quota(9))), [0, 7]);
}

#[test]
fn a_client_that_left_without_confirming_leaves_no_backlog() {
    let mut sessions = Sessions::default();
    let transactions = packed(vec![Vec::new(); MAX_RECEIPTS + 5]);
    sessions.append(caller(id(1), 0), 0, transactions, NOW);
    sessions.note_gone(CLIENT);
    while sessions.load(quota(1)) != Load::None {
        let batch = propose(&mut sessions, quota(1));
        commit(&mut sessions, &batch);
    }
    let next = MAX_RECEIPTS as u64;
    let replies = sessions.resume(caller(id(1), next), NOW);
    assert_eq!(replies, [Reply::Expect { session: id(1), next }]);
}

#[test]
fn a_horizon_that_the_first_release_took_from_a_bound_id_shuts_nobody_out() {
    let forgotten = SessionId::bound(Epoch(7), &LinkKey([1; 32]), 1);
    let sessions = Sessions { horizon: forgotten.opened.next(), ..Sessions::default() };
    assert_eq!(sessions.reopened().opening_epoch(NOW), Epoch(8));
}
