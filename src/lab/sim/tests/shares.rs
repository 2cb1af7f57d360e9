//! A narrow link costs its player some of its share, and nobody else can make it seem narrow.

use super::*;
use crate::lab::sim::scenario::MessageKind;
use crate::lab::sim::world::{DEFAULT_RATE, Transport};
use crate::types::wire::{Mode, Probe, Report, Request, Sequencing, Want};
use crate::types::{Epoch, FULL_PACE, Time, Tip};

impl Cluster {
    fn pace(&self, player: usize) -> u8 {
        self.newest().players[player].pace
    }
}

/// A committee whose links, not its delays, limit it.
fn heavily_loaded(n: u16, f: u16) -> Setup {
    let mut setup = Setup { quotas: vec![16; n.into()], ..Setup::new(n, f) };
    setup.delay = Duration::from_millis(1);
    setup.tuning.least_rate = LOADED_RATE / 4;
    setup
}

const LOADED_RATE: u64 = 600_000;

fn load(cluster: &mut Cluster) {
    for host in 0..cluster.setup.n.into() {
        cluster.world.set_rate(host, LOADED_RATE);
        cluster.saturate(host, 100, 1_000);
    }
}

#[test]
fn a_victim_cannot_be_framed_as_slow() {
    story(with_byzantine(heavily_loaded(4, 1), 3, Deviation::Selective), |cluster| {
        load(cluster);
        // p3 ignores p1's bodies, and p0 gets them only by repair, so f+1 reports name p1.
        cluster.hold(0, &[1], &[0, 3], |it| MessageKind::Bodies.covers(it));
        cluster.wait_for_message(|message| {
            matches!(message, Oversight::Probe(Probe { timing: true, .. }))
        })?;
        cluster.run_for(cluster.delta() * 20)?;
        assert_eq!((cluster.standing(1), cluster.pace(1)), (Standing::Member, FULL_PACE));
        assert!(cluster.committed_by(PlayerId(1)) > 100);
        Ok(())
    });
}

#[test]
fn a_member_that_serves_observers_is_not_taken_for_slow() {
    // Observers that start late have a backlog that outlasts a timing.
    for absence in [0, 3] {
        story(Setup { observers: 3, ..heavily_loaded(4, 1) }, |cluster| {
            (4..7).for_each(|observer| cluster.crash(observer));
            // They reach only p0, or they would load all members alike.
            (4..7).for_each(|observer| (1..4).for_each(|host| cluster.world.cut(observer, host)));
            load(cluster);
            cluster.run_for(cluster.delta() * absence)?;
            (4..7).try_for_each(|observer| cluster.restart(observer))?;
            cluster.wait_for_message(|it| {
                matches!(it, Oversight::Probe(Probe { timing: true, .. }))
            })?;
            cluster.run_for(cluster.delta() * 5)?;
            assert_eq!(cluster.newest().number, 0);
            (0..4).for_each(|host| cluster.saturate(host, 0, 0));
            cluster.settles()
        });
    }
}

#[test]
fn nodes_that_keep_asking_one_member_for_things_cannot_frame_it_as_slow() {
    let bodies = |cluster: &Cluster| {
        let unfinished = cluster.checker.history.tip().next;
        let epochs = unfinished.until(unfinished.plus(2));
        let bodies = epochs.map(|epoch| (epoch, PlayerId(0))).collect();
        Message::Sequencing(0, Sequencing::Want(Want { unfinished, bodies, ..Want::default() }))
    };
    let setup = Setup { observers: 4, ..heavily_loaded(4, 1) };
    story(with_byzantine(setup, 3, Deviation::Selective), |cluster| {
        load(cluster);
        let end = cluster.now() + cluster.delta() * 10;
        while cluster.now() < end {
            cluster.smuggle(3, 0, bodies(cluster));
            (4..8).for_each(|it| cluster.smuggle(it, 0, Message::Request(Request::Overview)));
            cluster.run_for(Duration::from_millis(2))?;
        }
        assert_eq!(cluster.newest().number, 0);
        Ok(())
    });
}

#[test]
fn an_observer_does_not_shield_the_slow_member_that_it_follows() {
    story(Setup { observers: 1, ..heavily_loaded(4, 1) }, |cluster| {
        for host in 0..4 {
            cluster.world.set_rate(host, LOADED_RATE / if host == 0 { 2 } else { 1 });
            cluster.saturate(host, 100, 1_000);
        }
        cluster.fault_begins(0);
        (1..4).for_each(|member| cluster.world.cut(4, member));
        cluster.wait_for("a smaller share", |cluster| cluster.pace(0) < FULL_PACE)
    });
}

#[test]
fn a_slow_players_share_is_reduced_and_later_restored() {
    story(heavily_loaded(4, 1), |cluster| {
        load(cluster);
        cluster.fault_begins(3);
        cluster.world.set_rate(3, LOADED_RATE / 4);
        cluster.wait_for("a smaller share", |cluster| cluster.pace(3) < FULL_PACE)?;
        assert_eq!(cluster.standing(3), Standing::Member);

        cluster.world.set_rate(3, DEFAULT_RATE);
        cluster.wait_for("the full share", |cluster| cluster.pace(3) == FULL_PACE)
    });
}

#[test]
fn the_others_get_their_throughput_back_from_a_player_at_half_the_rate() {
    story(heavily_loaded(5, 1), |cluster| {
        let throughput = |cluster: &mut Cluster| {
            cluster.run_for(cluster.delta())?;
            let before = cluster.committed_by(PlayerId(0));
            cluster.run_for(cluster.delta() * 5)?;
            Ok(cluster.committed_by(PlayerId(0)) - before)
        };
        load(cluster);
        let all_fast = throughput(cluster)?;
        cluster.fault_begins(4);
        cluster.world.set_rate(4, LOADED_RATE / 2);
        cluster.wait_for("a smaller share", |cluster| cluster.pace(4) < FULL_PACE)?;
        assert!((7..=8).contains(&cluster.pace(4)), "{}", cluster.pace(4));
        // The larger batches that are still queued bring one more alert.
        cluster.run_for(cluster.delta() * 4)?;
        let adjusted = throughput(cluster)?;
        assert!(adjusted * 100 >= all_fast * 95, "{adjusted} against {all_fast}");
        Ok(())
    });
}

#[test]
fn a_large_share_is_not_taken_for_a_slow_link() {
    // The small batches are out before their headers are synced.
    let sync_time = Duration::from_millis(5);
    story(Setup { quotas: vec![2, 2, 2, 6], sync_time, ..Setup::new(4, 1) }, |cluster| {
        (0..4).for_each(|host| cluster.world.set_rate(host, 2_880_000));
        (0..4).for_each(|host| cluster.saturate(host, 24, 4_000));
        cluster.wait_for_message(|message| {
            matches!(message, Oversight::Probe(Probe { timing: true, .. }))
        })?;
        cluster.run_for(cluster.delta() * 10)?;
        assert_eq!(cluster.newest().number, 0);
        Ok(())
    });
}

#[test]
fn false_complaints_do_not_put_off_the_return_of_a_share() {
    let [control, with_liar] = [false, true].map(|liar_complains| {
        let mut took = Duration::ZERO;
        story(with_byzantine(heavily_loaded(4, 1), 2, Deviation::Selective), |cluster| {
            load(cluster);
            cluster.fault_begins(3);
            cluster.world.set_rate(3, LOADED_RATE / 4);
            cluster.wait_for("a smaller share", |cluster| cluster.pace(3) < FULL_PACE)?;
            (0..4).for_each(|host| cluster.saturate(host, 0, 0));
            cluster.world.set_rate(3, DEFAULT_RATE);
            cluster.fault_ends(3);
            let healed = cluster.now();
            while cluster.pace(3) < FULL_PACE && cluster.now().since(healed) < cluster.delta() * 100
            {
                if liar_complains {
                    cluster.smuggle(2, 4, false_complaint(cluster));
                }
                cluster.submit(3, 1, 8);
                cluster.run_for(cluster.delta())?;
            }
            assert_eq!(cluster.pace(3), FULL_PACE);
            took = cluster.now().since(healed);
            Ok(())
        });
        took
    });
    assert!(with_liar <= control + Duration::from_secs(3), "{with_liar:?} against {control:?}");
}

fn false_complaint(cluster: &Cluster) -> Message {
    let committed = Tip { next: Epoch(u64::MAX), ..cluster.checker.history.tip() };
    let (proposed, voted, slow) = (committed.next, committed.next, Vec::new());
    let report =
        Report { committed, proposed, voted, listed: true, stalled: true, detoured: false, slow };
    cluster.newest().oversight(Oversight::Report(Box::new(report)))
}

fn want_all_headers(cluster: &Cluster) -> Message {
    let want = Want { headers: cluster.newest().members().to_vec(), ..Want::default() };
    cluster.newest().sequencing(Sequencing::Want(want))
}

#[test]
fn an_auditor_that_floods_a_member_and_claims_to_time_it_cannot_frame_it() {
    story(Setup { auditors: 4, t: 1, ..heavily_loaded(4, 1) }, |cluster| {
        const LIAR: Host = 7;
        load(cluster);
        let configuration = *cluster.newest().hash();
        let probe = Probe { sent: Time::ZERO, configuration, mode: Mode::Alert, timing: true };
        cluster.hold(
            0,
            &[LIAR],
            &[0],
            |it| matches!(it, Message::Oversight(_, Oversight::Probe(it)) if !it.timing),
        );
        for step in 0..15 * 120 {
            if step % 120 == 0 {
                cluster.smuggle(LIAR, 0, Message::Oversight(0, Oversight::Probe(probe)));
            }
            cluster.smuggle(LIAR, 0, want_all_headers(cluster));
            cluster.run_for(cluster.delta() / 120)?;
        }
        assert_eq!(cluster.newest().number, 0);
        Ok(())
    });
}

#[test]
fn a_member_that_is_flooded_with_repair_requests_keeps_its_seat_and_its_share() {
    for transport in [Transport::Messages, Transport::Datagrams] {
        let setup = Setup { transport, ..heavily_loaded(5, 1) };
        story(with_byzantine(setup, 3, Deviation::Selective), |cluster| {
            load(cluster);
            cluster.run_for(cluster.delta() * 2)?;
            let before = cluster.length();
            for _ in 0..8 * 500 {
                cluster.smuggle(3, 0, want_all_headers(cluster));
                cluster.run_for(cluster.delta() / 500)?;
            }
            assert_eq!(cluster.newest().number, 0);
            assert!(cluster.length() - before > 2 * before, "{before}, then {}", cluster.length());
            Ok(())
        });
    }
}

#[test]
fn a_slow_member_that_sends_no_copies_loses_share_all_the_same() {
    story(with_byzantine(heavily_loaded(5, 1), 4, Deviation::Selective), |cluster| {
        load(cluster);
        cluster.world.set_rate(4, LOADED_RATE / 2);
        cluster.hold(0, &[4], &[5], |it| {
            matches!(
                it,
                Message::Sequencing(
                    _,
                    Sequencing::Body { header: None, .. } | Sequencing::Sending(_)
                )
            )
        });
        cluster.wait_for("a smaller share", |cluster| cluster.pace(4) < FULL_PACE)
    });
}

#[test]
fn a_link_below_the_least_rate_costs_share_before_it_costs_the_seat() {
    story(Setup { delay: Duration::from_millis(1), ..Setup::new(4, 1) }, |cluster| {
        load(cluster);
        cluster.fault_begins(3);
        cluster.world.set_rate(3, LOADED_RATE / 8);
        cluster.wait_for("the smallest share", |cluster| cluster.pace(3) == 1)?;
        let changes = cluster.checker.history.committees().iter().flat_map(|it| &it.changes);
        assert_eq!(changes.filter_map(|change| change.suspends()).next(), None);
        Ok(())
    });
}
