//! Named sessions: a client that is killed and started again commits each line once.

use super::*;
use crate::client::appender::Ending;
use crate::lab::sim::cluster::Client;
use crate::lab::sim::scenario::MessageKind;
use crate::types::wire::{Claim, Hold, Reply, Request};
use crate::types::{Level, Mark, NameHash, Packed};

impl Cluster {
    fn finish_run(&mut self, host: Host, lines: u64) -> CheckResult {
        let run = self.start_run(host, lines);
        self.wait_for("the run", |cluster| cluster.is_run_over(run))
    }

    /// Gives p3 a new disk, and the others so much to pass on that it jumps.
    fn jump_with_new_disk(&mut self) -> CheckResult {
        let jumps = self.stats.jumped.len();
        self.crash(3);
        self.replace_disk(3)?;
        self.grow(0, 40, 40_000)?;
        narrow(self);
        self.restart(3)?;
        self.wait_for("the jump", |cluster| cluster.stats.jumped.len() > jumps)
    }

    /// The replies that `request` from `client` brings within Δ.
    fn replies_to(&mut self, client: Host, request: Request) -> CheckResult<Vec<Reply>> {
        self.stats.recording = Some(Vec::new());
        self.inject(client, 3, Message::Request(request))?;
        self.run_for(self.delta())?;
        let sent = self.stats.recording.take().unwrap().into_iter();
        Ok(sent
            .filter_map(|it| if let Message::Reply(it) = it { Some(it) } else { None })
            .collect())
    }

    /// Links the authority's host to p3, as a client with another key.
    fn other_client(&mut self) -> CheckResult<Host> {
        self.world.connect(self.authority, 3, Duration::from_micros(50));
        self.run_for(millis(300)).map(|()| self.authority)
    }
}

fn claim(name: &str, create: bool) -> Request {
    Request::Claim(Claim { name: NameHash::of(name), create })
}

fn granted(replies: &[Reply]) -> Mark {
    let [Reply::Granted(grant)] = replies else { panic!("{replies:?}") };
    grant.mark
}

#[test]
fn a_run_that_is_resumed_while_the_ledger_is_stalled_commits_each_line_once() {
    story(untimed(Setup::new(4, 1)), |cluster| {
        cluster.finish_run(3, 2)?;
        cluster.start_run(3, 400);
        cluster.wait_for("some lines", |cluster| cluster.length() > 2)?;
        cluster.hold(0, &[1], &hosts(0..5), |it| MessageKind::Sequencing.covers(it));
        cluster.run_for(millis(30))?;
        cluster.kill_runs(3);
        let (before, run) = (cluster.length(), cluster.start_run(3, 500));
        cluster.run_for(millis(30))?;
        assert_eq!((cluster.stats.resumptions, cluster.length()), (2, before));
        cluster.world.release(0, true);
        cluster.wait_for("the run", |cluster| cluster.is_run_over(run))?;
        assert_eq!(cluster.length(), 500);
        assert!(cluster.stats.missed_receipts > 0);
        Ok(())
    });
}

#[test]
fn the_later_of_two_runs_at_once_fences_the_earlier() {
    story(Setup::new(4, 1), |cluster| {
        let first = cluster.start_run(3, 900);
        cluster.wait_for("some lines", |cluster| cluster.length() > 0)?;
        cluster.finish_run(3, 600)?;
        assert_eq!((cluster.stats.endings[&first], cluster.length()), (Ending::Fenced, 600));
        Ok(())
    });
}

#[test]
fn a_closing_requeues_nothing_of_a_fenced_holder() {
    story(Setup::new(5, 1), |cluster| {
        cluster.start_run(3, 400);
        cluster.wait_for("some lines", |cluster| cluster.length() > 0)?;
        cluster.crash(1);
        cluster.run_for(millis(50))?;
        let before = cluster.length();
        cluster.finish_run(3, 0)?;
        cluster.run_for(cluster.delta())?;
        assert!(cluster.newest().number > 0 && before < 400);
        assert!(cluster.length() <= before + 2 * cluster.setup.quotas[3] as usize);
        Ok(())
    });
}

#[test]
fn a_fence_holds_through_a_crash_of_everything_at_any_step() {
    let tellings = with_a_crash_at_every_step(
        &untimed(Setup::new(4, 1)),
        2,
        |cluster| {
            cluster.start_run(3, 100);
            cluster.wait_for("some lines", |cluster| cluster.length() > 0)?;
            cluster.start_run(3, 100);
            Ok(())
        },
        |cluster| cluster.stats.resumptions == 2,
        |cluster| {
            cluster.wait_for("every line", |cluster| cluster.length() == 100)?;
            cluster.kill_runs(3);
            cluster.finish_run(3, 101)
        },
    );
    assert!(tellings > 3, "{tellings}");
}

#[test]
fn a_name_and_its_holder_outlast_checkpoints_and_a_lost_disk() {
    let setup = Setup { segment_blocks: Some(2), ..Setup::new(4, 1) };
    story(bulky(setup), |cluster| {
        cluster.finish_run(3, 20)?;
        cluster.grow(0, 4, 10)?;
        cluster.crash(3);
        cluster.restart(3)?;
        let run = cluster.start_run(3, 600);
        cluster.wait_for("some lines", |cluster| cluster.committed_by(PlayerId(3)) > 30)?;
        cluster.jump_with_new_disk()?;
        cluster.wait_for("the run", |cluster| cluster.is_run_over(run))?;
        cluster.kill_runs(3);
        cluster.jump_with_new_disk()?;
        cluster.finish_run(3, 610)?;
        assert_eq!(cluster.committed_by(PlayerId(3)), 610);
        Ok(())
    });
}

#[test]
fn a_fenced_holder_stays_fenced_after_a_lost_disk() {
    story(bulky(Setup::new(4, 1)), |cluster| {
        let first = cluster.start_run(3, 900);
        cluster.wait_for("some lines", |cluster| cluster.length() > 0)?;
        cluster.world.cut(first, 3);
        cluster.finish_run(3, 0)?;
        cluster.world.crash(first + 1);
        let count = cluster.committed_by(PlayerId(3));
        cluster.jump_with_new_disk()?;
        cluster.world.heal(first, 3);
        cluster.wait_for("its end", |cluster| cluster.stats.endings.contains_key(&first))?;
        assert_eq!(cluster.stats.endings[&first], Ending::Fenced);
        assert_eq!(cluster.committed_by(PlayerId(3)), count);
        Ok(())
    });
}

#[test]
fn a_name_that_is_pruned_everywhere_is_refused_and_a_new_one_can_be_created() {
    story(bulky(pruning(Setup::new(4, 1))), |cluster| {
        cluster.finish_run(3, 5)?;
        cluster.kill_runs(3);
        cluster.jump_with_new_disk()?;
        let run = cluster.start_run(3, 9);
        cluster.wait_for("its end", |cluster| cluster.stats.endings.contains_key(&run))?;
        assert_eq!(cluster.stats.endings[&run], Ending::UnknownName);
        let other = cluster.other_client()?;
        assert_eq!(granted(&cluster.replies_to(other, claim("new", true))?).count, 0);
        Ok(())
    });
}

#[test]
fn a_name_is_of_one_key_and_a_repeated_claim_makes_no_second_fence() {
    story(Setup::new(4, 1), |cluster| {
        let run = cluster.start_run(3, 3);
        cluster.wait_for("the run", |cluster| cluster.is_run_over(run))?;
        let name = Client::NAME;
        let mark = granted(&cluster.replies_to(run, claim(name, false))?);
        assert_eq!((mark.holder, mark.count), (1, 3));

        let (other, session) = (cluster.other_client()?, mark.session);
        assert_eq!(cluster.replies_to(other, claim(name, false))?, [Reply::UnknownName]);
        let hold = Hold { session, name: NameHash::of(name), holder: 1, confirmed: 3 };
        assert_eq!(cluster.replies_to(other, Request::Hold(hold))?, [Reply::Expired(session)]);
        let mut body = Vec::new();
        Packed::push(&mut body, b"payment");
        let append = Request::Append { session, first: 3, confirmed: 3, body: body.into() };
        assert_eq!(cluster.replies_to(other, append)?, []);
        assert_eq!(cluster.replies_to(other, Request::Resume { session, confirmed: 3 })?, []);
        assert_eq!(granted(&cluster.replies_to(other, claim(name, true))?).count, 0);
        assert_eq!(cluster.length(), 3);
        Ok(())
    });
}

#[test]
fn no_mark_enters_a_ledger_before_level_2() {
    story(Setup { level: Level::ONE, ..Setup::new(4, 1) }, |cluster| {
        let run = cluster.start_run(3, 3);
        cluster.run_for(cluster.delta() * 2)?;
        assert_eq!(cluster.checker.history.tip().next.0, 0);
        cluster.carry_out(OrderKind::RaiseLevel(Level::TWO))?;
        cluster.wait_for("the run", |cluster| cluster.is_run_over(run))
    });
}

#[test]
fn a_name_outlasts_a_jump_over_a_batch_that_its_replica_holds() {
    story(pruning(untimed(Setup::new(4, 1))), |cluster| {
        cluster.finish_run(3, 5)?;
        cluster.kill_runs(3);
        cluster.run_for(millis(50))?;
        cluster.hold(0, &hosts(0..5), &[3], |it| MessageKind::Sequencing.covers(it));
        cluster.submit(0, 1, 10);
        cluster.start_run(3, 5);
        cluster.run_for(millis(30))?;
        cluster.crash(3);
        cluster.kill_runs(3);
        cluster.world.release(0, false);
        cluster.grow(0, 12, 10)?;
        cluster.restart(3)?;
        cluster.wait_for("the jump", |cluster| cluster.stats.jumped.contains(&3))?;
        cluster.finish_run(3, 9)
    });
}

#[test]
fn a_name_is_not_unknown_while_the_only_archive_is_down_for_a_while() {
    let mut setup = bulky(pruning(Setup::new(4, 1)));
    setup.retention.remove(&PlayerId(2));
    for (deltas, ending) in [(20, None), (80, Some(Ending::UnknownName))] {
        story(setup.clone(), |cluster| {
            cluster.finish_run(3, 5)?;
            cluster.kill_runs(3);
            cluster.jump_with_new_disk()?;
            cluster.grow(3, 1, 10)?;
            cluster.crash(2);
            let run = cluster.start_run(3, 9);
            cluster.run_for(cluster.delta() * deltas)?;
            assert_eq!(cluster.stats.endings.get(&run), ending.as_ref());
            cluster.restart(2)?;
            cluster.finish_run(3, 9)
        });
    }
}

#[test]
fn a_run_goes_on_after_one_that_left_all_its_receipts() {
    story(bulky(Setup { quotas: vec![1; 4], ..Setup::new(4, 1) }), |cluster| {
        cluster.start_run(3, 300);
        cluster.wait_for("some lines", |cluster| cluster.length() > 0)?;
        cluster.kill_runs(3);
        cluster.wait_for("256 runs", |cluster| cluster.length() >= 256)?;
        cluster.finish_run(3, 300)
    });
}
