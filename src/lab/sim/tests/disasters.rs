//! Recovery after more than f lost disks, or a lost master.

use super::*;
use crate::lab::sim::cluster::{Disaster, MasterFate};
use crate::lab::sim::scenario::MessageKind;
use crate::types::wire::{Locator, Query, RecoveryStep, Request, Sequencing};
use crate::types::{Assurance, Level};

fn all_but_p0(n: usize, master: MasterFate) -> Disaster {
    Disaster { lost: hosts(1..n), survivor: 0, trusted: 1, master }
}

impl Cluster {
    fn recoveries(&self) -> Vec<Assurance> {
        self.checker.history.committees().iter().filter_map(|it| it.recovery()).collect()
    }

    fn freeze(&mut self, from: Host, to: Host) -> CheckResult {
        let step = RecoveryStep::Freeze(*self.newest().hash());
        self.inject(from, to, Message::Request(Request::Recovery(step)))?;
        self.run_for(millis(10))
    }
}

#[test]
fn a_commit_that_the_survivor_only_voted_for_is_kept() {
    use Assurance::{Complete, Unconfirmed};
    use MasterFate::{DisksLost, Intact, KeysLost};
    for (fate, assurance) in [(Intact, Complete), (DisksLost, Unconfirmed), (KeysLost, Unconfirmed)]
    {
        let spare_auditors = u16::from(fate == KeysLost);
        story(Setup { spare_auditors, level: Level::ONE, ..Setup::new(5, 1) }, |cluster| {
            cluster.hold(0, &hosts(1..5), &[0], |message| match message {
                Message::Sequencing(_, Sequencing::Header(it)) => {
                    it.claims().vote.next.0 > 0 && it.sender().0 == 1
                }
                Message::Sequencing(_, Sequencing::Certificate(_)) | Message::Answer(_) => true,
                _ => false,
            });
            cluster.submit(1, 3, 8);
            cluster.wait_for("the receipts", |cluster| cluster.acknowledged(1) == 3)?;
            assert_eq!(cluster.replica_overview(0).committed.length.0, 0);
            assert!(cluster.strike(&all_but_p0(5, fate))?);
            cluster.world.release(0, false);
            (0..5).for_each(|member| cluster.submit(member, 1, 8));
            cluster.settles()?;
            assert_eq!((cluster.recoveries(), cluster.length()), (vec![assurance], 8));
            assert_eq!(cluster.newest().level, Level::TWO);
            Ok(())
        });
    }
}

#[test]
fn there_is_no_recovery_while_an_ordinary_closing_is_possible() {
    story(Setup::new(5, 1), |cluster| {
        cluster.strike(&Disaster { lost: vec![4], ..all_but_p0(5, MasterFate::Intact) })?;
        cluster.settles()?;
        assert!(cluster.recoveries().is_empty());
        assert!(cluster.changes().contains(&Change::Rejoined(PlayerId(4))));
        Ok(())
    });
}

#[test]
fn members_that_stay_down_are_suspended_and_return_later() {
    story(Setup::new(5, 1), |cluster| {
        cluster.strike(&all_but_p0(5, MasterFate::Intact))?;
        [3, 4].into_iter().for_each(|host| cluster.crash(host));
        cluster.submit(1, 1, 8);
        cluster.wait_for("a commit", |cluster| cluster.acknowledged(1) == 1)?;
        assert_eq!((cluster.newest().number, cluster.newest().n()), (1, 3));
        [3, 4].into_iter().try_for_each(|host| cluster.restart(host))?;
        cluster.settles()
    });
}

/// The master has all that it needs to sign, and gets it only after the recovery.
#[test]
fn auditors_that_have_vouched_sign_no_successor_even_after_a_restart() {
    story(Setup { auditors: 4, t: 1, timely: false, ..Setup::new(4, 1) }, |cluster| {
        cluster.hold(0, &hosts(4..8), &hosts(4..8), |it| MessageKind::Agreement.covers(it));
        cluster.order(new_shares())?;
        cluster.run_for(millis(50))?;
        for auditor in 4..7 {
            cluster.freeze(cluster.authority, auditor)?;
        }
        cluster.crash(4);
        cluster.restart(4)?;
        cluster.world.release(0, true);
        cluster.run_for(20 * cluster.delta())?;
        assert_eq!(cluster.newest().number, 0);

        // No disk is lost, but the recovery has begun and so must be finished.
        cluster.strike(&Disaster { lost: vec![], ..all_but_p0(4, MasterFate::Intact) })?;
        cluster.settles()?;
        assert_eq!(
            (cluster.recoveries(), cluster.newest().last_order),
            (vec![Assurance::Complete], 1)
        );
        Ok(())
    });
}

#[test]
fn only_the_authority_freezes_a_member_and_its_recovery_then_goes_through() {
    story(Setup::new(3, 1), |cluster| {
        cluster.submit(0, 1, 8);
        cluster.wait_for("a commit", |cluster| cluster.acknowledged(0) == 1)?;
        cluster.freeze(cluster.hosts.client_of(0).unwrap(), 0)?;
        assert!(!cluster.replica_overview(0).frozen);

        cluster.world.connect(cluster.authority, 0, millis(1));
        cluster.run_for(millis(100))?;
        cluster.freeze(cluster.authority, 0)?;
        assert!(cluster.replica_overview(0).frozen);
        cluster.strike(&Disaster { lost: vec![], ..all_but_p0(3, MasterFate::Intact) })?;
        cluster.submit(1, 1, 8);
        cluster.settles()?;
        assert_eq!(cluster.recoveries(), [Assurance::Complete]);
        Ok(())
    });
}

#[test]
fn a_recovery_keeps_every_commit_whenever_everything_crashes() {
    let tellings = with_a_crash_at_every_step(
        &Setup::new(3, 1),
        1,
        |cluster| {
            cluster.submit(1, 40, 8);
            cluster.wait_for("some receipts", |cluster| cluster.acknowledged(1) > 0)?;
            cluster.strike(&all_but_p0(3, MasterFate::Intact)).map(drop)
        },
        |cluster| {
            cluster.newest().number == 1 && cluster.checker.history.tip() > cluster.newest().base
        },
        |cluster| {
            cluster.settles()?;
            assert_eq!((cluster.recoveries(), cluster.length()), (vec![Assurance::Complete], 40));
            Ok(())
        },
    );
    assert!(tellings > 10, "{tellings}");
}

#[test]
fn a_survivor_that_once_jumped_is_enough_to_recover_with_a_new_master() {
    story(pruning(untimed(Setup { spare_auditors: 1, ..Setup::new(4, 1) })), |cluster| {
        // It has yet to fetch the closings that it jumps over.
        cluster.hold(0, &[0], &hosts(1..4), |message| {
            matches!(message, Message::Query(Query::Blocks { from, .. }) if *from == Locator::closing(1))
        });
        cluster.crash(0);
        cluster.grow(1, 2, 10)?;
        cluster.carry_out(new_shares())?;
        cluster.grow(1, 12, 10)?;
        cluster.restart(0)?;
        cluster.wait_for("its seat", |cluster| cluster.newest().n() == 4)?;
        cluster.grow(1, 2, 10)?;
        cluster.run_for(2 * cluster.delta())?;
        let master = MasterFate::KeysLost;
        assert!(cluster.strike(&Disaster {
            lost: hosts(1..4),
            survivor: 0,
            trusted: 1,
            master
        })?);
        // The new auditor is first started for the recovery.
        cluster.crash(5);
        cluster.hosts.replace_disk(5)?;
        cluster.restart(5)?;
        cluster.expect_within(60, "a recovery", |cluster| cluster.newest().recovery().is_some())
    });
}

#[test]
fn auditors_do_not_sign_the_same_record_without_pause_when_most_members_start_from_nothing() {
    story(Setup { level: Level::ONE, auditors: 4, t: 1, ..Setup::new(5, 1) }, |cluster| {
        cluster.grow(0, 3, 8)?;
        cluster.run_for(cluster.delta() * 2)?;
        // The members cannot catch up, so their answers name an epoch that is long past.
        cluster.hold(0, &[0], &hosts(1..5), |message| matches!(message, Message::Answer(_)));
        assert!(cluster.strike(&all_but_p0(5, MasterFate::Intact))?);
        cluster.hold(1, &[cluster.authority], &hosts(0..9), |_| true);
        let before = cluster.stats.messages;
        cluster.run_for(cluster.delta() / 4)?;
        let sent = cluster.stats.messages - before;
        assert!(sent < 5_000, "{sent} messages");
        Ok(())
    });
}
