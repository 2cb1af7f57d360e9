//! Pruned ledgers, and replicas that go on from a checkpoint.

use std::sync::Arc;

use super::*;
use crate::lab::sim::setup::{FIRST_DISK, player_key};
use crate::types::wire::{Answer, Gap, Locator, Query, Sequencing};
use crate::types::{Block, CommitRule, Halt, Level, Point, Position, Seal};

#[test]
fn a_member_that_was_away_for_longer_than_its_peers_retain_returns_with_its_session() {
    for (level, rule) in [(Level::ONE, CommitRule::TwoRound), (Level::TWO, CommitRule::ThreeRound)]
    {
        story(pruning(Setup { level, rule, ..Setup::new(4, 1) }), |cluster| {
            cluster.grow(3, 2, 10)?;
            cluster.submit(3, 40, 10);
            cluster.run_for(millis(1))?;
            cluster.crash(3);
            cluster.grow(0, 12, 10)?;
            assert!(cluster.horizon(0).configuration > 0);
            cluster.restart(3)?;
            cluster.settles()?;
            assert_eq!((cluster.stats.jumped.first(), cluster.acknowledged(3)), (Some(&3), 42));
            Ok(())
        });
    }
}

#[test]
fn a_newcomer_is_seated_before_it_has_the_history_and_then_fetches_all_of_it() {
    story(bulky(Setup { observers: 1, ..Setup::new(4, 1) }), |cluster| {
        cluster.crash(4);
        cluster.grow(0, 60, 40_000)?;
        narrow(cluster);
        let (name, key) = ("p4".to_owned(), player_key(PlayerId(4)).public());
        cluster.order(OrderKind::Admit { name, key, incarnation: FIRST_DISK, quota: quota(16) })?;
        cluster.restart(4)?;
        let start = cluster.now();
        cluster.wait_for("a seat", |cluster| cluster.newest().n() == 5)?;
        assert!(cluster.now().since(start) < 2 * cluster.delta());
        assert!(cluster.horizon(4).position > Position(20));
        cluster.grow(4, 1, 10)?;
        cluster.wait_for("the history", |cluster| cluster.horizon(4) == Point::default())?;
        cluster.settles()
    });
}

#[test]
fn a_suspended_player_that_is_far_behind_gets_its_seat_while_the_links_stay_saturated() {
    for (rate, size) in [(200_000, 2000), (300_000, 8000), (1_000_000, 30_000)] {
        story(bulky(Setup { quotas: vec![4; 4], ..Setup::new(4, 1) }), |cluster| {
            cluster.crash(3);
            cluster.grow(0, 60, 40_000)?;
            for host in 0..3 {
                cluster.world.set_rate(host, rate);
                cluster.saturate(host, 32, size);
            }
            cluster.restart(3)?;
            let start = cluster.now();
            cluster.wait_for("its seat", |cluster| cluster.newest().n() == 4)?;
            let took = cluster.now().since(start);
            assert!(took < 4 * cluster.delta(), "{took:?} at {rate}");
            assert!(cluster.horizon(3).position > Position(60));
            Ok(())
        });
    }
}

#[test]
fn a_waiting_player_that_keeps_asking_gets_one_checkpoint_ahead_of_the_batches() {
    story(Setup::new(4, 1), |cluster| {
        cluster.set_isolated(&[3], true);
        cluster.grow(0, 2, 10)?;
        cluster.hold(0, &[3], &[4], |_| true);
        cluster.set_isolated(&[3], false);
        cluster.run_for(2 * cluster.delta())?;
        cluster.stats.recording = Some(Vec::new());
        for _ in 0..10 {
            let query = Query::Blocks { from: Locator::Last, wait: false };
            cluster.smuggle(3, 0, Message::Query(query));
        }
        cluster.run_for(millis(100))?;
        let sent = cluster.stats.recording.take().unwrap();
        let are_bare = sent.iter().filter_map(|message| match message {
            Message::Answer(Answer::Blocks { from: Locator::Last, blocks, .. }) => {
                Some(blocks[0].start == blocks[0].end())
            }
            _ => None,
        });
        // The other nine come from storage, and are recorded as one since they are equal.
        assert_eq!(are_bare.collect::<Vec<_>>(), [true, false]);
        Ok(())
    });
}

/// Its client has no receipt at all, so it looks like that of a new session.
fn lose_disk_with_unconfirmed_commits(cluster: &mut Cluster) -> CheckResult {
    cluster.world.hold(0, |from, _, parcel| {
        let message = Message::decode(parcel.joined());
        from == 3 && matches!(message, Ok(Message::Reply(crate::types::wire::Reply::Committed(_))))
    });
    cluster.submit(3, 20, 10);
    cluster.wait_for("their commit", |cluster| cluster.committed_by(PlayerId(3)) == 20)?;
    cluster.crash(3);
    cluster.world.release(0, false);
    cluster.replace_disk(3)?;
    cluster.grow(0, 8, 10)?;
    cluster.restart(3)
}

#[test]
fn a_session_from_before_the_checkpoint_is_rebuilt_without_waiting_for_older_history() {
    story(bulky(Setup::new(4, 1)), |cluster| {
        cluster.grow(0, 60, 40_000)?;
        narrow(cluster);
        lose_disk_with_unconfirmed_commits(cluster)?;
        cluster.submit(3, 5, 10);
        cluster.wait_for("the receipts", |cluster| cluster.acknowledged(3) == 25)?;
        assert!(cluster.horizon(3) > Point::default());
        assert_eq!(cluster.committed_by(PlayerId(3)), 25);
        Ok(())
    });
}

#[test]
fn a_session_whose_batches_are_pruned_everywhere_expires_and_is_not_taken_for_new() {
    story(pruning(Setup::new(4, 1)), |cluster| {
        lose_disk_with_unconfirmed_commits(cluster)?;
        cluster.wait_for("the jump", |cluster| !cluster.stats.jumped.is_empty())?;
        cluster.run_for(millis(20))?;
        cluster.crash(3);
        cluster.restart(3)?;
        cluster.settles()?;
        assert_eq!((cluster.acknowledged(3), cluster.committed_by(PlayerId(3))), (0, 20));
        cluster.grow(3, 1, 10)
    });
}

#[test]
fn a_bare_certificate_is_no_checkpoint_under_three_rounds() {
    let setup = Setup { observers: 1, rule: CommitRule::ThreeRound, ..Setup::new(4, 1) };
    story(pruning(with_byzantine(setup, 0, Deviation::Selective)), |cluster| {
        cluster.crash(4);
        cluster.stats.recording = Some(Vec::new());
        cluster.grow(1, 6, 10)?;
        let sent = cluster.stats.recording.take().unwrap();
        let mut votes = sent.iter().filter_map(|message| match message {
            Message::Sequencing(_, Sequencing::Header(it)) => Some(it.attestation.clone()),
            _ => None,
        });
        let tip = cluster.checker.history.tip();
        let mut attestations: Vec<_> =
            votes.by_ref().filter(|it| it.value.vote == tip && it.value.round3 != tip).collect();
        attestations.sort_by_key(|it| it.value.sender);
        attestations.dedup_by_key(|it| it.value.sender);
        let certificate = crate::types::Certificate { tip, path: Vec::new(), attestations };
        certificate.check_votes(cluster.newest()).unwrap();

        // Only the byzantine source's answers about the last block get through.
        cluster.world.hold(0, |from, _, parcel| match Message::decode(parcel.joined()) {
            Ok(Message::Answer(Answer::Blocks { from: Locator::Last, blocks, .. })) => {
                from != 0 || blocks[0].start != blocks[0].end()
            }
            _ => false,
        });
        cluster.restart(4)?;
        let blocks = vec![Block::bare(0, Seal::Commit(Arc::new(certificate)))];
        for _ in 0..30 {
            let (from, blocks) = (Locator::Last, blocks.clone());
            cluster.smuggle(0, 4, Message::Answer(Answer::Blocks { from, blocks, more: false }));
            cluster.run_for(millis(100))?;
        }
        assert!(cluster.replica(4).unwrap().counters().messages_refused > 0);
        assert!(cluster.stats.jumped.is_empty());
        cluster.world.release(0, false);
        cluster.wait_for("a true checkpoint", |cluster| cluster.stats.jumped == [4])
    });
}

#[test]
fn a_source_that_claims_to_have_pruned_does_not_make_an_archive_jump() {
    story(
        with_byzantine(Setup { observers: 1, ..Setup::new(4, 1) }, 0, Deviation::Selective),
        |cluster| {
            for _ in 0..12 {
                let gap = Gap::Forgotten { kept_from: Position(u64::MAX) };
                cluster.smuggle(0, 4, Message::Answer(Answer::Unavailable(gap)));
                cluster.run_for(millis(400))?;
                cluster.grow(1, 1, 10)?;
            }
            cluster.settles()?;
            assert!(cluster.stats.jumped.is_empty());
            Ok(())
        },
    );
}

#[test]
fn a_rolled_back_disk_halts_and_does_not_jump_over_what_it_has_forgotten() {
    let mut setup = pruning(Setup::new(4, 1));
    setup.byzantine.insert(PlayerId(3), Deviation::Selective);
    story(setup, |cluster| {
        cluster.grow(3, 1, 10)?;
        let backup = cluster.hosts.back_up(3).unwrap();
        cluster.grow(3, 12, 10)?;
        cluster.crash(3);
        cluster.grow(0, 8, 10)?;
        cluster.hosts.restore(3, backup, FIRST_DISK);
        cluster.restart(3)?;
        let has_halted = |it: &Cluster| it.replica(3).unwrap().halt() == Some(&Halt::RolledBack);
        cluster.wait_for("the halt", has_halted)
    });
}

/// One at a time, so never more than one disk is lost.
fn replace_disks(cluster: &mut Cluster, players: std::ops::Range<Host>) -> CheckResult {
    let last = players.end - 1;
    for host in players {
        cluster.crash(host);
        cluster.replace_disk(host)?;
        cluster.grow(if host == last { 0 } else { last }, 6, 10)?;
        cluster.restart(host)?;
        cluster.wait_for("its seat", |cluster| {
            let player = &cluster.newest().players[host];
            player.standing == Standing::Member
                && Some(player.incarnation) == cluster.hosts.incarnation(host)
        })?;
        cluster.run_for(2 * cluster.delta())?;
    }
    Ok(())
}

#[test]
fn a_master_with_a_new_disk_catches_up_after_every_replica_has_had_one() {
    story(pruning(untimed(Setup::new(4, 1))), |cluster| {
        cluster.carry_out(new_shares())?;
        cluster.grow(3, 6, 10)?;
        replace_disks(cluster, 0..4)?;
        cluster.settles()?;
        cluster.crash(4);
        cluster.hosts.replace_disk(4)?;
        cluster.restart(4)?;
        cluster.expect_within(60, "the master to reach the configuration in force", |cluster| {
            cluster.auditor(4).unwrap().committee().hash() == cluster.newest().hash()
        })
    });
}

#[test]
fn a_member_that_voted_for_a_closing_returns_after_the_others_have_had_new_disks() {
    story(pruning(untimed(Setup::new(5, 1))), |cluster| {
        cluster.hold(0, &hosts(0..4), &[4], |message| match message {
            Message::Sequencing(_, Sequencing::Header(it)) => {
                it.claims().vote.next.0 > 0 && it.sender().0 == 1
            }
            Message::Sequencing(_, Sequencing::Certificate(_)) | Message::Answer(_) => true,
            _ => false,
        });
        cluster.grow(1, 1, 10)?;
        assert_eq!(cluster.replica_overview(4).committed.length.0, 0);
        cluster.crash(4);
        cluster.world.release(0, false);
        cluster.grow(3, 6, 10)?;
        replace_disks(cluster, 0..4)?;
        cluster.restart(4)?;
        cluster.expect_within(60, "p4's seat", |cluster| cluster.newest().n() == 5)
    });
}

#[test]
fn a_player_that_was_removed_while_it_was_down_learns_of_it_from_peers_that_prune() {
    story(pruning(untimed(Setup::new(4, 1))), |cluster| {
        cluster.crash(3);
        cluster.grow(0, 6, 10)?;
        cluster.carry_out(OrderKind::Remove(PlayerId(3)))?;
        cluster.grow(0, 6, 10)?;
        cluster.restart(3)?;
        cluster.expect_within(60, "p3 to stop", |it| it.replica(3).unwrap().halt().is_some())
    });
}

#[test]
fn the_search_for_a_checkpoint_does_not_hide_that_the_queries_for_bodies_were_lost() {
    story(untimed(Setup { observers: 1, level: Level::ONE, ..Setup::new(4, 1) }), |cluster| {
        cluster.hold(0, &[4], &hosts(0..6), |it| matches!(it, Message::Query(Query::Bodies(_))));
        cluster.grow(0, 3, 10)?;
        cluster.run_for(cluster.delta())?;
        cluster.world.release(0, false);
        cluster.expect_within(3, "the bodies", |it| {
            it.replica(4).unwrap().counters().epochs_committed > 0
        })
    });
}

#[test]
fn signatures_alone_take_no_auditor_out_of_a_closing_that_may_still_need_it() {
    story(untimed(Setup { auditors: 4, t: 1, ..Setup::new(4, 1) }), |cluster| {
        cluster.hold(0, &hosts(0..7), &[7], |message| {
            !matches!(message, Message::Answer(Answer::Configurations { .. }))
        });
        for passed in 0..2 {
            cluster.carry_out(OrderKind::SetShares(vec![(PlayerId(0), quota(20 + passed))]))?;
            cluster.run_for(cluster.delta())?;
            cluster.smuggle(7, 4, Message::Query(Query::Configurations { from: 1 }));
            cluster.run_for(millis(10))?;
            assert_eq!(cluster.auditor(7).unwrap().committee().number, u64::from(passed));
        }
        Ok(())
    });
}
