//! What a byzantine member or auditor might reset, bank or provoke, and cannot.

use super::*;
use crate::lab::misbehave::{AuditorMisbehaviour, Misbehaviour};
use crate::lab::sim::setup::{auditor_key, player_key};
use crate::service::Tuning;
use crate::types::wire::{Demand, Report};
use crate::types::{
    AuditorId, Change, Epoch, FULL_PACE, Finding, Incarnation, Owed, Reconfig, Record, Rejoin,
    Signed, Verdict,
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
    pub(super) fn keep_busy(&mut self, span: Duration) -> CheckResult {
        let end = self.now() + span;
        while self.now() < end {
            self.submit(0, 1, 8);
            self.run_for(millis(200))?;
        }
        Ok(())
    }

    pub(super) fn demand_batches(&mut self, auditor: Host, member: Host, epoch: Epoch) {
        let demand =
            Demand { epoch, owed: Owed::Batch, commit: None, headers: vec![], certificate: None };
        self.smuggle(auditor, member, self.newest().oversight(Oversight::Demand(demand)));
    }

    pub(super) fn idle_report(&self) -> Report {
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

    /// The byzantine p4 makes the master on host 5 follow every epoch.
    pub(super) fn call_alert(&mut self) {
        let report = Report { detoured: true, ..self.idle_report() };
        self.smuggle(4, 5, self.newest().oversight(Oversight::Report(report.into())));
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

#[test]
fn a_suspended_player_cannot_keep_closing_configurations_by_hiding_from_the_proposer() {
    story(with_byzantine(four_auditors(), 4, Deviation::Selective), |cluster| {
        cluster.stop(4);
        cluster.run_for(millis(800))?;
        // In each configuration p4 answers two auditors, but not the proposer.
        for auditor in 0..4 {
            cluster.hold(10 + auditor, &[4], &[5 + auditor], move |it| {
                matches!(it, Message::Oversight(number, Oversight::Echo(_))
                if (auditor + 4 - *number as usize % 4) % 4 < 2)
            });
        }
        cluster.restart(4)?;
        cluster.keep_busy(cluster.delta() * 8)?;
        let (closings, changes) = (cluster.newest().number, cluster.changes());
        assert!(closings <= 8, "{closings} closings, for {changes:?}");
        Ok(())
    });
}
