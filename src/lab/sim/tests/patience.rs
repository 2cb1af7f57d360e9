//! Nobody holds the ledger up. The checker times every pause, and guards every follower's seat.

use super::*;
use crate::lab::misbehave::AuditorMisbehaviour;
use crate::lab::sim::scenario::MessageKind;
use crate::lab::sim::setup::{auditor_key, authority_key, player_key};
use crate::protocol::da2a::Pattern;
use crate::service::Tuning;
use crate::types::wire::{Answer, Request, Sequencing};
use crate::types::{
    AuditorId, Cause, Change, Finding, Incarnation, Lapse, Level, Order, Reconfig, Record, Rejoin,
    Signed, Verdict,
};

const MASTER: Host = 5;

/// Five players with the default settings, this far apart.
fn five(delay: u64) -> Setup {
    Setup { delay: millis(delay), window: 32, tuning: Tuning::default(), ..Setup::new(5, 1) }
}

impl Cluster {
    /// Runs with a transaction of p0 every 50 ms, and returns the longest wait that one had.
    fn longest_wait(&mut self, span: Duration) -> CheckResult<Duration> {
        let (end, before) = (self.now() + span, self.acknowledged(0));
        let mut submitted = 0;
        while self.now() < end {
            self.submit(0, 1, 8);
            submitted += 1;
            self.run_for(millis(50))?;
        }
        self.wait_for("the receipts", |cluster| cluster.acknowledged(0) == before + submitted)?;
        Ok(self.stats.latencies[&PlayerId(0)][before..].iter().copied().max().unwrap())
    }
}

fn unseated(player: u16, cause: Cause) -> Change {
    Change::Unseated { player: PlayerId(player), cause }
}

#[test]
fn a_crash_pauses_the_others_for_patience_and_a_closing() {
    for (auditors, t, limit) in [(1, 0, 600), (4, 1, 1_000)] {
        story(Setup { auditors, t, ..five(20) }, |cluster| {
            cluster.longest_wait(millis(500))?;
            (4..=4 + usize::from(t)).for_each(|host| cluster.crash(host));
            assert!(cluster.longest_wait(millis(2_000))? < millis(limit));
            assert_eq!(cluster.changes(), [unseated(4, Cause::Absent)]);
            Ok(())
        });
    }
}

#[test]
fn at_level_one_an_absence_is_recorded_as_silence_just_as_soon() {
    story(Setup { level: Level::ONE, ..five(20) }, |cluster| {
        cluster.crash(4);
        assert!(cluster.longest_wait(millis(1_000))? < millis(600));
        assert!(matches!(cluster.changes()[..], [Change::Suspended { player: PlayerId(4), .. }]));
        Ok(())
    });
}

#[test]
fn each_player_in_turn_stops_and_returns_with_no_fault_on_its_record() {
    story(five(20), |cluster| {
        for host in 1..5 {
            cluster.submit(host, 3, 8);
            cluster.stop(host);
            assert!(cluster.longest_wait(millis(1_000))? < millis(300));
            cluster.restart(host)?;
            assert!(cluster.longest_wait(millis(1_500))? < millis(300));
            let id = host as u16;
            assert!(
                cluster
                    .changes()
                    .ends_with(&[unseated(id, Cause::Left), Change::Seated(PlayerId(id))])
            );
            assert_eq!(cluster.acknowledged(id), 3);
        }
        Ok(())
    });
}

#[test]
fn a_player_with_a_new_disk_leaves_while_it_fetches_the_ledger() {
    story(five(1), |cluster| {
        cluster.submit(1, 60, 8);
        cluster.settles()?;
        cluster.order(new_shares())?;
        cluster.settles()?;
        cluster.hold(0, &[0, 1, 2, 3, MASTER], &[4], |it| matches!(it, Message::Answer(_)));
        cluster.crash(4);
        cluster.replace_disk(4)?;
        cluster.restart(4)?;
        assert!(cluster.longest_wait(millis(1_000))? < millis(100));
        assert_eq!(cluster.newest().changes, [unseated(4, Cause::Left)]);
        cluster.world.release(0, true);
        cluster.settles()
    });
}

#[test]
fn a_player_that_delays_all_that_it_sends_stays_out_until_it_is_prompt() {
    story(five(1), |cluster| {
        cluster.fault_begins(4);
        cluster.world.set_extra_delay(4, millis(900));
        cluster.longest_wait(millis(3_000))?;
        assert!(cluster.longest_wait(millis(10_000))? < millis(20));
        assert_eq!(cluster.newest().number, 1);
        cluster.world.set_extra_delay(4, Duration::ZERO);
        cluster.settles()
    });
}

#[test]
fn a_member_that_answers_probes_but_is_always_late_empties_its_account() {
    story(with_byzantine(five(1), 4, Deviation::Selective), |cluster| {
        cluster.saturate(0, 1, 8);
        let start = cluster.now();
        while cluster.standing(4) == Standing::Member {
            assert!(cluster.now().since(start) < millis(8_000));
            cluster.hold(0, &[4], &hosts(0..6), |it| MessageKind::Sequencing.covers(it));
            cluster.run_for(millis(900))?;
            cluster.world.release(0, true);
            cluster.run_for(millis(1))?;
        }
        assert_eq!(cluster.changes()[0], unseated(4, Cause::Late));
        Ok(())
    });
}

#[test]
fn an_account_outlives_configurations_and_the_masters_restarts() {
    story(with_byzantine(five(1), 4, Deviation::Selective), |cluster| {
        cluster.saturate(0, 1, 8);
        for _ in 0..4 {
            cluster.hold(0, &[4], &hosts(0..6), |it| MessageKind::Sequencing.covers(it));
            cluster.run_for(millis(1_500))?;
            cluster.order(new_shares())?;
            cluster.world.release(0, true);
            cluster.run_for(millis(20))?;
            cluster.crash(MASTER);
            cluster.restart(MASTER)?;
        }
        assert!(cluster.changes().contains(&unseated(4, Cause::Late)));
        Ok(())
    });
}

#[test]
fn one_slow_sync_costs_nothing_and_slow_syncs_cost_the_seat_until_they_end() {
    story(five(1), |cluster| {
        let slow_sync = |cluster: &mut Cluster, takes| {
            cluster.set_disk_hangs(4, true);
            cluster.submit(0, 1, 8);
            cluster.run_for(takes)?;
            cluster.set_disk_hangs(4, false);
            cluster.run_for(Duration::from_micros(50))
        };
        cluster.fault_begins(4);
        slow_sync(cluster, millis(1_000))?;
        cluster.run_for(millis(100))?;
        assert_eq!(cluster.changes(), []);
        (0..8).try_for_each(|_| slow_sync(cluster, millis(2_800)))?;
        assert_eq!((cluster.newest().number, cluster.standing(4)), (1, Standing::Suspended));
        cluster.settles()
    });
}

#[test]
fn a_pause_of_the_whole_machine_and_a_distant_player_raise_no_alarm() {
    story(five(5), |cluster| {
        hosts(0..6)
            .into_iter()
            .filter(|it| *it != 4)
            .for_each(|it| cluster.world.connect(4, it, millis(150)));
        cluster.surroundings.slowdowns += 1;
        cluster.run_for(millis(1_000))?;
        cluster.saturate(0, 4, 8);
        for _ in 0..3 {
            cluster.run_for(millis(1_234))?;
            cluster.hosts.all().for_each(|host| cluster.world.pause(host));
            cluster.run_for(cluster.delta() * 3)?;
            cluster.hosts.all().for_each(|host| cluster.world.resume(host));
        }
        cluster.run_for(cluster.delta())?;
        assert_eq!(cluster.changes(), []);
        Ok(())
    });
}

#[test]
fn a_member_that_is_prompt_only_towards_the_master_is_prompt_for_all() {
    story(with_byzantine(five(1), 4, Deviation::Selective), |cluster| {
        cluster.hold(0, &[4], &hosts(0..4), |_| true);
        cluster.longest_wait(millis(1_000))?;
        assert!(cluster.longest_wait(millis(3_000))? < millis(20));
        Ok(())
    });
}

#[test]
fn a_sole_relay_that_takes_nothing_from_a_member_brings_a_complaint() {
    let mut setup = with_byzantine(five(1), 0, Deviation::Selective);
    setup.tuning.pattern = Pattern::Relays(1);
    story(setup, |cluster| {
        // What p1 queues for its only link stays there, so it holds its batches back.
        cluster.world.cut(0, 1);
        let filler = Message::Answer(Answer::Body {
            epoch: Default::default(),
            body: vec![0; 60_000].into(),
        });
        cluster.smuggle(1, 0, filler);
        let start = cluster.now();
        cluster.submit(1, 1, 8);
        cluster.wait_for("the receipt", |cluster| cluster.acknowledged(1) == 1)?;
        assert!(cluster.now().since(start) < cluster.delta() * 5 / 4);
        Ok(())
    });
}

#[test]
fn four_of_thirteen_that_stay_silent_and_take_turns_to_rejoin_are_out_within_six_deltas() {
    for answers_probes in [false, true] {
        let setup =
            (9..13).fold(Setup::new(13, 4), |it, id| with_byzantine(it, id, Deviation::Selective));
        story(setup, |cluster| {
            cluster.hold(0, &hosts(9..13), &hosts(0..14), move |message| match message {
                Message::Oversight(_, Oversight::Echo(_)) => !answers_probes,
                Message::Sequencing(_, Sequencing::Sending(_))
                | Message::Oversight(_, Oversight::Finding(_)) => false,
                _ => true,
            });
            let start = cluster.now();
            cluster.submit(0, 1, 8);
            for (turn, host) in (0..).zip((9..13).cycle()).take_while(|(turn, _)| *turn < 60) {
                let (player, committee) = (PlayerId(host as u16), cluster.newest().clone());
                let rejoin = Rejoin { player, incarnation: Incarnation(1000 + turn) };
                let rejoin = Finding::Rejoin(Signed::new(rejoin, &committee, player_key(player)));
                cluster.smuggle(
                    host,
                    13,
                    committee.oversight(Oversight::Finding(Box::new(rejoin))),
                );
                cluster.smuggle(
                    host,
                    13,
                    Message::Sequencing(0, Sequencing::Sending(Default::default())),
                );
                if cluster.run_until(start + cluster.delta() * (turn as u32 + 1) / 10, |it| {
                    it.length() > 0
                })? {
                    break;
                }
            }
            assert_eq!(cluster.length(), 1);
            Ok(())
        });
    }
}

#[test]
fn the_wait_for_a_seat_doubles_and_is_waived_when_the_ledger_needs_the_room() {
    story(Setup { tuning: Tuning::default(), ..Setup::new(4, 1) }, |cluster| {
        let mut waits = Vec::new();
        for _ in 0..6 {
            cluster.stop(3);
            cluster.run_for(millis(200))?;
            cluster.restart(3)?;
            let start = cluster.now();
            cluster.wait_for("the seat", |cluster| cluster.standing(3) == Standing::Member)?;
            waits.push(cluster.now().since(start));
            cluster.run_for(millis(100))?;
        }
        assert!(
            waits[0] < millis(500) && (millis(8_000)..millis(8_500)).contains(&waits[5]),
            "{waits:?}"
        );
        cluster.stop(3);
        cluster.run_for(millis(200))?;
        cluster.restart(3)?;
        cluster.crash(2);
        assert!(cluster.longest_wait(millis(1_000))? < millis(600));
        assert_eq!(
            cluster.newest().changes,
            [Change::Seated(PlayerId(3)), unseated(2, Cause::Absent)]
        );
        Ok(())
    });
}

#[test]
fn a_byzantine_auditor_cannot_keep_a_record_for_later() {
    let mut setup = Setup { auditors: 4, t: 1, ..five(1) };
    setup.byzantine_auditors.insert(AuditorId(3), AuditorMisbehaviour::Late);
    story(setup, |cluster| {
        let (committee, epoch) = (cluster.newest().clone(), cluster.checker.history.tip().next);
        let records = [0, 3].map(AuditorId).map(|auditor| {
            let verdict = Verdict::Unseat { epoch, lapse: Lapse::Absent };
            let record = Record { auditor, player: PlayerId(4), verdict };
            Signed::new(record, &committee, auditor_key(auditor))
        });
        cluster.longest_wait(cluster.delta() * 2)?;
        let reconfig =
            Reconfig { findings: vec![Finding::Records(records.to_vec())], endorsements: vec![] };
        for auditor in 5..8 {
            cluster.smuggle(
                8,
                auditor,
                committee.oversight(Oversight::Reconfig(reconfig.clone().into())),
            );
        }
        cluster.order(new_shares())?;
        cluster.longest_wait(cluster.delta())?;
        assert_eq!(cluster.changes(), [Change::SharesSet]);
        Ok(())
    });
}

#[test]
fn the_level_is_raised_only_while_every_player_is_known_to_know_it() {
    story(Setup { level: Level::ONE, ..five(1) }, |cluster| {
        cluster.crash(4);
        cluster.run_for(cluster.delta() * 2)?;
        let order = Order { number: 1, command: OrderKind::RaiseLevel(Level::TWO) };
        let order = order.sign(cluster.newest(), authority_key());
        cluster.inject(
            cluster.authority,
            MASTER,
            Message::Request(Request::Order(order.clone().into())),
        )?;
        cluster.run_for(cluster.delta())?;
        assert_eq!(cluster.newest().level, Level::ONE);
        cluster.restart(4)?;
        cluster.order(order.value.command)?;
        cluster.settles()?;
        assert_eq!(cluster.newest().level, Level::TWO);
        Ok(())
    });
}

#[test]
fn the_last_member_to_be_heard_after_the_whole_network_was_down_keeps_its_seat() {
    story(Setup::new(5, 1), |cluster| {
        cluster.surroundings.slowdowns += 1;
        cluster.hold(3, &[3], &hosts(0..6), |_| true);
        cluster.submit(0, 1, 8);
        cluster.run_for(millis(20))?;
        cluster.hold(0, &hosts(0..6), &hosts(0..6), |_| true);
        cluster.run_for(millis(900))?;
        cluster.world.release(0, true);
        cluster.run_for(millis(100))?;
        cluster.world.release(3, true);
        cluster.settles()?;
        assert_eq!(cluster.changes(), []);
        Ok(())
    });
}

#[test]
fn a_closing_just_after_the_start_gives_a_silent_proposer_no_more_time_than_a_later_one() {
    let mut setup = Setup { auditors: 4, t: 1, delay: Duration::from_micros(300), ..five(1) };
    setup.byzantine_auditors.insert(AuditorId(0), AuditorMisbehaviour::Silent);
    let mut cluster = Cluster::new(setup, 1, None).unwrap();
    cluster.run_for(millis(5)).unwrap();
    cluster.carry_out(new_shares()).unwrap();
    let limit = 2 * cluster.setup.tuning.prompt_time();
    assert!(cluster.now().since(Default::default()) < limit, "{:?}", cluster.now());
}
