//! The fast path, and outages.

use super::*;
use crate::lab::misbehave::Misbehaviour;
use crate::protocol::da2a::Pattern;
use crate::types::CommitRule;

#[test]
fn an_idle_committee_signs_and_writes_nothing() {
    for delay in [Duration::from_micros(200), Duration::from_millis(20)] {
        story(Setup { delay, ..Setup::new(4, 1) }, |cluster| {
            let work_done = |cluster: &Cluster| {
                let signed = |host| cluster.replica(host).unwrap().counters().headers_signed;
                ((0..4).map(signed).sum::<u64>(), cluster.stats.writes)
            };
            cluster.run_for(cluster.delta() * 10)?;
            assert_eq!(work_done(cluster), (0, 0));

            cluster.submit(0, 1, 8);
            cluster.settles()?;
            cluster.run_for(cluster.delta() * 3)?;
            let after_one_transaction = work_done(cluster);
            assert!(after_one_transaction.0 >= 4);
            cluster.run_for(cluster.delta() * 100)?;
            assert_eq!(work_done(cluster), after_one_transaction);
            Ok(())
        });
    }
}

#[test]
fn the_player_that_starts_does_not_stay_a_delay_ahead() {
    for (rule, delays) in [(CommitRule::TwoRound, 2), (CommitRule::ThreeRound, 3)] {
        let delay = Duration::from_millis(20);
        story(Setup { rule, delay, window: 32, ..Setup::new(4, 1) }, |cluster| {
            cluster.submit(0, 1, 8);
            cluster.run_for(delay)?;
            for turn in 0..200 {
                cluster.submit(turn % 4, 1, 8);
                cluster.run_for(Duration::from_micros(4_700))?;
            }
            cluster.settles()?;
            assert_eq!(cluster.stats.latencies.len(), 4);
            for (player, latencies) in &mut cluster.stats.latencies {
                latencies.sort();
                let median = latencies[latencies.len() / 2];
                let allowed = delay * delays..=delay * delays + Duration::from_millis(8);
                assert!(allowed.contains(&median), "p{player} takes {median:?} under {rule:?}");
            }
            Ok(())
        });
    }
}

#[test]
fn saturated_shares_equal_the_quotas() {
    let quotas = vec![8, 4, 4, 4, 4];
    let setup = Setup { quotas: quotas.clone(), spread: 5.0, ..Setup::new(5, 1) };
    story(setup, |cluster| {
        (0..5).for_each(|host| cluster.saturate(host, 100, 64));
        cluster.wait_for("a long ledger", |cluster| cluster.length() >= 4_800)?;
        for (player, quota) in cluster.setup.players().zip(quotas) {
            let share = cluster.committed_by(player) as f64 / cluster.length() as f64;
            assert!((share * 24.0 / f64::from(quota) - 1.0).abs() < 0.01, "p{player} has {share}");
        }
        Ok(())
    });
}

/// Every player appends now and then for 20Δ, and nobody's seat or share is touched.
fn commits_go_on_with_the_first_committee(cluster: &mut Cluster) -> CheckResult {
    for turn in 0..40 {
        cluster.submit(turn % 5, 3, 100);
        cluster.run_for(cluster.delta() / 2)?;
    }
    cluster.settles()?;
    assert_eq!((cluster.length(), cluster.newest().number), (120, 0));
    Ok(())
}

#[test]
fn one_cut_link_stops_nothing_and_costs_nobody_a_seat() {
    for pattern in [Pattern::Direct, Pattern::Relays(1), Pattern::Relays(3), Pattern::Alert] {
        let mut setup = Setup::new(5, 1);
        setup.tuning.pattern = pattern;
        story(setup, |cluster| {
            cluster.world.cut(0, 1);
            commits_go_on_with_the_first_committee(cluster)
        });
    }
}

#[test]
fn a_relay_that_withholds_stops_nothing_and_costs_nobody_a_seat() {
    for (relays, withholder) in [(1, 0), (1, 1), (3, 1)] {
        let withholds = Deviation::Wrapped(Misbehaviour::WithholdRelay);
        let mut setup = with_byzantine(Setup::new(5, 1), withholder, withholds);
        setup.tuning.pattern = Pattern::Relays(relays);
        story(setup, commits_go_on_with_the_first_committee);
    }
}

#[test]
fn a_day_long_outage_costs_steady_traffic_and_a_short_recovery() {
    const HOUR: Duration = Duration::from_secs(3_600);
    let mut setup = Setup::new(4, 1);
    (setup.tuning.delta, setup.tuning.patience) =
        (Duration::from_secs(300), Some(Duration::from_secs(150)));
    story(setup, |cluster| {
        cluster.crash(2);
        cluster.crash(3);
        cluster.submit(0, 40, 1_000);
        let mut hourly = Vec::new();
        for _ in 0..24 {
            let before = (cluster.stats.bytes, cluster.stats.writes);
            cluster.run_for(HOUR)?;
            hourly.push((cluster.stats.bytes - before.0, cluster.stats.writes - before.1));
        }
        let (first_bytes, _) = hourly[0];
        assert!(first_bytes < 2_000 * HOUR.as_secs(), "{hourly:?}");
        let is_steady =
            |(bytes, writes): &(u64, u64)| *bytes <= first_bytes * 11 / 10 && *writes == 0;
        assert!(hourly[1..].iter().all(is_steady), "{hourly:?}");
        assert_eq!(cluster.length(), 0);

        let healed = cluster.now();
        cluster.restart(2)?;
        cluster.restart(3)?;
        cluster.wait_for("the receipts", |cluster| cluster.acknowledged(0) == 40)?;
        assert!(cluster.now().since(healed) <= cluster.delta() * 6);
        cluster.settles()
    });
}

#[test]
fn a_source_that_only_trickles_does_not_keep_an_observer_behind() {
    for fast in 0..3 {
        story(Setup { timely: false, observers: 1, ..Setup::new(3, 1) }, |cluster| {
            cluster.crash(3);
            for count in 1..=100 {
                cluster.submit(0, 1, 60_000);
                cluster.wait_for("a commit", |cluster| cluster.acknowledged(0) == count)?;
            }
            // Each body comes well within Δ, but all of them would take 40Δ.
            let trickle = (150_000.0 / cluster.delta().as_secs_f64()) as u64;
            for host in (0..3).filter(|host| *host != fast) {
                cluster.world.set_rate(host, trickle);
            }
            cluster.restart(3)?;
            cluster.run_for(cluster.delta() * 20)?;
            let committed = &cluster.replica(3).unwrap().counters().transactions_committed;
            assert_eq!(committed.get(&PlayerId(0)), Some(&100));
            Ok(())
        });
    }
}
