//! Closing a configuration without losing a commit, and with one successor only.

use super::*;
use crate::auditor::agreement::message::{self, News};
use crate::lab::sim::scenario::MessageKind;
use crate::lab::sim::setup::{player_key, second_key};
use crate::types::wire::Sequencing;
use crate::types::{Batch, CommitRule, Epoch, Header, Nonce, Signed, Status};

/// Whether a message could tell anyone of `player`'s vote.
fn shows_vote_of(player: PlayerId, message: &Message) -> bool {
    match message {
        Message::Sequencing(
            0,
            Sequencing::Header(header) | Sequencing::Body { header: Some(header), .. },
        ) => header.sender() == player && header.claims().vote.next > Epoch(0),
        Message::Sequencing(0, Sequencing::Certificate(_)) | Message::Answer(_) => true,
        _ => false,
    }
}

/// p0 and `liar` each propose a transaction, everyone votes, and only those two see `liar`'s vote.
fn certify_in_private(cluster: &mut Cluster, liar: Host) -> CheckResult {
    let (others, voter) = ([hosts(1..liar), vec![liar + 1]].concat(), PlayerId(liar as u16));
    cluster.hold(0, &[0, liar], &others, move |message| shows_vote_of(voter, message));
    cluster.submit(0, 1, 8);
    cluster.submit(liar, 1, 8);
    cluster.run_for(Duration::from_millis(50))
}

/// The master closes the configuration while p0 is cut off, and `liar` denies having voted.
fn close_without_p0(cluster: &mut Cluster, liar: Host) -> CheckResult {
    let (master, player) = (liar + 1, PlayerId(liar as u16));
    cluster.set_isolated(&[0], true);
    cluster.hold(1, &[liar], &[master], |message| {
        matches!(message, Message::Oversight(_, Oversight::Status { status, .. })
            if status.value.certificate.is_some() || !status.value.voted.is_empty())
    });
    cluster.order(new_shares())?;
    cluster.wait_for_message(|message| matches!(message, Oversight::Status { .. }))?;
    let denial = Status { player, certificate: None, voted: vec![] };
    let status = Box::new(Signed::new(denial, cluster.newest(), player_key(player)));
    cluster.inject(
        liar,
        master,
        Message::Oversight(0, Oversight::Status { status, digests: vec![] }),
    )?;
    cluster.wait_for("a successor", |cluster| cluster.newest().number == 1)?;
    cluster.world.release(0, true);
    cluster.world.release(1, true);
    cluster.set_isolated(&[0], false);
    Ok(())
}

fn with_a_liar(n: u16, rule: CommitRule) -> Setup {
    let setup = Setup { rule, timely: false, delay: Duration::from_millis(1), ..Setup::new(n, 1) };
    with_byzantine(setup, n - 1, Deviation::Selective)
}

/// Under `three-round` this is also the run in which closing on certificates alone would fork.
#[test]
fn a_commit_survives_when_its_proof_is_with_a_liar_and_a_player_that_is_cut_off() {
    for rule in [CommitRule::TwoRound, CommitRule::ThreeRound] {
        story(with_a_liar(4, rule), |cluster| {
            certify_in_private(cluster, 3)?;
            assert_eq!(cluster.acknowledged(0), 1);
            assert_eq!(cluster.replica(1).unwrap().counters().epochs_committed, 0);
            let committed = cluster.checker.history.tip();

            close_without_p0(cluster, 3)?;
            assert_eq!(cluster.newest().base, committed);
            assert_eq!(cluster.checker.history.closed_by_votes, 1);
            cluster.settles()
        });
    }
}

#[test]
fn f_plus_one_round_3_messages_do_not_commit_what_a_closing_may_drop() {
    story(with_a_liar(3, CommitRule::ThreeRound), |cluster| {
        cluster.stats.recording = Some(Vec::new());
        certify_in_private(cluster, 2)?;
        let sent_round3 = |player| {
            cluster.stats.recording.iter().flatten().any(|message| {
                matches!(message, Message::Sequencing(_, Sequencing::Header(header))
                    if header.sender() == PlayerId(player) && header.claims().round3.next == Epoch(1))
            })
        };
        // The paper's rule would commit here.
        assert!(sent_round3(0) && sent_round3(2));
        assert_eq!(cluster.length(), 0);

        close_without_p0(cluster, 2)?;
        assert_eq!(cluster.newest().base.next, Epoch(0));
        cluster.settles()?;
        assert_eq!(cluster.replica(0).unwrap().counters().transactions_requeued, 1);
        assert_eq!((cluster.acknowledged(0), cluster.committed_by(PlayerId(0))), (1, 1));
        Ok(())
    });
}

#[test]
fn a_closing_in_which_two_batches_are_the_same_bytes_is_committed_by_one_who_holds_either() {
    for unseen in [PlayerId(0), PlayerId(1)] {
        let setup = Setup { timely: false, ..Setup::new(7, 2) };
        let setup = with_byzantine(setup, 0, Deviation::Selective);
        story(with_byzantine(setup, 1, Deviation::Selective), |cluster| {
            let (committee, nonce) = (cluster.newest().clone(), Nonce([7; 16]));
            let batch = Batch::build(Vec::new(), vec![nonce], &[]);
            cluster.hold(0, &hosts(0..8), &[2], move |message| match message {
                Message::Sequencing(0, Sequencing::Header(header)) => header.sender() == unseen,
                Message::Sequencing(0, Sequencing::Body { player, .. }) => *player == unseen,
                _ => false,
            });
            cluster.hold(1, &[0, 1], &hosts(0..8), |message| {
                matches!(message, Message::Sequencing(0, Sequencing::Header(_)))
            });
            for player in [PlayerId(0), PlayerId(1)] {
                let (key, base, epoch) = (player_key(player), committee.base, Epoch(0));
                let digests = vec![batch.digest()];
                let header = Header::sign(&committee, player, key, epoch, digests, base, base);
                let (header, body) = (Some(header.into()), batch.body().clone());
                let proposal =
                    committee.sequencing(Sequencing::Body { epoch, player, header, body });
                (2..7).for_each(|to| cluster.smuggle(player.0.into(), to, proposal.clone()));
            }
            cluster.run_for(millis(20))?;
            cluster.hold(2, &[0, 1], &[7], |_| true);
            cluster.order(new_shares())?;
            cluster.wait_for("a successor", |cluster| cluster.newest().number == 1)?;
            assert_eq!(cluster.newest().base.next, Epoch(1));
            cluster.wait_for("p2", |it| it.replica(2).unwrap().committee().number >= 1)
        });
    }
}

#[test]
fn with_no_room_to_remove_a_silent_member_the_ledger_waits_and_says_why() {
    story(Setup::new(3, 1), |cluster| waits_for_the_return_of(cluster, &[2]));
}

#[test]
fn with_more_than_f_members_unreachable_the_ledger_waits_and_says_why() {
    story(Setup::new(5, 1), |cluster| waits_for_the_return_of(cluster, &[3, 4]));
}

fn waits_for_the_return_of(cluster: &mut Cluster, absent: &[Host]) -> CheckResult {
    absent.iter().for_each(|host| cluster.crash(*host));
    cluster.submit(0, 5, 8);
    cluster.run_for(cluster.delta() * 30)?;
    assert_eq!((cluster.length(), cluster.newest().number), (0, 0));
    let needs = cluster.master_overview().needs.unwrap();
    assert!(absent.iter().all(|host| needs.contains(&format!("p{host}"))), "{needs}");

    absent.iter().try_for_each(|host| cluster.restart(*host))?;
    cluster.settles()?;
    assert_eq!(cluster.acknowledged(0), 5);
    cluster.run_for(cluster.delta() * 2)?;
    assert_eq!(cluster.master_overview().needs, None);
    Ok(())
}

#[test]
fn the_master_resumes_a_reconfiguration_after_a_crash_at_any_step() {
    for step in 0..30 {
        story(Setup::new(4, 1), |cluster| {
            cluster.submit(0, 1, 8);
            cluster.order(new_shares())?;
            cluster.run_for(Duration::from_micros(100) * step)?;
            cluster.crash(4);
            cluster.run_for(cluster.delta())?;
            cluster.restart(4)?;
            cluster.settles()?;
            assert_eq!((cluster.newest().number, cluster.length()), (1, 1));
            Ok(())
        });
    }
}

#[test]
fn a_healthy_committee_commits_while_the_master_is_down() {
    story(Setup::new(4, 1), |cluster| {
        cluster.crash(4);
        cluster.run_for(cluster.delta() * 10)?;
        cluster.submit(1, 50, 8);
        cluster.wait_for("the receipts", |cluster| cluster.acknowledged(1) == 50)
    });
}

#[test]
fn an_attempt_that_splits_the_auditors_is_followed_by_one_that_decides() {
    let setup = Setup { auditors: 4, t: 1, timely: false, ..Setup::new(4, 1) };
    story(setup, |cluster| {
        // Only p0 and p2 vote for p0's batch.
        cluster.hold(0, &hosts(0..4), &[1, 3], |it| MessageKind::Bodies.covers(it));
        cluster.submit(0, 1, 8);
        cluster.run_for(Duration::from_millis(50))?;

        // So one pair of auditors closes after it and the other before it, and neither knows.
        let (left, right) = ([4, 5], [6, 7]);
        cluster.hold(1, &[0], &left, |it| MessageKind::Statuses.covers(it));
        cluster.hold(2, &[1], &right, |it| MessageKind::Statuses.covers(it));
        cluster.hold(3, &left, &right, is_broadcast);
        cluster.hold(4, &right, &left, is_broadcast);
        cluster.order(new_shares())?;
        cluster.run_for(cluster.delta() * 5)?;
        assert_eq!(cluster.newest().number, 0);

        (0..5).for_each(|hold| cluster.world.release(hold, false));
        cluster.settles()?;
        assert_eq!((cluster.newest().number, cluster.checker.history.decided_late), (1, 1));
        assert_eq!(cluster.acknowledged(0), 1);
        Ok(())
    });
}

fn is_broadcast(message: &Message) -> bool {
    matches!(message, Message::Oversight(_, Oversight::Agreement { body })
        if message::Message::decode(body).is_ok_and(|it| matches!(it.news, News::Chain(_))))
}

#[test]
fn an_idle_player_that_missed_more_closings_than_the_master_keeps_gets_them_from_members() {
    story(Setup { timely: false, ..Setup::new(5, 1) }, |cluster| {
        cluster.run_for(cluster.delta())?;
        cluster.hold(0, &hosts(0..6), &[4], |_| true);
        cluster.order(new_shares())?;
        cluster.wait_for("the new shares", |cluster| cluster.newest().number == 1)?;
        cluster.submit(0, 1, 8);
        cluster.wait_for("the suspension", |cluster| cluster.length() == 1)?;
        cluster.run_for(cluster.delta())?;
        cluster.world.release(0, false);
        cluster.wait_for("its seat", |cluster| cluster.newest().number == 3)?;
        assert_eq!(cluster.newest().n(), 5);
        Ok(())
    });
}

#[test]
fn an_observer_catches_up_although_every_key_that_it_knows_has_changed() {
    story(Setup { timely: false, observers: 1, ..Setup::new(1, 0) }, |cluster| {
        cluster.hold(0, &hosts(0..3), &[1], |_| true);
        cluster.submit(0, 1, 8);
        cluster.wait_for("the commit", |cluster| cluster.acknowledged(0) == 1)?;
        cluster.order(OrderKind::ChangeKey(PlayerId(0), second_key(PlayerId(0)).public()))?;
        cluster.run_for(cluster.delta() * 5)?;
        cluster.world.release(0, false);
        cluster.wait_for("the observer", |cluster| {
            cluster.replica(1).is_some_and(|observer| observer.committee().number == 1)
        })
    });
}
