//! What a byzantine member cannot gain by keeping large bodies from the others.

use super::*;
use crate::types::wire::{Answer, Probe, Sequencing};
use crate::types::{Epoch, FULL_PACE, Owed};

/// Five players on hosts 0-4, of which p4 is byzantine, and the master on host 5.
fn five() -> Setup {
    with_byzantine(Setup { delay: millis(1), ..Setup::new(5, 1) }, 4, Deviation::Selective)
}

fn is_body(message: &Message) -> bool {
    matches!(message, Message::Sequencing(_, Sequencing::Body { .. }))
}

fn is_first_body(message: &Message) -> bool {
    matches!(message, Message::Sequencing(_, Sequencing::Body { epoch: Epoch(0), .. }))
}

fn is_sequencing(message: &Message) -> bool {
    matches!(message, Message::Sequencing(..))
}

/// Four times the least rate, for everyone but p4.
fn narrow_links(cluster: &mut Cluster) {
    [0, 1, 2, 3, 5].into_iter().for_each(|host| cluster.world.set_rate(host, 500_000));
}

impl Cluster {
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
}

#[test]
fn a_window_of_bodies_kept_from_one_follower_does_not_cost_it_its_seat() {
    let setup = Setup { window: 16, delay: millis(1), ..Setup::new(5, 1) };
    story(with_byzantine(setup, 4, Deviation::Selective), |cluster| {
        narrow_links(cluster);
        cluster.hold(0, &[4], &[1], is_body);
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
        cluster.call_alert();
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

/// The byzantine p4 proposes a window of bodies, keeps them from p1, and never votes.
fn starve(cluster: &mut Cluster) -> CheckResult {
    cluster.surroundings.slowdowns += 1;
    narrow_links(cluster);
    cluster.hold(0, &[4], &[1], is_body);
    // It hears nobody's batches, and so never votes. It does give the master its own bodies.
    cluster.hold(1, &hosts(0..6), &[4], |it| match it {
        Message::Oversight(_, Oversight::SpanDemand { demand, .. }) => demand.owed != Owed::Batch,
        _ => matches!(it, Message::Sequencing(..)),
    });
    cluster.call_alert();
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

/// p3's bodies hang until its share is halved. From then on it is a follower.
fn halve_p3(cluster: &mut Cluster) -> CheckResult {
    cluster.surroundings.slowdowns += 1;
    cluster.fault_begins(3);
    cluster.hold(0, &[3], &hosts(0..cluster.setup.auditor_hosts().end), is_body);
    cluster.submit(3, 1, 8);
    cluster.wait_for("a smaller share", |it| it.newest().players[3].pace < FULL_PACE)?;
    cluster.world.release(0, true);
    cluster.fault_ends(3);
    cluster.surroundings.end_slowdown(cluster.now());
    Ok(())
}

/// p4 sends its header `stall` after the review of p3's share has begun.
fn review_p3(stall: Duration, is_alert: bool) {
    story(five(), |cluster| {
        halve_p3(cluster)?;
        cluster.run_for(cluster.delta() * 15)?;
        if is_alert {
            cluster.call_alert();
        }
        cluster.run_for(cluster.delta() - millis(100))?;
        cluster.hold(0, &[4], &hosts(0..6), is_sequencing);
        cluster.submit(3, 1, 8);
        cluster
            .wait_for_message(|it| matches!(it, Oversight::Probe(Probe { timing: true, .. })))?;
        cluster.run_for(stall)?;
        cluster.world.release(0, true);
        cluster.run_for(cluster.delta() * 4)?;
        assert_eq!(cluster.newest().players[3].pace, FULL_PACE, "{:?}", cluster.changes());
        Ok(())
    });
}

#[test]
fn a_follower_owes_no_copy_of_a_batch_from_before_the_timing() {
    // The first is the control: it ends before Δ/2.
    review_p3(millis(400), true);
    review_p3(millis(520), true);
    review_p3(millis(520), false);
}

#[test]
fn a_closing_gets_each_body_that_it_keeps_at_most_once_from_each_holder() {
    story(Setup { window: 32, ..five() }, |cluster| {
        cluster.surroundings.slowdowns += 1;
        narrow_links(cluster);
        cluster.world.set_rate(4, 10_000_000_000);
        // Without p1's vote the window stays uncertified, and the others' votes keep it.
        cluster.hold(0, &[4], &[1], is_body);
        cluster.hold(1, &hosts(0..6), &[4], is_sequencing);
        cluster.hold(2, &[4], &hosts(0..6), |it| matches!(it, Message::Answer(_)));
        cluster.call_alert();
        cluster.fill_window()?;
        cluster.run_for(millis(200))?;
        cluster.stop(4);
        cluster.submit(0, 1, 8);
        cluster.wait_for_message(|it| matches!(it, Oversight::Status { .. }))?;
        cluster.stats.recording = Some(Vec::new());
        cluster.wait_for("the successor", |it| it.newest().number > 0)?;
        let is_answer = |it: &&Message| matches!(it, Message::Answer(Answer::Body { .. }));
        let sent = cluster.stats.recording.iter().flatten().filter(is_answer).count();
        assert!((32..=4 * 32).contains(&sent), "{sent} bodies were sent for 32");
        Ok(())
    });
}

/// p4 keeps a window of bodies from `starved`, and sends the others the first of them last.
fn send_the_first_body_last(cluster: &mut Cluster, starved: &[Host]) -> CheckResult {
    cluster.surroundings.slowdowns += 1;
    narrow_links(cluster);
    let others: Vec<_> = (0..6).filter(|it| !starved.contains(it)).collect();
    cluster.hold(0, &[4], starved, is_body);
    cluster.hold(1, &[4], &others, is_first_body);
    cluster.call_alert();
    cluster.fill_window()?;
    cluster.run_for(millis(900))?;
    cluster.world.release(1, true);
    Ok(())
}

#[test]
fn bodies_out_of_order_do_not_cost_a_follower_its_seat() {
    story(Setup { window: 16, ..five() }, |cluster| {
        send_the_first_body_last(cluster, &[1])?;
        cluster.wait_for("a commit", |it| it.length() > 0)?;
        assert_eq!(cluster.standing(1), Standing::Member, "{:?}", cluster.changes());
        Ok(())
    });
}

#[test]
fn bodies_out_of_order_do_not_stall_the_ledger_free_of_charge() {
    story(Setup { window: 16, ..five() }, |cluster| {
        let start = cluster.now();
        send_the_first_body_last(cluster, &[0, 1, 2, 3])?;
        cluster
            .wait_for("a commit or a successor", |it| it.length() > 0 || it.newest().number > 0)?;
        let pause = cluster.now().since(start);
        assert!(pause < cluster.delta() * 6, "{pause:?}, {:?}", cluster.changes());
        Ok(())
    });
}

#[test]
fn a_member_whose_bodies_the_master_must_carry_loses_share() {
    story(Setup { window: 2, quotas: vec![32; 5], ..five() }, |cluster| {
        narrow_links(cluster);
        cluster.hold(0, &[4], &hosts(0..4), is_body);
        cluster.saturate(4, 128, 16_000);
        cluster.saturate(0, 1, 8);
        cluster.wait_for("a successor", |it| it.newest().number > 0)?;
        assert_eq!(cluster.changes(), [Change::Paced { player: PlayerId(4), pace: 8 }]);
        Ok(())
    });
}
