//! The master does no harm, and every node says truly what the ledger needs.

use super::*;
use crate::lab::sim::setup::FIRST_DISK;
use crate::types::Change;

const MASTER: Host = 5;

fn cut_master_from_p3_and_p4(cluster: &mut Cluster) {
    [3, 4].into_iter().for_each(|host| cluster.world.cut(MASTER, host));
}

#[test]
fn a_master_that_misses_two_members_freezes_nobody_over_a_pause_of_one() {
    for quarters in 5..16 {
        story(Setup { timely: false, ..Setup::new(5, 1) }, |cluster| {
            cut_master_from_p3_and_p4(cluster);
            cluster.set_isolated(&[4], true);
            cluster.submit(0, 1, 8);
            cluster.run_for(cluster.delta() * quarters / 4)?;
            cluster.set_isolated(&[4], false);
            cluster.run_for(cluster.delta() * 10)?;
            assert_eq!(cluster.master_overview().needs, None);
            cluster.submit(0, 1, 8);
            cluster.wait_for("a commit", |cluster| cluster.acknowledged(0) == 2)?;

            [3, 4].into_iter().for_each(|host| cluster.world.heal(MASTER, host));
            cluster.run_for(cluster.delta() * 5)?;
            assert_eq!(cluster.stats.first_freeze, None);
            Ok(())
        });
    }
}

#[test]
fn an_order_freezes_nobody_until_n_minus_f_members_answer() {
    story(Setup { timely: false, ..Setup::new(5, 1) }, |cluster| {
        cut_master_from_p3_and_p4(cluster);
        cluster.run_for(cluster.delta() * 2)?;
        cluster.order(new_shares())?;
        cluster.run_for(cluster.delta() * 5)?;
        assert_eq!(cluster.stats.first_freeze, None);
        assert!(cluster.master_overview().needs.unwrap().contains("1 of p3, p4"));

        cluster.world.heal(MASTER, 3);
        cluster.wait_for("the order", |cluster| cluster.newest().number == 1)
    });
}

#[test]
fn a_member_whose_sync_hangs_blames_its_disk_and_is_not_seated_until_that_ends() {
    story(Setup::new(5, 1), |cluster| {
        cluster.crash(MASTER);
        cluster.fault_begins(4);
        cluster.set_disk_hangs(4, true);
        cluster.submit(0, 1, 8);
        cluster.run_for(cluster.delta() * 2)?;
        let overview = cluster.replica_overview(4);
        assert_eq!(overview.waiting_for, [PlayerId(4)]);
        assert!(overview.needs.unwrap().contains("a working disk for p4"));

        cluster.restart(MASTER)?;
        cluster.run_for(cluster.delta() * 40)?;
        let p4 = &cluster.newest().players[4];
        assert_eq!((cluster.newest().number, p4.standing), (1, Standing::Suspended));
        cluster.set_disk_hangs(4, false);
        cluster.settles()
    });
}

#[test]
fn a_ledger_that_commits_awaits_nobody_and_needs_nothing_even_without_its_master() {
    story(Setup { delay: Duration::from_millis(20), ..Setup::new(5, 1) }, |cluster| {
        cluster.crash(MASTER);
        cluster.saturate(0, 10, 8);
        for _ in 0..50 {
            cluster.run_for(cluster.delta() / 7)?;
            let overview = cluster.replica_overview(1);
            assert_eq!((overview.waiting_for, overview.needs), (vec![], None));
        }
        Ok(())
    });
}

#[test]
fn without_the_master_and_a_member_the_replicas_say_what_is_needed_even_when_idle() {
    story(Setup::new(5, 1), |cluster| {
        cluster.crash(MASTER);
        cluster.crash(4);
        for transactions in [0, 1] {
            cluster.submit(0, transactions, 8);
            cluster.run_for(cluster.delta() * 6)?;
            let needs = cluster.replica_overview(1).needs.unwrap();
            assert!(needs.contains("the master, to go on without p4"), "{needs}");
        }
        Ok(())
    });
}

#[test]
fn with_more_than_f_disks_lost_the_master_asks_for_disks_and_not_for_members() {
    story(Setup::new(5, 1), |cluster| {
        for host in [3, 4] {
            cluster.crash(host);
            cluster.replace_disk(host)?;
        }
        [3, 4].into_iter().try_for_each(|host| cluster.restart(host))?;
        cluster.submit(0, 1, 8);
        cluster.run_for(cluster.delta() * 10)?;
        let needs = cluster.master_overview().needs.unwrap();
        assert!(needs.contains("data directories or keys of 1 of p3, p4"), "{needs}");
        Ok(())
    });
}

#[test]
fn an_order_just_after_a_cut_freezes_nobody() {
    story(Setup { timely: false, ..Setup::new(5, 1) }, |cluster| {
        cluster.run_for(cluster.delta() * 3)?;
        cut_master_from_p3_and_p4(cluster);
        cluster.order(new_shares())?;
        cluster.run_for(cluster.delta())?;
        cluster.submit(0, 1, 8);
        cluster.wait_for("a commit", |cluster| cluster.acknowledged(0) == 1)
    });
}

#[test]
fn without_patience_a_member_whose_syncs_take_less_than_delta_is_seated_under_load() {
    let delay = Duration::from_millis(20);
    story(without_patience(Setup { timely: false, delay, ..Setup::new(5, 1) }), |cluster| {
        cluster.crash(4);
        cluster.saturate(0, 1, 8);
        cluster.wait_for("the suspension", |cluster| cluster.newest().number == 1)?;
        cluster.restart(4)?;
        for _ in 0..10 {
            cluster.set_disk_hangs(4, true);
            cluster.run_for(cluster.delta() * 4 / 10)?;
            cluster.set_disk_hangs(4, false);
            cluster.run_for(Duration::from_micros(100))?;
        }
        assert_eq!(cluster.newest().players[4].standing, Standing::Member);
        Ok(())
    });
}

#[test]
fn old_disks_that_come_back_are_not_replaced_by_the_requests_of_the_new_ones() {
    for returned in [&[3][..], &[3, 4]] {
        story(Setup { timely: false, ..Setup::new(5, 1) }, |cluster| {
            let old = [3, 4].map(|host| cluster.hosts.back_up(host));
            for host in [3, 4] {
                cluster.crash(host);
                cluster.replace_disk(host)?;
                cluster.restart(host)?;
            }
            cluster.run_for(cluster.delta() * 10)?;
            assert_eq!(cluster.newest().number, 0);

            returned.iter().for_each(|host| cluster.crash(*host));
            cluster.run_for(cluster.delta() * 2)?;
            for (host, disk) in returned.iter().zip(old) {
                cluster.hosts.restore(*host, disk.unwrap(), FIRST_DISK);
                cluster.restart(*host)?;
            }
            cluster.submit(0, 1, 8);
            cluster.settles()?;
            let changes = cluster.checker.history.committees().iter().flat_map(|it| &it.changes);
            assert_eq!(
                changes.filter(|it| matches!(it, Change::Rejoined(_))).count(),
                2 - returned.len()
            );
            Ok(())
        });
    }
}

#[test]
fn an_idle_ledger_without_room_awaits_a_member_until_its_new_disk_is_listed() {
    story(Setup { timely: false, ..Setup::new(3, 1) }, |cluster| {
        cluster.order(new_shares())?;
        cluster.run_for(cluster.delta() * 2)?;
        cluster.hold(0, &hosts(0..4), &[2], |it| matches!(it, Message::Answer(_)));
        cluster.crash(2);
        cluster.replace_disk(2)?;
        cluster.restart(2)?;
        cluster.run_for(cluster.delta())?;
        assert_eq!(cluster.master_overview().waiting_for, [PlayerId(2)]);
        cluster.world.release(0, false);
        cluster.settles()?;
        cluster.run_for(cluster.delta())?;
        assert_eq!(cluster.master_overview().waiting_for, []);
        Ok(())
    });
}
