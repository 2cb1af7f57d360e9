//! Orders that change f, the window, the commit rule, the auditors and the authority.

use super::*;
use crate::lab::sim::setup::{master, second_auditor_key, second_authority_key};
use crate::types::wire::{Answer, Query};
use crate::types::{AuditorId, CommitRule, Epoch, Halt, Hash};

fn with_spares(n: u16, spare_auditors: u16) -> Setup {
    Setup { spare_auditors, ..Setup::new(n, 1) }
}

impl Cluster {
    fn carry_out_under_load(&mut self, command: OrderKind) -> CheckResult {
        (0..self.setup.n).for_each(|member| self.submit(member.into(), 40, 8));
        self.carry_out(command)
    }
}

#[test]
fn a_higher_f_rides_out_more_crashes_and_a_lower_one_makes_room() {
    story(Setup::new(7, 1), |cluster| {
        cluster.carry_out_under_load(OrderKind::SetTerms {
            f: 2,
            window: 2,
            rule: CommitRule::ThreeRound,
        })?;
        assert_eq!(cluster.newest().round3_quorum(), 3);
        cluster.settles()?;
        [5, 6].into_iter().for_each(|host| cluster.crash(host));
        cluster.submit(0, 1, 8);
        cluster.wait_for("a commit without two", |cluster| cluster.acknowledged(0) == 41)?;

        cluster.crash(4);
        cluster.order(OrderKind::SetTerms { f: 1, window: 32, rule: CommitRule::TwoRound })?;
        cluster.submit(0, 1, 8);
        cluster.wait_for("a commit without three", |cluster| cluster.acknowledged(0) == 42)?;
        [4, 5, 6].into_iter().try_for_each(|host| cluster.restart(host))?;
        cluster.settles()
    });
}

#[test]
fn a_single_master_grows_into_four_which_go_on_without_the_first() {
    story(with_spares(4, 3), |cluster| {
        cluster.carry_out_under_load(OrderKind::SetMaster(master(0..4, 1)))?;
        cluster.settles()?;
        [3, 4].into_iter().for_each(|host| cluster.crash(host));
        cluster.submit(0, 1, 8);
        cluster.wait_for("a commit without p3 and a0", |cluster| cluster.acknowledged(0) == 41)?;
        [3, 4].into_iter().try_for_each(|host| cluster.restart(host))?;
        cluster.settles()
    });
}

#[test]
fn a_retired_auditor_stays_until_the_members_have_committed_and_then_reads_no_more() {
    story(with_spares(3, 1), |cluster| {
        // There is no room, so nothing commits while p2 is down.
        cluster.crash(2);
        cluster.order(OrderKind::SetMaster(master(1..2, 0)))?;
        cluster.wait_for("the order", |cluster| cluster.newest().last_order == 1)?;
        cluster.run_for(Duration::from_secs(15))?;
        assert_eq!(cluster.auditor(3).unwrap().halt(), None);

        cluster.restart(2)?;
        cluster.wait_for("its exit", |cluster| cluster.auditor(3).unwrap().halt().is_some())?;
        assert_eq!(
            (cluster.auditor(3).unwrap().halt(), cluster.length()),
            (Some(&Halt::Retired), 0)
        );

        for (auditor, is_served) in [(3, false), (4, true)] {
            cluster.stats.recording = Some(Vec::new());
            let query = Query::Bodies(vec![(Epoch(0), Hash::default())]);
            cluster.inject(auditor, 0, Message::Query(query))?;
            cluster.run_for(millis(20))?;
            let mut sent = cluster.stats.recording.iter().flatten();
            assert_eq!(
                sent.any(|it| matches!(it, Message::Answer(Answer::Unavailable(_)))),
                is_served
            );
        }
        Ok(())
    });
}

#[test]
fn nodes_that_were_down_through_a_change_of_every_auditor_find_their_places() {
    story(Setup { auditors: 4, t: 1, ..with_spares(5, 4) }, |cluster| {
        let (player, old, new) = (4, 5, 12);
        [player, old, new].into_iter().for_each(|host| cluster.crash(host));
        cluster.carry_out_under_load(OrderKind::SetMaster(master(4..8, 1)))?;
        cluster.carry_out_under_load(new_shares())?;
        (6..9).for_each(|host| cluster.crash(host));
        [player, old, new].into_iter().try_for_each(|host| cluster.restart(host))?;
        // The next order needs the newcomer.
        cluster.crash(9);
        cluster.carry_out_under_load(OrderKind::SetShares(vec![]))?;
        cluster.settles()?;
        assert_eq!(cluster.auditor(old).unwrap().committee().hash(), cluster.newest().hash());
        Ok(())
    });
}

#[test]
fn the_only_auditor_and_the_authority_go_on_under_new_keys() {
    story(Setup::new(4, 1), |cluster| {
        let mut rekeyed = master(0..1, 0);
        rekeyed.auditors[0].key = second_auditor_key(AuditorId(0)).public();
        cluster.carry_out_under_load(OrderKind::SetMaster(rekeyed))?;
        cluster
            .carry_out_under_load(OrderKind::ChangeAuthority(second_authority_key().public()))?;
        cluster.carry_out_under_load(new_shares())?;
        cluster.settles()
    });
}

#[test]
fn the_master_is_replaced_whenever_everything_crashes() {
    let tellings = with_a_crash_at_every_step(
        &with_spares(3, 1),
        1,
        |cluster| {
            cluster.submit(0, 1, 8);
            cluster.order(OrderKind::SetMaster(master(1..2, 0)))
        },
        |cluster| {
            cluster.newest().number == 1 && cluster.checker.history.tip() > cluster.newest().base
        },
        |cluster| {
            cluster.order(new_shares())?;
            cluster.settles()?;
            assert_eq!((cluster.newest().last_order, cluster.length()), (2, 1));
            Ok(())
        },
    );
    assert!(tellings > 10, "{tellings}");
}
