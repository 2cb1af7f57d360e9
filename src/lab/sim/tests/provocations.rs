//! What a byzantine member or auditor might reset, bank or provoke, and cannot.

use super::*;
use crate::lab::misbehave::{AuditorMisbehaviour, Misbehaviour};
use crate::lab::sim::setup::{auditor_key, player_key};
use crate::service::Tuning;
use crate::types::wire::{Demand, Report, Sequencing};
use crate::types::{
    AuditorId, Change, Endorsement, Epoch, FULL_PACE, Finding, Incarnation, Lapse, Owed, Reconfig,
    Record, Rejoin, Signed, Verdict,
};

/// Five players on hosts 0-4, and four auditors on hosts 5-8.
fn four_auditors() -> Setup {
    Setup { auditors: 4, t: 1, delay: millis(1), ..Setup::new(5, 1) }
}

fn with_byzantine_auditor(mut setup: Setup) -> Setup {
    setup.byzantine_auditors.insert(AuditorId(3), AuditorMisbehaviour::Late);
    setup
}

impl Cluster {
    fn keep_busy(&mut self, span: Duration) -> CheckResult {
        let end = self.now() + span;
        while self.now() < end {
            self.submit(0, 1, 8);
            self.run_for(millis(200))?;
        }
        Ok(())
    }

    fn demand_batches(&mut self, auditor: Host, member: Host, epoch: Epoch) {
        let demand =
            Demand { epoch, owed: Owed::Batch, commit: None, headers: vec![], certificate: None };
        self.smuggle(auditor, member, self.newest().oversight(Oversight::Demand(demand)));
    }

    /// The byzantine p4 proposes a whole window of full batches. The demand only scripts that.
    fn fill_window(&mut self) -> CheckResult {
        let (window, quota) = (usize::from(self.setup.window), self.setup.quotas[4] as usize);
        self.hold(500, &[4], &hosts(0..6), |it| matches!(it, Message::Sequencing(..)));
        self.submit(4, window * quota, 16_000);
        self.run_for(millis(100))?;
        self.demand_batches(5, 4, Epoch(window as u64 - 1));
        self.run_for(millis(20))?;
        self.world.release(500, true);
        Ok(())
    }

    fn idle_report(&self) -> Report {
        let committed = self.checker.history.tip();
        let (proposed, voted) = (committed.next, committed.next);
        Report {
            committed,
            proposed,
            voted,
            listed: true,
            stalled: false,
            detoured: false,
            slow: vec![],
        }
    }

    /// The byzantine p4 tells only these auditors that it has a new disk.
    fn claim_new_disk(&mut self, auditors: &[Host]) -> CheckResult {
        self.hold(0, &[4], auditors, |it| matches!(it, Message::Oversight(_, Oversight::Echo(_))));
        self.run_for(millis(10))?;
        let (committee, report) =
            (self.newest().clone(), Report { listed: false, ..self.idle_report() });
        let rejoin = Rejoin { player: PlayerId(4), incarnation: Incarnation(1000) };
        let rejoin = Finding::Rejoin(Signed::new(rejoin, &committee, player_key(PlayerId(4))));
        for auditor in auditors {
            self.smuggle(
                4,
                *auditor,
                committee.oversight(Oversight::Report(report.clone().into())),
            );
            self.smuggle(
                4,
                *auditor,
                committee.oversight(Oversight::Finding(rejoin.clone().into())),
            );
        }
        Ok(())
    }

    /// What a0 once signed about p2, with the byzantine a3's record.
    fn records_on_p2(&self, verdict: Verdict) -> Finding {
        let records = [0, 3].map(AuditorId).map(|auditor| {
            let record = Record { auditor, player: PlayerId(2), verdict: verdict.clone() };
            Signed::new(record, self.newest(), auditor_key(auditor))
        });
        Finding::Records(records.to_vec())
    }
}

#[test]
fn a_window_of_bodies_kept_from_one_follower_does_not_cost_it_its_seat() {
    let setup = Setup { window: 16, delay: millis(1), ..Setup::new(5, 1) };
    story(with_byzantine(setup, 4, Deviation::Selective), |cluster| {
        // Four times the least rate.
        [0, 1, 2, 3, 5].into_iter().for_each(|host| cluster.world.set_rate(host, 500_000));
        cluster.hold(0, &[4], &[1], |it| {
            matches!(it, Message::Sequencing(_, Sequencing::Body { .. }))
        });
        cluster.fill_window()?;
        cluster.run_for(cluster.delta() * 7)?;
        assert_eq!(cluster.standing(1), Standing::Member);
        Ok(())
    });
}

#[test]
fn a_member_that_trickles_a_window_of_bodies_and_never_votes_is_charged() {
    let setup = Setup { window: 24, quotas: vec![4; 5], delay: millis(1), ..Setup::new(5, 1) };
    story(with_byzantine(setup, 4, Deviation::Selective), |cluster| {
        // The checker would end the story before the whole pause is seen.
        cluster.surroundings.slowdowns += 1;
        cluster.hold(100, &hosts(0..6), &[4], |it| {
            matches!(
                it,
                Message::Sequencing(..) | Message::Oversight(_, Oversight::SpanDemand { .. })
            )
        });
        for number in 0..24 {
            cluster.hold(number, &[4], &hosts(0..6), move |it| {
                matches!(it, Message::Sequencing(_, Sequencing::Body { epoch, .. }) if epoch.0 == number as u64)
            });
        }
        // It calls the alert itself, so that the first search spans the whole window.
        let report = Report { detoured: true, ..cluster.idle_report() };
        cluster.smuggle(4, 5, cluster.newest().oversight(Oversight::Report(report.into())));
        cluster.fill_window()?;
        cluster.submit(0, 1, 8);
        let start = cluster.now();
        for number in 0..24 {
            cluster.world.release(number, true);
            if cluster.run_until(cluster.now() + millis(480), |it| it.newest().number > 0)? {
                break;
            }
        }
        let pause = cluster.now().since(start);
        assert!(
            pause < cluster.delta() * 4,
            "{pause:?}, {:?}, length {}",
            cluster.changes(),
            cluster.length()
        );
        Ok(())
    });
}

#[test]
fn a_rejoin_shown_to_half_of_the_auditors_freezes_the_ledger_only_briefly() {
    let setup = Setup { tuning: Tuning::default(), ..four_auditors() };
    story(with_byzantine(setup, 4, Deviation::Selective), |cluster| {
        cluster.surroundings.slowdowns += 1;
        cluster.claim_new_disk(&[5, 6])?;
        cluster.wait_for_message(|it| matches!(it, Oversight::Status { .. }))?;
        let start = cluster.now();
        cluster.submit(0, 1, 8);
        cluster.wait_for("the receipt or a successor", |it| {
            it.acknowledged(0) == 1 || it.newest().number > 0
        })?;
        let pause = cluster.now().since(start);
        assert!(pause < millis(1_000), "{pause:?}, {:?}", cluster.changes());
        Ok(())
    });
}

#[test]
fn a_byzantine_auditor_cannot_keep_a_record_of_pace_for_later() {
    story(with_byzantine_auditor(four_auditors()), |cluster| {
        let stale = cluster.records_on_p2(Verdict::Pace { pace: 8, reports: vec![] });
        cluster.keep_busy(cluster.delta() * 8)?;
        let reconfig = Reconfig { findings: vec![stale], endorsements: vec![] };
        for auditor in 5..8 {
            let reconfig = cluster.newest().oversight(Oversight::Reconfig(reconfig.clone().into()));
            cluster.smuggle(8, auditor, reconfig);
        }
        cluster.keep_busy(cluster.delta())?;
        assert_eq!(cluster.newest().players[2].pace, FULL_PACE);
        Ok(())
    });
}

#[test]
fn a_closing_that_one_auditor_began_long_ago_is_finished_without_its_records() {
    let absent = Verdict::Unseat { epoch: Epoch(0), lapse: Lapse::Absent };
    for verdict in [absent, Verdict::Pace { pace: 8, reports: vec![] }] {
        story(with_byzantine_auditor(four_auditors()), |cluster| {
            let (committee, stale) = (cluster.newest().clone(), cluster.records_on_p2(verdict));
            let subject = Reconfig::subject(&committee);
            let endorse = |id| Endorsement::new(&subject, &committee, id, auditor_key(id));
            let endorsements = [0, 3].map(AuditorId).map(endorse).to_vec();
            let reconfig =
                Oversight::Reconfig(Reconfig { findings: vec![stale], endorsements }.into());
            cluster.keep_busy(cluster.delta() * 4)?;
            (5..8).for_each(|to| cluster.smuggle(8, to, committee.oversight(reconfig.clone())));
            cluster.keep_busy(cluster.delta())?;
            assert_eq!((cluster.newest().number, cluster.changes()), (1, vec![]));
            cluster.settles()
        });
    }
}

#[test]
fn a_convict_that_cannot_be_spared_does_not_make_the_members_stream_their_evidence() {
    let cheat = Deviation::Wrapped(Misbehaviour::OverQuota);
    story(with_byzantine(Setup::new(3, 1), 2, cheat), |cluster| {
        cluster.submit(2, 1, 8);
        cluster.submit(0, 1, 8);
        // By then a retrial is put off for longer than this story looks.
        cluster.wait_for("six retrials", |it| it.newest().number == 7)?;
        cluster.run_for(cluster.delta())?;
        cluster.stats.recording = Some(Vec::new());
        cluster.run_for(cluster.delta() * 4)?;
        let is_finding = |it: &&Message| matches!(it, Message::Oversight(_, Oversight::Finding(_)));
        let findings = cluster.stats.recording.iter().flatten().filter(is_finding).count();
        // Twice in each Δ from each member, and with the answers to demands. There are 80 probes.
        assert!((1..=40).contains(&findings), "{findings}");
        Ok(())
    });
}

#[test]
fn a_request_to_leave_ends_with_the_restart_on_an_idle_ledger() {
    story(Setup { auditors: 4, t: 1, ..Setup::new(4, 1) }, |cluster| {
        cluster.stop(3);
        cluster.run_for(millis(310))?;
        // There is no room for this one, and it is back at once.
        cluster.stop(2);
        cluster.run_for(millis(200))?;
        cluster.restart(2)?;
        cluster.run_for(cluster.delta() * 6)?;
        cluster.restart(3)?;
        cluster.wait_for("the seat", |it| it.standing(3) == Standing::Member)?;
        assert_eq!(cluster.newest().changes, [Change::Seated(PlayerId(3))]);
        Ok(())
    });
}

#[test]
fn one_demand_of_a_byzantine_auditor_does_not_keep_an_idle_ledger_running() {
    story(with_byzantine_auditor(four_auditors()), |cluster| {
        cluster.demand_batches(8, 0, Epoch(1 << 60));
        cluster.run_for(cluster.delta() * 2)?;
        let before = cluster.replica_overview(1).committed.next;
        cluster.run_for(millis(500))?;
        assert_eq!(cluster.replica_overview(1).committed.next, before);
        Ok(())
    });
}

#[test]
fn without_patience_a_follower_that_must_fetch_the_closing_keeps_its_seat() {
    for delay in [650, 750] {
        let setup = without_patience(with_byzantine(Setup::new(5, 1), 3, Deviation::Selective));
        story(setup, |cluster| {
            [0, 1, 2, 3, 5]
                .into_iter()
                .for_each(|host| cluster.world.connect(4, host, millis(delay)));
            cluster.run_for(cluster.delta() * 3)?;
            cluster.hold(0, &[3], &[4], |it| matches!(it, Message::Sequencing(0, _)));
            cluster.submit(3, 1, 8);
            cluster.run_for(millis(2 * delay + 50))?;
            cluster.order(new_shares())?;
            cluster.wait_for("the successor", |it| it.newest().number == 1)?;
            cluster.submit(0, 1, 8);
            cluster.wait_for("p4", |it| it.replica(4).unwrap().committee().number >= 1)?;
            // A sync and the message after it take less than Δ together.
            cluster.set_disk_hangs(4, true);
            cluster.run_for(millis(980 - delay))?;
            cluster.set_disk_hangs(4, false);
            cluster.run_for(cluster.delta() * 4)?;
            assert_eq!(cluster.changes(), [Change::SharesSet]);
            Ok(())
        });
    }
}

/// The byzantine p4 proposes a window of bodies, keeps them from p1, and never votes.
fn starve(cluster: &mut Cluster) -> CheckResult {
    cluster.surroundings.slowdowns += 1;
    [0, 1, 2, 3, 5].into_iter().for_each(|host| cluster.world.set_rate(host, 500_000));
    cluster.hold(0, &[4], &[1], |it| matches!(it, Message::Sequencing(_, Sequencing::Body { .. })));
    // It hears nobody's batches, and so never votes. It does give the master its own bodies.
    cluster.hold(1, &hosts(0..6), &[4], |it| match it {
        Message::Oversight(_, Oversight::SpanDemand { demand, .. }) => demand.owed != Owed::Batch,
        _ => matches!(it, Message::Sequencing(..)),
    });
    let report = Report { detoured: true, ..cluster.idle_report() };
    cluster.smuggle(4, 5, cluster.newest().oversight(Oversight::Report(report.into())));
    cluster.fill_window()?;
    cluster.submit(0, 1, 8);
    Ok(())
}

#[test]
fn the_masters_own_queue_does_not_make_a_follower_absent() {
    let setup = Setup { window: 24, delay: millis(1), ..Setup::new(5, 1) };
    story(with_byzantine(setup, 4, Deviation::Selective), |cluster| {
        starve(cluster)?;
        cluster.wait_for("a successor", |it| it.newest().number > 0)?;
        assert_eq!(cluster.standing(1), Standing::Member);
        Ok(())
    });
}

#[test]
fn a_member_that_starves_a_follower_and_never_votes_is_charged() {
    let setup = Setup { window: 10, quotas: vec![48; 5], delay: millis(1), ..Setup::new(5, 1) };
    story(with_byzantine(setup, 4, Deviation::Selective), |cluster| {
        starve(cluster)?;
        let start = cluster.now();
        cluster.wait_for_message(|it| matches!(it, Oversight::Reconfig(_)))?;
        let pause = cluster.now().since(start);
        assert!(pause < cluster.delta() * 6, "{pause:?}, length {}", cluster.length());
        Ok(())
    });
}

#[test]
fn late_members_without_room_cannot_keep_closing_configurations_by_taking_turns() {
    let setup =
        with_byzantine(Setup { delay: millis(1), ..Setup::new(6, 2) }, 4, Deviation::Selective);
    story(with_byzantine(setup, 5, Deviation::Selective), |cluster| {
        let dawdle = |cluster: &mut Cluster| {
            for _ in 0..20 {
                cluster.hold(0, &[4, 5], &hosts(0..7), |it| matches!(it, Message::Sequencing(..)));
                cluster.submit(0, 1, 8);
                cluster.run_for(millis(900))?;
                cluster.world.release(0, true);
            }
            Ok((cluster.acknowledged(0), cluster.newest().number))
        };
        // By then their accounts are empty.
        let before = dawdle(cluster)?;
        let after = dawdle(cluster)?;
        assert!(after.0 >= before.0 + 10 && after.1 <= before.1 + 5, "{before:?}, then {after:?}");
        Ok(())
    });
}
