//! Single rules, with the other auditors' messages written by hand.

use std::collections::BTreeMap;

use super::subject::{Subject, candidate, lock, offer};
use super::{DELTA, closing, master, seat};
use crate::auditor::agreement::ballot::{Ballot, Phase};
use crate::auditor::agreement::message::News;
use crate::auditor::agreement::proposal::{self, Contribution};
use crate::auditor::agreement::synchroniser::Ready;
use crate::lab::fixture;
use crate::types::{
    AuditorId, BatchDigest, Closing, Committee, Epoch, Evidence, Finding, Hash, PlayerId, Signed,
    Time, encode,
};

fn derive(committee: &Committee, attempt: u64, contributions: &[Contribution]) -> Option<Closing> {
    let values = contributions.iter().map(|contribution| encode(contribution).into());
    let outcome: BTreeMap<_, _> = committee.master.ids().zip(values).collect();
    proposal::derive(committee, attempt, &outcome).map(|it| Closing::clone(&it.closing))
}

#[test]
fn a_single_master_decides_as_soon_as_it_approves_even_after_a_restart() {
    let committee = master(1, 0, false);
    let mut saved = None;
    for approves in [false, true] {
        let mut agreement = Subject::new(&committee, saved).agreement;
        agreement.advance(Time::ZERO);
        agreement.propose(Time::ZERO, closing(&committee, 0));
        assert_eq!(agreement.candidate(), candidate(&committee, 0, false));
        if approves {
            agreement.approve(Time::ZERO);
            agreement.decided().unwrap().check(&committee).unwrap();
            assert_eq!(agreement.deadline(), None);
        }
        assert_eq!(agreement.decided().is_some(), approves);
        assert!(agreement.take_changed() && agreement.poll_send().is_none());
        saved = Some(agreement.saved());
    }
    let mut restarted = Subject::new(&committee, saved).agreement;
    restarted.propose(Time::ZERO, closing(&committee, 1));
    assert_eq!(restarted.decided().unwrap().closing, closing(&committee, 0));
}

#[test]
fn t_auditors_cannot_start_an_attempt_or_choose_its_number() {
    let mut subject = Subject::new(&master(4, 1, false), None);
    subject.hear_ready(1, u64::MAX);
    assert!(subject.sent().is_empty() && subject.agreement.deadline().is_none());
    subject.hear_ready(2, 3);
    let News::Chain(own) = &subject.sent()[0].news else { panic!("it did not start") };
    assert_eq!(own.attempt, 3);
}

#[test]
fn nothing_is_prepared_before_its_bodies_are_approved() {
    let committee = master(4, 1, false);
    let mut subject = Subject::new(&committee, None);
    subject.broadcast(0, &[1, 2], &offer(closing(&committee, 5)));
    assert_eq!(subject.ballots_sent(), []);
    subject.agreement.approve(subject.now);
    assert_eq!(subject.ballots_sent()[0].phase, Phase::Prepare);
    assert_eq!(subject.agreement.candidate(), None);
}

#[test]
fn a_lock_survives_a_restart_and_yields_only_to_a_later_prepare_quorum() {
    let committee = master(4, 1, false);
    let mut subject = Subject::new(&committee, None);
    subject.broadcast(2, &[1, 2], &offer(closing(&committee, 5)));
    subject.agreement.approve(subject.now);
    subject.agreement.take_changed();
    subject.hear_ballots(Phase::Prepare, 2, lock(&committee, 2, 5).proposal.successor);
    assert!(subject.agreement.take_changed());

    let mut subject = Subject::new(&committee, Some(subject.agreement.saved()));
    let mut unproven = lock(&committee, 4, 6);
    unproven.prepares.pop();
    let mut swapped = lock(&committee, 4, 6);
    swapped.proposal.closing = closing(&committee, 7).into();
    let challenges = [
        (offer(closing(&committee, 6)), 5),
        (Contribution::Lock(lock(&committee, 1, 6)), 5),
        (Contribution::Lock(unproven), 5),
        (Contribution::Lock(swapped), 5),
        (Contribution::Lock(lock(&committee, 3, 6)), 6),
    ];
    for (attempt, (challenge, expected)) in (5..).zip(challenges) {
        subject.broadcast(attempt, &[1, 2], &challenge);
        assert_eq!(subject.agreement.candidate(), candidate(&committee, expected, false));
    }
}

#[test]
fn a_restarted_auditor_sits_out_the_attempt_that_it_had_started() {
    let committee = master(4, 1, false);
    let mut subject = Subject::new(&committee, None);
    subject.broadcast(0, &[1, 2], &offer(closing(&committee, 5)));
    let mut subject = Subject::new(&committee, Some(subject.agreement.saved()));
    subject.broadcast(0, &[1, 2, 3], &offer(closing(&committee, 6)));
    assert_eq!(subject.agreement.candidate(), None);
    assert!(subject.sent().iter().all(|message| message.news == News::Ballots(vec![])));
}

#[test]
fn prepares_of_an_attempt_that_is_over_lock_nothing() {
    let committee = master(4, 1, false);
    let mut subject = Subject::new(&committee, None);
    for attempt in [0, 1] {
        subject.broadcast(attempt, &[1, 2], &offer(closing(&committee, 5)));
        subject.agreement.approve(subject.now);
    }
    subject.hear_ballots(Phase::Prepare, 0, lock(&committee, 0, 5).proposal.successor);
    assert!(subject.ballots_sent().iter().all(|ballot| ballot.phase == Phase::Prepare));
}

#[test]
fn under_the_papers_threshold_half_of_a_partition_proposes_nothing() {
    let committee = master(4, 1, true);
    let mut subject = Subject::new(&committee, None);
    subject.agreement.advance(subject.now);
    subject.now += DELTA * 3;
    subject.broadcast(0, &[1], &offer(closing(&committee, 5)));
    assert_eq!(subject.agreement.candidate(), None);
    subject.broadcast(1, &[1, 2], &offer(closing(&committee, 5)));
    assert!(subject.agreement.candidate().is_some());
}

#[test]
fn a_decision_is_checked_and_then_repeated_at_most_once_a_delta() {
    let committee = master(4, 1, false);
    let mut subject = Subject::new(&committee, None);
    let successor = fixture::successor(&committee, closing(&committee, 0));
    let mut unsigned = successor.clone();
    unsigned.signed.endorsements.truncate(2);
    assert!(subject.hear(vec![], News::Decided(unsigned.into())).is_err());
    assert_eq!(subject.agreement.decided(), None);
    subject.hear(vec![], News::Decided(successor.into())).unwrap();
    for _ in 0..20 {
        subject.now += DELTA / 10;
        subject.hear(vec![], News::Ballots(vec![])).unwrap();
    }
    assert_eq!(subject.sent().len(), 2);
}

#[test]
fn forged_readies_and_ballots_are_refused() {
    let committee = master(4, 1, false);
    let mut subject = Subject::new(&committee, None);
    let forger = seat(&committee, 1);
    let ready = Signed::new(Ready { auditor: AuditorId(2), attempt: 0 }, &committee, &forger.key);
    assert!(subject.hear(vec![ready], News::Ballots(vec![])).is_err());
    let prepare = Ballot::new(&forger, Phase::Prepare, 0, Hash::default());
    let promoted = Ballot { phase: Phase::Endorse, ..prepare };
    assert!(subject.hear(vec![], News::Ballots(vec![promoted])).is_err());
}

#[test]
fn no_auditor_picks_the_statuses_of_every_attempt_and_invalid_closings_are_passed_over() {
    let committee = master(4, 1, false);
    let mut contributions = [0, 1, 2, 3].map(|variant| offer(closing(&committee, variant)));
    contributions[2] = offer(Closing { statuses: vec![], ..closing(&committee, 2) });
    for (attempt, picked) in [(0, 0), (1, 1), (2, 3), (3, 3), (4, 0)] {
        let proposed = derive(&committee, attempt, &contributions).unwrap();
        assert_eq!(proposed.statuses, closing(&committee, picked).statuses);
    }
    assert_eq!(derive(&committee, 0, &[Contribution::Nothing]), None);
}

#[test]
fn bulky_evidence_neither_overflows_a_merge_nor_crowds_out_small_findings() {
    let committee = master(4, 1, false);
    let bulky = |player| {
        let body = vec![0xff; 4 << 20];
        let digest = BatchDigest { count: 1, bytes: 1, body: Hash::of_bytes(&body) };
        let header = fixture::header(&committee, PlayerId(player), digest, committee.base).into();
        let evidence = Evidence::Malformed { header, epoch: Epoch(0), body: body.into() };
        offer(Closing { findings: vec![Finding::Evidence(evidence)], ..closing(&committee, 0) })
    };
    let merged =
        derive(&committee, 0, &[bulky(0), bulky(1), offer(closing(&committee, 2))]).unwrap();
    assert!(matches!(merged.findings[..], [Finding::Rejoin(_), Finding::Evidence(_)]));
}
