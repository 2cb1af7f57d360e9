//! The master finds whoever stalls or cheats, and never blames a follower.

use super::*;
use crate::lab::misbehave::{AuditorMisbehaviour, Misbehaviour};
use crate::lab::sim::scenario::MessageKind;
use crate::lab::sim::world::DEFAULT_RATE;
use crate::types::wire::{Probe, Request, Sequencing, Want};
use crate::types::{AuditorId, FULL_PACE, Standing};

fn is_demand(message: &Oversight) -> bool {
    matches!(message, Oversight::SpanDemand { .. })
}

impl Cluster {
    fn standing(&self, player: usize) -> Standing {
        self.newest().players[player].standing
    }

    fn pace(&self, player: usize) -> u8 {
        self.newest().players[player].pace
    }
}

#[test]
fn a_sender_that_reaches_the_relays_just_before_they_are_asked_is_not_blamed() {
    story(Setup::new(5, 1), |cluster| {
        // p4's batch is with the relays by the time they testify, and p0 still lacks it.
        cluster.hold(0, &[4], &hosts(1..4), |it| MessageKind::Sequencing.covers(it));
        cluster.hold(1, &[4], &[0], |it| MessageKind::Sequencing.covers(it));
        cluster.submit(0, 1, 8);
        cluster.wait_for_message(is_demand)?;
        cluster.world.release(0, true);
        cluster.settles()?;
        cluster.run_for(cluster.delta() * 10)?;
        assert_eq!((cluster.length(), cluster.newest().number), (1, 0));
        Ok(())
    });
}

#[test]
fn a_player_that_is_late_for_lack_of_an_earlier_message_is_given_it_and_not_blamed() {
    story(with_byzantine(Setup::new(5, 1), 4, Deviation::Selective), |cluster| {
        // No player gets p4's body to p1, so everyone waits for p1's vote.
        cluster.hold(0, &hosts(0..5), &[1], |message| {
            matches!(message, Message::Sequencing(_, Sequencing::Body { player: PlayerId(4), .. }))
        });
        cluster.submit(4, 1, 8);
        cluster.wait_for_message(is_demand)?;
        assert_eq!(cluster.length(), 0);
        cluster.wait_for("the commit", |cluster| cluster.length() == 1)?;
        cluster.run_for(cluster.delta() * 10)?;
        assert_eq!(cluster.newest().number, 0);
        Ok(())
    });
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
    story(Setup { observers: 4, ..heavily_loaded(4, 1) }, |cluster| {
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
fn a_crashed_player_is_suspended_within_six_deltas_and_readmitted_by_itself() {
    story(Setup::new(5, 1), |cluster| {
        let crashed = cluster.now();
        cluster.crash(4);
        cluster.submit(0, 1, 8);
        cluster.wait_for("the receipt", |cluster| cluster.acknowledged(0) == 1)?;
        assert!(cluster.now().since(crashed) <= cluster.delta() * 6);
        assert_eq!(cluster.standing(4), Standing::Suspended);

        cluster.restart(4)?;
        cluster.submit(4, 1, 8);
        cluster.settles()?;
        assert_eq!((cluster.standing(4), cluster.length()), (Standing::Member, 2));
        Ok(())
    });
}

#[test]
fn a_cheat_that_cannot_be_spared_does_not_keep_the_ledger_reconfiguring() {
    story(
        with_byzantine(Setup::new(3, 1), 2, Deviation::Wrapped(Misbehaviour::Malformed)),
        |cluster| {
            (0..3).for_each(|host| cluster.submit(host, 1, 8));
            cluster.run_for(cluster.delta() * 60)?;
            assert_eq!(cluster.standing(2), Standing::Convicted);
            assert!((2..=9).contains(&cluster.newest().number));
            Ok(())
        },
    );
}

#[test]
fn signed_evidence_expels() {
    let kinds = [
        Misbehaviour::Equivocate,
        Misbehaviour::FalseVote,
        Misbehaviour::OverQuota,
        Misbehaviour::Malformed,
    ];
    for kind in kinds {
        story(with_byzantine(Setup::new(5, 1), 4, Deviation::Wrapped(kind)), |cluster| {
            (0..5).for_each(|host| cluster.submit(host, 20, 8));
            cluster
                .wait_for("the expulsion", |cluster| cluster.standing(4) == Standing::Expelled)?;
            cluster.settles()
        });
    }
}

#[test]
fn a_byzantine_auditor_neither_removes_a_follower_nor_saves_a_silent_player() {
    use AuditorMisbehaviour::{Accuse, Equivocate, Late, Silent};
    for kind in [Silent, Equivocate, Late, Accuse("p1".to_owned())] {
        for (auditors, trusts_delta) in [(4, false), (3, true)] {
            let setup = Setup { auditors, t: 1, trusts_delta, ..Setup::new(5, 1) };
            let mut setup = with_byzantine(setup, 4, Deviation::Wrapped(Misbehaviour::Silent));
            setup.byzantine_auditors.insert(AuditorId(0), kind.clone());
            story(setup, |cluster| {
                cluster.submit(1, 1, 8);
                cluster.settles()?;
                assert_eq!(cluster.newest().members(), [0, 1, 2, 3].map(PlayerId));
                Ok(())
            });
        }
    }
}
