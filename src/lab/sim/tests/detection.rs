//! The master finds whoever stalls or cheats, and never blames a follower.

use super::*;
use crate::lab::misbehave::{AuditorMisbehaviour, Misbehaviour};
use crate::lab::sim::scenario::MessageKind;
use crate::types::wire::Sequencing;
use crate::types::{AuditorId, Change};

fn is_demand(message: &Oversight) -> bool {
    matches!(message, Oversight::SpanDemand { .. })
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

#[test]
fn without_patience_a_crashed_player_is_found_silent_within_six_deltas_and_readmitted() {
    story(without_patience(Setup::new(5, 1)), |cluster| {
        let crashed = cluster.now();
        cluster.crash(4);
        cluster.submit(0, 1, 8);
        cluster.wait_for("the receipt", |cluster| cluster.acknowledged(0) == 1)?;
        assert!((cluster.delta() * 3..cluster.delta() * 6).contains(&cluster.now().since(crashed)));
        assert!(matches!(cluster.newest().changes[..], [Change::Suspended { .. }]));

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
