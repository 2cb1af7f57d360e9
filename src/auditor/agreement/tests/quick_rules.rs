//! Single rules of a quick attempt. Of four auditors, auditor k mod 4 has the turn in attempt k.

use std::time::Duration;

use super::subject::{Subject, candidate, lock, offer};
use super::{DELTA, closing, master, seat};
use crate::auditor::agreement::ballot::Phase;
use crate::auditor::agreement::dolev_strong::{Chain, MAX_VALUE_BYTES};
use crate::auditor::agreement::message::News;
use crate::auditor::agreement::proposal::Contribution;
use crate::auditor::agreement::{Quick, Saved};
use crate::lab::signatures::modelled;
use crate::types::{AuditorId, Committee, Configuration, encode};

const LENGTH: Duration = Duration::from_millis(90);

fn quick(absent: &[u16]) -> Option<Quick> {
    Some(Quick { length: LENGTH, absent: absent.iter().copied().map(AuditorId).collect() })
}

/// Auditor 0, which has just started `attempt`.
fn in_attempt(committee: &Committee, attempt: u64, saved: Option<Saved>) -> Subject {
    let mut subject = Subject::new(committee, saved);
    subject.agreement.set_quick(quick(&[]));
    [1, 2].into_iter().for_each(|auditor| subject.hear_ready(auditor, attempt));
    subject
}

fn wait(subject: &mut Subject, span: Duration) {
    subject.now += span;
    subject.agreement.advance(subject.now);
}

fn contribution_sent(subject: &mut Subject) -> Option<Contribution> {
    subject.sent().into_iter().find_map(|message| match message.news {
        News::Chain(chain) => borsh::from_slice(&chain.value).ok(),
        _ => None,
    })
}

#[test]
fn the_turn_moves_on_with_the_configuration_and_the_attempt() {
    for (number, attempt, proposer) in [(0, 1, 1), (1, 0, 1), (2, 0, 2), (5, 2, 3)] {
        let configuration = Configuration { number, ..Configuration::clone(&master(4, 1, false)) };
        let committee = modelled(Committee::new(configuration).unwrap());
        let mut subject = in_attempt(&committee, attempt, None);
        for auditor in 1..4 {
            subject.hear_contribution(auditor, attempt, &offer(closing(&committee, auditor)));
        }
        // The last t+1 quick attempts cannot be refused.
        assert_eq!(subject.agreement.candidate(), candidate(&committee, proposer, attempt <= 1));
    }
}

#[test]
fn the_next_in_turn_stands_in_as_soon_as_the_proposer_is_missed() {
    let committee = master(4, 1, false);
    let mut subject = in_attempt(&committee, 1, None);
    subject.hear_contribution(2, 1, &offer(closing(&committee, 2)));
    assert_eq!(subject.agreement.candidate(), None);
    subject.agreement.set_quick(quick(&[1]));
    subject.agreement.advance(subject.now);
    assert_eq!(subject.agreement.candidate(), candidate(&committee, 2, true));
}

#[test]
fn a_proposer_that_had_no_closing_proposes_as_soon_as_it_has_one() {
    let committee = master(4, 1, false);
    let mut subject = in_attempt(&committee, 0, None);
    assert_eq!(contribution_sent(&mut subject), None);
    subject.agreement.propose(subject.now, closing(&committee, 0));
    assert_eq!(contribution_sent(&mut subject), Some(offer(closing(&committee, 0))));
    assert_eq!(subject.agreement.candidate(), candidate(&committee, 0, true));
}

#[test]
fn a_later_proposer_waits_for_those_present_and_sends_the_highest_valid_lock() {
    let committee = master(4, 1, false);
    let mut unproven = lock(&committee, 2, 7);
    unproven.prepares.pop();
    for all_speak in [true, false] {
        let mut subject = Subject::new(&committee, None);
        subject.agreement.set_quick(quick(&[3]));
        subject.agreement.propose(subject.now, closing(&committee, 0));
        [1, 2].into_iter().for_each(|auditor| subject.hear_ready(auditor, 3));
        subject.hear_contribution(1, 3, &Contribution::Lock(lock(&committee, 0, 5)));
        assert_eq!(contribution_sent(&mut subject), None);
        let (attempt, variant) = if all_speak {
            subject.hear_contribution(2, 3, &Contribution::Lock(lock(&committee, 1, 6)));
            (1, 6)
        } else {
            subject.hear_contribution(3, 3, &Contribution::Lock(unproven.clone()));
            assert_eq!(subject.agreement.deadline(), Some(subject.now + LENGTH * 4 / 3));
            wait(&mut subject, LENGTH * 4 / 3);
            (0, 5)
        };
        let highest = Contribution::Lock(lock(&committee, attempt, variant));
        assert_eq!(contribution_sent(&mut subject), Some(highest));
        assert_eq!(subject.agreement.candidate(), candidate(&committee, variant, false));
    }
}

#[test]
fn a_lock_yields_only_to_a_valid_later_one_and_neither_may_be_refused() {
    let committee = master(4, 1, false);
    let saved = Saved { lock: Some(lock(&committee, 1, 5)), ..Saved::default() };
    let mut unproven = lock(&committee, 2, 6);
    unproven.prepares.pop();
    let mut swapped = lock(&committee, 2, 6);
    swapped.proposal.closing = closing(&committee, 7).into();
    let challenges = [
        (offer(closing(&committee, 6)), 5),
        (Contribution::Lock(lock(&committee, 0, 6)), 5),
        (Contribution::Lock(lock(&committee, 3, 6)), 5),
        (Contribution::Lock(unproven), 5),
        (Contribution::Lock(swapped), 5),
        (Contribution::Lock(lock(&committee, 2, 6)), 6),
    ];
    for (challenge, expected) in challenges {
        let mut subject = in_attempt(&committee, 3, Some(saved.clone()));
        subject.hear_contribution(3, 3, &challenge);
        assert_eq!(subject.agreement.candidate(), candidate(&committee, expected, false));
    }
}

#[test]
fn only_the_first_proposal_counts_even_across_a_restart() {
    let committee = master(4, 1, false);
    let mut subject = in_attempt(&committee, 1, None);
    for variant in [5, 6] {
        subject.hear_contribution(1, 1, &offer(closing(&committee, variant)));
        assert_eq!(subject.agreement.candidate(), candidate(&committee, 5, true));
    }
    let mut subject = in_attempt(&committee, 1, Some(subject.agreement.saved()));
    subject.hear_contribution(1, 1, &offer(closing(&committee, 6)));
    assert_eq!(subject.agreement.candidate(), None);
}

#[test]
fn an_attempt_keeps_its_kind_and_counts_ballots_until_the_next_one_starts() {
    let committee = master(4, 1, false);
    let mut subject = in_attempt(&committee, 1, None);
    subject.agreement.set_quick(None);
    subject.agreement.propose(subject.now, closing(&committee, 0));
    wait(&mut subject, LENGTH);
    assert_eq!(subject.agreement.saved().synchroniser.ready_for(AuditorId(0)), Some(2));
    subject.hear_contribution(1, 1, &offer(closing(&committee, 5)));
    subject.agreement.approve(subject.now);
    for phase in [Phase::Prepare, Phase::Endorse] {
        subject.hear_ballots(phase, 1, lock(&committee, 1, 5).proposal.successor);
    }
    assert_eq!(subject.agreement.decided().unwrap().closing, closing(&committee, 5));
}

#[test]
fn forged_oversized_misplaced_and_invalid_proposals_are_not_prepared() {
    let committee = master(4, 1, false);
    let mut subject = in_attempt(&committee, 1, None);
    let value = encode(&offer(closing(&committee, 5)));
    let mut posing = Chain::new(&seat(&committee, 2), 1, value.into());
    posing.signatures[0].auditor = AuditorId(1);
    let oversized = Chain::new(&seat(&committee, 1), 1, vec![0; MAX_VALUE_BYTES + 1].into());
    for chain in [posing, oversized] {
        assert!(subject.hear(vec![], News::Chain(chain)).is_err());
    }
    subject.hear_contribution(1, 0, &offer(closing(&committee, 5)));
    let mut invalid = closing(&committee, 5);
    invalid.statuses.clear();
    subject.hear_contribution(1, 1, &offer(invalid));
    assert_eq!(subject.agreement.candidate(), None);
}

#[test]
fn no_attempt_is_quick_under_the_papers_threshold_or_for_a_single_master() {
    for committee in [master(3, 1, true), master(1, 0, false)] {
        let mut subject = Subject::new(&committee, None);
        subject.agreement.set_quick(quick(&[]));
        subject.agreement.propose(subject.now, closing(&committee, 0));
        if committee.master.trusts_delta {
            wait(&mut subject, DELTA * 3);
            subject.broadcast(0, &[1], &offer(closing(&committee, 0)));
        }
        assert_eq!(subject.agreement.candidate(), candidate(&committee, 0, false));
    }
}
