use std::sync::Arc;

use super::*;
use crate::types::wire::{Claim, Hold, Message};
use crate::types::{Layout, LinkKey, MAX_TRANSACTION_BYTES, NameHash, Position, encode};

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
    let (ids, pieces) = sessions.take(quota, Epoch(u64::MAX));
    Batch::new(ids, Vec::new(), &pieces)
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
    let id = SessionId { opened: Epoch(u64::MAX >> 1), random: 1 };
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

fn request(number: usize, create: bool) -> NameRequest {
    NameRequest::Claim(Claim { name: NameHash::of(&number.to_string()), create })
}

/// The reply to a claim of the name `number` from a new link of the key `key`, once its fence is committed.
fn claim(sessions: &mut Sessions, key: u8, number: usize, create: bool) -> Reply {
    let client = Peer::Client { key: LinkKey([key; 32]), connection: 1 };
    let mut replies = sessions.answer(client, request(number, create), NOW);
    for mark in propose(sessions, Quota::MAX).marks() {
        replies.extend(sessions.note_marked(*mark, Epoch(number as u64)));
    }
    sessions.note_gone(client);
    let Some(Message::Reply(reply)) = replies.pop().map(|it| it.message) else { panic!() };
    reply
}

#[test]
fn only_newer_names_of_the_key_with_the_most_push_a_name_out_even_after_a_restart() {
    let is_known = |sessions: &mut Sessions, key, number| {
        matches!(claim(sessions, key, number, false), Reply::Granted(_))
    };
    let mut sessions = Sessions::default();
    claim(&mut sessions, 1, 0, true);
    for number in 1..MAX_SESSIONS {
        claim(&mut sessions, 2, number, true);
    }
    for random in 0..=MAX_SESSIONS as u64 {
        assert_eq!(append(&mut sessions, id(random), 0..0), None);
    }
    let mut sessions = Sessions::decode(&sessions.encoded()).unwrap().reopened();
    claim(&mut sessions, 2, MAX_SESSIONS, true);
    assert_eq!(claim(&mut sessions, 2, 1, false), Reply::UnknownName);
    assert!(is_known(&mut sessions, 1, 0) && is_known(&mut sessions, 2, 2));
    assert_eq!(sessions.count(true), MAX_SESSIONS);
}

#[test]
fn names_take_turns_when_more_are_ready_than_a_batch_has_marks() {
    let mut sessions = Sessions::default();
    for number in 0..=MAX_MARKS {
        assert!(sessions.answer(CLIENT, request(number, true), NOW).is_empty());
    }
    let marks = [(); 3].map(|()| propose(&mut sessions, Quota::MAX).marks().len());
    assert_eq!(marks, [MAX_MARKS, 1, 0]);
}

#[test]
fn a_burst_of_claims_pushes_out_no_name_of_another_key() {
    let mut sessions = Sessions::default();
    claim(&mut sessions, 1, 0, true);
    let flood = Peer::Client { key: LinkKey([2; 32]), connection: 1 };
    (1..=MAX_SESSIONS).for_each(|it| drop(sessions.answer(flood, request(it, true), NOW)));
    assert!(sessions.answer(CLIENT, request(0, false), NOW).is_empty());
}

#[test]
fn a_search_keeps_the_names_of_the_key_with_the_fewest_and_takes_no_earlier_mark_for_the_last() {
    let mark = |key: u8, number: usize| {
        let key = LinkKey([key; 32]);
        let id = NameHash::of(&number.to_string()).session(&key, NOW);
        Mark { holder: 1, ..Mark::first(id, &key) }
    };
    let mut sessions = Sessions::default();
    sessions.doubt(Epoch(9_000), None);
    (1..=MAX_SESSIONS).rev().for_each(|it| sessions.recall_mark(mark(2, it), Epoch(9 + it as u64)));
    sessions.recall_mark(mark(1, 0), Epoch(5));
    let mut sessions = Sessions::decode(&sessions.encoded()).unwrap().reopened();
    sessions.remove(mark(2, 2).session);
    sessions.recall_mark(mark(2, 1), Epoch(4));
    assert!(sessions.remembers(&mark(1, 0).session) && !sessions.remembers(&mark(2, 1).session));
    // What a jump passes over in the replica's own batches is the last mark for certain.
    sessions.restore_mark(mark(2, 2), Epoch(9_000));
    assert!(sessions.remembers(&mark(2, 2).session));
}

#[test]
fn a_holder_waits_while_its_fence_is_committed_again() {
    let mut sessions = Sessions::default();
    drop(sessions.answer(CLIENT, request(0, true), NOW));
    let fence = propose(&mut sessions, Quota::MAX);
    let mut restarted = Sessions::default();
    restarted.note_batched(fence.ids());
    let (session, name) = (fence.marks()[0].session, NameHash::of("0"));
    let hold = Hold { session, name, holder: 1, confirmed: 0 };
    assert_eq!(restarted.hold(CLIENT, hold, NOW), []);
    restarted.note_marked(fence.marks()[0], NOW);
    assert_eq!(restarted.hold(CLIENT, hold, NOW), [Reply::Expect { session, next: 0 }]);
}

#[test]
fn the_search_begins_again_when_a_name_goes_that_was_never_committed() {
    let mut sessions =
        Sessions { unsearched: Unsearched::Below(Default::default()), ..Sessions::default() };
    drop(sessions.answer(CLIENT, request(0, true), NOW));
    let fence = propose(&mut sessions, Quota::MAX);
    assert_eq!(Sessions::decode(&sessions.encoded()).unwrap().unsearched, Unsearched::Everything);
    sessions.requeue(&fence);
    assert_eq!((sessions.unsearched, sessions.count(true)), (Unsearched::Everything, 0));
}
