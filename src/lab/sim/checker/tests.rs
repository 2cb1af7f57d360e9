//! Each rule must be able to fail.

use std::sync::Arc;
use std::time::Duration;

use super::*;
use crate::lab::fixture;
use crate::types::{
    Batch, Block, Cause, Change, Committee, Configuration, Epoch, Ids, Mark, Position,
    SignedConfiguration, Step, Tip,
};

const P0: PlayerId = PlayerId(0);
const P3: PlayerId = PlayerId(3);

fn checked(test: impl FnOnce(&mut Checker, &Committee)) {
    let setup = Setup::new(4, 1);
    let committee = fixture::committee(4, 1, setup.rule, 1);
    let history = History::new(committee.clone(), setup.players().collect());
    let mut checker = Checker { history, ..Checker::new(&setup) };
    test(&mut checker, &committee);
}

fn broken(verdict: CheckResult) -> Rule {
    verdict.unwrap_err().rule
}

/// One epoch in which p0 alone has a transaction.
fn block(checker: &mut Checker, start: Tip, number: u64, transaction: &[u8]) -> Block {
    let mut batches = vec![Batch::default(); 4];
    batches[0] = fixture::batch(number, &[transaction]);
    checker.history.remember(&batches[0]);
    fixture::block(&checker.history.committees()[0], start, &[batches])
}

fn commit(checker: &mut Checker, start: Tip, number: u64, transaction: &[u8]) -> CheckResult {
    let block = block(checker, start, number, transaction);
    checker.stored(Time::ZERO, P0, &Request::Block(block))
}

fn close(checker: &mut Checker, committee: &Committee, tip: Tip, silent: PlayerId) -> CheckResult {
    let successor = fixture::successor(committee, fixture::closing(committee, tip, silent));
    let message = Message::Oversight(0, Oversight::NewConfiguration(Arc::new(successor)));
    checker.sent(Time::ZERO, None, &message)
}

fn sign(checker: &mut Checker, committee: &Committee, batch: &Batch, vote: Tip) -> CheckResult {
    let header = Arc::new(fixture::header(committee, P0, batch.digest(), vote));
    checker.sent(Time::ZERO, Some(P0), &Message::Sequencing(0, Sequencing::Header(header)))
}

#[test]
fn two_different_commits_of_one_epoch_are_a_fork() {
    checked(|checker, committee| {
        commit(checker, committee.base, 0, b"a").unwrap();
        commit(checker, committee.base, 0, b"a").unwrap();
        assert_eq!(broken(commit(checker, committee.base, 0, b"b")), Rule::OneOrder);
    });
}

#[test]
fn a_closing_below_a_commit_is_a_fork_whichever_comes_first() {
    checked(|checker, committee| {
        commit(checker, committee.base, 0, b"a").unwrap();
        assert_eq!(broken(close(checker, committee, committee.base, P3)), Rule::OneOrder);
    });
    checked(|checker, committee| {
        checker.blame.fault_begins(Time::ZERO, P3, Fault::Outage);
        close(checker, committee, committee.base, P3).unwrap();
        assert_eq!(broken(commit(checker, committee.base, 0, b"a")), Rule::OneOrder);
    });
}

#[test]
fn a_second_successor_is_noticed_unless_the_master_did_not_sign_it() {
    checked(|checker, committee| {
        checker.blame.fault_begins(Time::ZERO, P3, Fault::Outage);
        close(checker, committee, committee.base, P3).unwrap();
        let other = fixture::successor(committee, fixture::closing(committee, committee.base, P0));
        let signed = SignedConfiguration { endorsements: vec![], ..other.signed.clone() };
        checker.successor(Time::ZERO, &NewConfiguration { signed, ..other.clone() }).unwrap();
        assert_eq!(broken(checker.successor(Time::ZERO, &other)), Rule::OneSuccessor);
    });
}

#[test]
fn a_transaction_committed_twice_or_after_a_gap_is_noticed() {
    for number in [0, 2] {
        checked(|checker, committee| {
            commit(checker, committee.base, 0, b"a").unwrap();
            let tip = checker.history.tip();
            assert_eq!(broken(commit(checker, tip, number, b"a")), Rule::ExactlyOnce);
        });
    }
}

#[test]
fn a_receipt_must_name_the_position_that_holds_the_transaction() {
    checked(|checker, committee| {
        commit(checker, committee.base, 0, b"a").unwrap();
        let checksum = crc32fast::hash(b"a");
        let entry = Entry { epoch: Epoch(0), player: P0, session: 1, number: 0, checksum };
        let at = |position, entry| checker.history.acknowledged(Some(Position(position)), entry);
        at(0, entry).unwrap();
        assert_eq!(broken(at(1, entry)), Rule::TrueReceipts);
        assert_eq!(broken(at(0, Entry { checksum: 0, ..entry })), Rule::TrueReceipts);
    });
}

#[test]
fn a_block_without_every_members_batch_is_invalid() {
    checked(|checker, committee| {
        let three = vec![fixture::batch(0, &[b"a"]), Batch::default(), Batch::default()];
        let block = Request::Block(fixture::block(committee, committee.base, &[three]));
        assert_eq!(broken(checker.stored(Time::ZERO, P0, &block)), Rule::ValidBlocks);
    });
}

#[test]
fn a_second_batch_a_second_vote_and_a_vote_after_the_status_are_contradictions() {
    let (empty, full) = (Batch::default(), fixture::batch(0, &[b"a"]));
    let after = |committee: &Committee, batch: &Batch| {
        committee.base.extend(committee.hash(), &Step::of(&[batch.digest()]))
    };
    checked(|checker, it| {
        sign(checker, it, &empty, after(it, &empty)).unwrap();
        assert_eq!(broken(sign(checker, it, &full, it.base)), Rule::NoContradiction);
        assert_eq!(broken(sign(checker, it, &empty, after(it, &full))), Rule::NoContradiction);
    });
    checked(|checker, it| {
        let status = Box::new(fixture::status(it, P0, it.base, &[]));
        let status = Message::Oversight(0, Oversight::Status { status, digests: vec![] });
        checker.sent(Time::ZERO, Some(P0), &status).unwrap();
        assert_eq!(broken(sign(checker, it, &empty, after(it, &empty))), Rule::NoContradiction);
    });
}

#[test]
fn suspending_a_follower_is_false_blame() {
    checked(|checker, committee| {
        assert_eq!(broken(close(checker, committee, committee.base, P3)), Rule::NoFalseBlame);
    });
}

fn at(millis: u64) -> Time {
    Time::ZERO + Duration::from_millis(millis)
}

#[test]
fn a_fault_excuses_only_a_closing_that_begins_soon_after_it() {
    let unseated = Change::Unseated { player: P3, cause: Cause::Absent };
    for change in [unseated, Change::Paced { player: P3, pace: 8 }] {
        for (closing, verdict) in [(2_000, Ok(())), (9_000, Err(Rule::KeepsSeat))] {
            checked(|checker, committee| {
                checker.blame.fault_begins(at(0), P3, Fault::Outage);
                checker.blame.fault_ends(at(100), P3);
                checker.blame.closing_begins(at(closing));
                let next =
                    Configuration { changes: vec![change], ..Configuration::clone(committee) };
                let judged = checker.blame.judge(at(60_000), &Committee::new(next).unwrap());
                assert_eq!(judged.map_err(|it| it.rule), verdict);
            });
        }
    }
}

/// Looks every 100 ms for a minute, at a ledger that commits once in each `gap`.
fn pauses_of(gap: u64, trouble: Trouble) -> Result<(), Rule> {
    let setup = Setup::new(4, 1);
    let (mut pauses, committee) = (Pauses::new(&setup), setup.genesis());
    let mut looks = (0..600).map(|look| look * 100);
    let looked =
        looks.try_for_each(|now| pauses.look(at(now), Epoch(now / gap), &committee, Some(trouble)));
    looked.map_err(|violation| violation.rule)
}

#[test]
fn a_long_pause_for_a_crash_and_a_steady_hold_up_are_noticed() {
    let crash = Trouble { outages: 1, ..Trouble::default() };
    assert_eq!((pauses_of(300, crash), pauses_of(600, crash)), (Ok(()), Err(Rule::BriefPause)));
    let laggard = Trouble { laggards: 1, ..Trouble::default() };
    assert_eq!(
        (pauses_of(2_200, laggard), pauses_of(3_000, laggard)),
        (Ok(()), Err(Rule::SmallHoldUp))
    );
}

#[test]
fn a_mark_must_follow_from_the_last_and_a_grant_must_be_of_a_committed_fence() {
    let (mut marks, fence) = (marks::Marks::default(), fixture::marked_batch(1, 0));
    let mark = fence.marks()[0];
    assert_eq!(broken(marks.granted(P0, mark)), Rule::FinalCount);
    marks.commit(P0, &fence).unwrap();
    marks.granted(P0, mark).unwrap();
    assert_eq!(broken(marks.granted(P0, Mark { count: 1, ..mark })), Rule::FinalCount);
    assert_eq!(broken(marks.commit(P0, &fence)), Rule::FinalCount);
    let miscounted = Ids { runs: vec![], marks: vec![Mark { holder: 2, count: 1, ..mark }] };
    assert_eq!(broken(marks.commit(P0, &Batch::new(miscounted, vec![], &[]))), Rule::FinalCount);
}
