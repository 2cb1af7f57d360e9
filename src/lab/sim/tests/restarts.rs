//! What a node stores can be taken up again, and a node that finds it out of date stops.

use std::sync::Arc;

use super::*;
use crate::lab::misbehave::Misbehaviour;
use crate::lab::sim::scenario::MessageKind;
use crate::lab::sim::setup::{FIRST_DISK, auditor_key, authority_key, player_key};
use crate::types::wire::{Answer, Locator, Sequencing};
use crate::types::{
    AuditorId, BatchDigest, Block, Closing, CommitRule, Endorsement, Epoch, Finding, Halt, Hash,
    Header, NewConfiguration, Order, Seal, Signed, SignedConfiguration, Standing, Status, Step,
    Tip,
};

/// p3 proposes and votes on time, and the ledger commits throughout. But each pair of its headers
/// carries two votes for an epoch that is just too far ahead to be recorded when they arrive.
fn send_votes_beyond_the_window(cluster: &mut Cluster) -> CheckResult {
    let committee = cluster.newest().clone();
    let (base, window) = (committee.base, u64::from(committee.window));
    let empty = BatchDigest::default();
    let chain = base.along(committee.hash(), &[Step::of(&[empty; 4]); 400]);
    let send = |cluster: &mut Cluster, first: u64, digests: Vec<BatchDigest>, vote: Tip| {
        let (p3, key) = (PlayerId(3), player_key(PlayerId(3)));
        let header = Arc::new(Header::sign(&committee, p3, key, Epoch(first), digests, vote, base));
        for to in 0..3 {
            cluster.smuggle(3, to, Message::Sequencing(0, Sequencing::Header(header.clone())));
        }
        cluster.run_for(Duration::from_millis(7))
    };
    // p3's own replica hears nothing, so it says nothing that could contradict the script.
    cluster.hold(0, &[0, 1, 2, 4], &[3], |_| true);
    send(cluster, 0, vec![empty; 4], base)?;
    for committed in (0..300).step_by(2) {
        let far = |tag| Tip { next: Epoch(committed + window + 1), hash: Hash([tag; 32]), ..base };
        send(cluster, committed + 4, vec![empty], far(1))?;
        send(cluster, committed + 5, vec![empty], far(2))?;
        send(cluster, 0, vec![], chain[committed as usize + 2])?;
    }
    // Three Δ have passed, and nobody has seen anything wrong.
    assert_eq!((cluster.checker.history.tip().next, cluster.newest().number), (Epoch(300), 0));
    Ok(())
}

#[test]
fn a_correct_replica_restarts_after_votes_that_it_could_not_judge_when_they_came() {
    story(with_byzantine(Setup::new(4, 1), 3, Deviation::Selective), |cluster| {
        send_votes_beyond_the_window(cluster)?;
        (0..3).for_each(|host| cluster.crash(host));
        (0..3).try_for_each(|host| cluster.restart(host))
    });
}

#[test]
fn a_copy_of_each_node_restarts_after_every_write_beside_a_member_that_signs_anything() {
    for (rule, window) in [(CommitRule::TwoRound, 8), (CommitRule::ThreeRound, 16)] {
        let delay = Duration::from_millis(5);
        let setup = Setup { rule, window, delay, trial_restarts: 1, ..Setup::new(5, 1) };
        story(with_byzantine(setup, 4, Deviation::Wrapped(Misbehaviour::Arbitrary)), |cluster| {
            (0..4).for_each(|host| cluster.submit(host, 400, 8));
            cluster.run_for(Duration::from_millis(100))?;
            cluster.order(new_shares())?;
            cluster.settles()?;
            assert!(cluster.stats.trial_restarts > 100);
            Ok(())
        });
    }
}

#[test]
fn a_member_does_not_commit_on_its_own_vote_before_that_is_synced() {
    story(Setup::new(4, 1), |cluster| {
        cluster.hold(0, &hosts(1..4), &[0], |it| MessageKind::Bodies.covers(it));
        cluster.submit(1, 1, 8);
        cluster.run_for(Duration::from_millis(20))?;
        cluster.set_disk_hangs(0, true);
        cluster.world.release(0, true);
        cluster.run_for(Duration::from_millis(100))?;
        assert_eq!(cluster.length(), 0);
        cluster.set_disk_hangs(0, false);
        cluster.wait_for("the commit", |cluster| cluster.length() == 1)
    });
}

#[test]
fn a_frozen_member_is_still_frozen_after_a_restart() {
    story(Setup { timely: false, ..Setup::new(4, 1) }, |cluster| {
        cluster.hold(0, &hosts(0..4), &[4], |it| MessageKind::Statuses.covers(it));
        cluster.order(new_shares())?;
        cluster.run_for(cluster.delta())?;
        cluster.set_isolated(&[4], true);
        (0..4).for_each(|host| cluster.crash(host));
        (0..4).try_for_each(|host| cluster.restart(host))?;
        cluster.submit(0, 1, 8);
        cluster.run_for(cluster.delta() * 3)?;
        assert_eq!(cluster.length(), 0);
        Ok(())
    });
}

/// A restored disk counts against f, so the checker takes p3 for byzantine.
fn with_p3_restored(since_the_backup: impl FnOnce(&mut Cluster) -> CheckResult, expected: Halt) {
    story(with_byzantine(Setup::new(5, 1), 3, Deviation::Selective), |cluster| {
        cluster.submit(0, 1, 8);
        cluster.run_for(cluster.delta())?;
        let backup = cluster.hosts.back_up(3).unwrap();
        since_the_backup(cluster)?;
        cluster.crash(3);
        cluster.hosts.restore(3, backup, FIRST_DISK);
        cluster.restart(3)?;
        cluster.wait_for("the halt", |cluster| cluster.replica(3).unwrap().halt().is_some())?;
        assert_eq!(cluster.replica(3).unwrap().halt(), Some(&expected));

        let signed = cluster.replica(3).unwrap().counters().headers_signed;
        cluster.submit(0, 1, 8);
        cluster.settles()?;
        assert_eq!(cluster.replica(3).unwrap().counters().headers_signed, signed);
        assert_eq!(cluster.newest().players[3].standing, Standing::Suspended);
        Ok(())
    });
}

fn commit_one(cluster: &mut Cluster) -> CheckResult {
    cluster.submit(0, 1, 8);
    cluster.settles()
}

#[test]
fn a_replica_from_a_backup_halts_at_a_vote_that_it_does_not_remember() {
    with_p3_restored(commit_one, Halt::RolledBack);
}

#[test]
fn a_replica_from_a_backup_of_an_earlier_configuration_halts_too() {
    let reconfigure = |cluster: &mut Cluster| {
        cluster.order(new_shares())?;
        cluster.settles()?;
        commit_one(cluster)
    };
    with_p3_restored(reconfigure, Halt::RolledBack);
}

#[test]
fn a_replica_whose_disk_was_replaced_halts_and_does_not_ask_for_its_seat_back() {
    let rejoin = |cluster: &mut Cluster| {
        cluster.crash(3);
        cluster.replace_disk(3)?;
        cluster.restart(3)?;
        cluster.wait_for("the new disk", |cluster| cluster.newest().number == 1)?;
        cluster.run_for(cluster.delta())
    };
    with_p3_restored(rejoin, Halt::DiskReplaced);
}

#[test]
fn a_removed_player_halts_once_its_client_has_been_told() {
    story(Setup::new(5, 1), |cluster| {
        cluster.order(OrderKind::Remove(PlayerId(4)))?;
        cluster.settles()?;
        assert_eq!(cluster.replica(4).unwrap().halt(), None);
        cluster.wait_for("the halt", |cluster| cluster.replica(4).unwrap().halt().is_some())?;
        assert_eq!(cluster.replica(4).unwrap().halt(), Some(&Halt::Gone(Standing::Removed)));
        Ok(())
    });
}

/// What a byzantine master could sign, with every member's help: a closing at the base.
fn closing_at_the_base(committee: &Committee, command: OrderKind) -> Arc<NewConfiguration> {
    let status = |player: &PlayerId| {
        let status = Status { player: *player, certificate: None, voted: vec![] };
        Signed::new(status, committee, player_key(*player))
    };
    let findings =
        vec![Finding::Order(Order { number: 1, command }.sign(committee, authority_key()))];
    let closing = Closing { findings, statuses: committee.members().iter().map(status).collect() };
    let next = closing.judge(committee).unwrap();
    let (subject, master) = (SignedConfiguration::subject(0, next.hash()), AuditorId(0));
    let endorsements = vec![Endorsement::new(&subject, committee, master, auditor_key(master))];
    let signed = SignedConfiguration { configuration: (*next).clone(), attempt: 0, endorsements };
    Arc::new(NewConfiguration { signed, closing })
}

/// The node on `to` must halt on `message`, with that as its evidence.
fn halts_on_a_fork(cluster: &mut Cluster, from: Host, to: Host, message: Message) {
    cluster.smuggle(from, to, message);
    let violation = cluster.run_for(cluster.delta()).unwrap_err();
    assert_eq!(violation.rule, Rule::NoFalseHalt);
    assert!(violation.detail.starts_with(&format!("{} halted: Some(Fork", cluster.hosts.name(to))));
}

#[test]
fn a_successor_that_drops_a_commit_halts_a_replica() {
    story(Setup::new(4, 1), |cluster| {
        commit_one(cluster)?;
        let successor = closing_at_the_base(cluster.newest(), new_shares());
        halts_on_a_fork(
            cluster,
            4,
            0,
            Message::Oversight(0, Oversight::NewConfiguration(successor)),
        );
        Ok(())
    });
}

#[test]
fn a_second_successor_halts_a_replica_and_an_auditor() {
    for to in [0, 4] {
        story(Setup::new(4, 1), |cluster| {
            let rival = closing_at_the_base(cluster.newest(), OrderKind::Remove(PlayerId(3)));
            cluster.order(new_shares())?;
            cluster.settles()?;
            let blocks = vec![Block::bare(0, Seal::Closed(rival))];
            let from = Locator::Epoch { configuration: 0, epoch: Epoch(0) };
            let answer = Answer::Blocks { from, blocks, more: false };
            halts_on_a_fork(cluster, 1, to, Message::Answer(answer));
            Ok(())
        });
    }
}

#[test]
fn a_successor_that_drops_a_commit_halts_an_auditor_that_holds_its_proof() {
    story(Setup::new(4, 1), |cluster| {
        commit_one(cluster)?;
        // A complaint brings the auditor the proof of the last commit.
        cluster.set_isolated(&[3], true);
        cluster.submit(0, 1, 8);
        cluster.wait_for_message(
            |it| matches!(it, Oversight::SpanDemand { demand, .. } if demand.commit.is_some()),
        )?;
        let rival = closing_at_the_base(cluster.newest(), new_shares());
        let blocks = vec![Block::bare(0, Seal::Closed(rival))];
        let answer = Answer::Blocks { from: Locator::Last, blocks, more: false };
        halts_on_a_fork(cluster, 1, 4, Message::Answer(answer));
        Ok(())
    });
}
