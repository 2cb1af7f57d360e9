//! Fetching from several sources at once: what it costs, and how little f bad sources add to that.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;

use bytes::Bytes;

use super::*;
use crate::lab::sim::setup::{FIRST_DISK, player_key};
use crate::types::wire::{Answer, Gap, Locator, Query, Sequencing};
use crate::types::{Epoch, Hash, Position, Standing, Time};

const MILLISECOND: Duration = Duration::from_millis(1);
/// Each source's uplink in a long catch-up, in bytes a second.
const RATE: u64 = 250_000;
const TRANSACTION_BYTES: usize = 1_000;

/// How the first f members treat the fetcher. Towards everyone else they follow.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Conduct {
    Correct,
    Silent,
    /// Each sends one body in this time.
    Trickling(Duration),
    /// Each says that it lacks every body.
    Refusing,
    /// Each answers at once, with a well-formed body that is the wrong one.
    Lying,
}

/// What the sources have sent the fetcher.
#[derive(Default)]
struct Served {
    body_bytes: BTreeMap<Host, usize>,
    block_answers: usize,
    /// What each bad source has kept back, and has not sent anything in place of.
    withheld: BTreeMap<Host, VecDeque<Answer>>,
}

/// Stands between the sources and one fetcher.
struct Sources {
    fetcher: Host,
    conduct: Conduct,
    served: Rc<RefCell<Served>>,
    /// Set while the story itself sends for a bad source.
    is_scripted: Rc<Cell<bool>>,
    drips_at: Time,
    first_body: Option<Bytes>,
}

impl Sources {
    fn new(cluster: &mut Cluster, fetcher: Host, conduct: Conduct) -> Sources {
        let (served, is_scripted) = (Rc::<RefCell<Served>>::default(), Rc::<Cell<bool>>::default());
        let (tally, passes) = (served.clone(), is_scripted.clone());
        let (reader, f) = (cluster.world.peer(fetcher), usize::from(cluster.setup.f));
        cluster.world.hold(0, move |from, to, parcel| {
            let is_watched = to == reader && !passes.get();
            let message = is_watched.then(|| Message::decode(parcel.joined()));
            let Some(Ok(Message::Answer(answer))) = message else { return false };
            let (mut tally, is_bad) = (tally.borrow_mut(), from < f && conduct != Conduct::Correct);
            match answer {
                _ if is_bad && conduct == Conduct::Silent => return true,
                Answer::Body { .. } if is_bad => {
                    tally.withheld.entry(from).or_default().push_back(answer);
                    return true;
                }
                Answer::Body { body, .. } => {
                    *tally.body_bytes.entry(from).or_default() += body.len()
                }
                Answer::Blocks { .. } => tally.block_answers += 1,
                _ => {}
            }
            false
        });
        Sources { fetcher, conduct, served, is_scripted, drips_at: Time::ZERO, first_body: None }
    }

    /// Plays the bad sources until `done` holds, and says how long that took.
    fn run_until(
        &mut self,
        cluster: &mut Cluster,
        mut done: impl FnMut(&Cluster) -> bool,
    ) -> CheckResult<Duration> {
        let start = cluster.now();
        while !cluster.run_until(cluster.now() + MILLISECOND, &mut done)? {
            let is_in_time = cluster.now().since(start) < cluster.delta() * 30;
            Rule::Progress.demands(is_in_time, || format!("stuck under {:?}", self.conduct))?;
            self.is_scripted.set(true);
            for (from, answer) in self.due_answers(cluster.now()) {
                cluster.smuggle(from, self.fetcher, Message::Answer(answer));
            }
            self.is_scripted.set(false);
        }
        Ok(cluster.now().since(start))
    }

    fn due_answers(&mut self, now: Time) -> Vec<(Host, Answer)> {
        let most = match self.conduct {
            Conduct::Trickling(_) if now < self.drips_at => 0,
            Conduct::Trickling(period) => {
                self.drips_at = now + period;
                1
            }
            _ => usize::MAX,
        };
        let mut due = Vec::new();
        for (from, withheld) in &mut self.served.borrow_mut().withheld {
            for answer in withheld.drain(..most.min(withheld.len())) {
                let answer = match (self.conduct, answer) {
                    (Conduct::Refusing, _) => Answer::Unavailable(Gap::Unknown),
                    (Conduct::Lying, Answer::Body { epoch, body }) => {
                        Answer::Body { epoch, body: self.first_body.get_or_insert(body).clone() }
                    }
                    (_, answer) => answer,
                };
                due.push((*from, answer));
            }
        }
        due
    }

    /// How long the fetcher takes from the first body that it is sent to a ledger of this length.
    fn time_bodies(&mut self, cluster: &mut Cluster, length: usize) -> CheckResult<Duration> {
        let (served, fetcher) = (self.served.clone(), self.fetcher);
        self.run_until(cluster, |_| !served.borrow().body_bytes.is_empty())?;
        self.run_until(cluster, |cluster| length_at(cluster, fetcher) == length)
    }

    fn body_bytes(&self) -> Vec<usize> {
        self.served.borrow().body_bytes.values().copied().collect()
    }
}

/// One observer, whose host is n, and f byzantine members.
fn with_observer(n: u16, f: u16, delay_millis: u32) -> Setup {
    let setup = Setup { observers: 1, delay: MILLISECOND * delay_millis, ..Setup::new(n, f) };
    (0..f).fold(setup, |setup, id| with_byzantine(setup, id, Deviation::Selective))
}

fn length_at(cluster: &Cluster, host: Host) -> usize {
    cluster.stats.lengths.get(&host).map_or(0, |Position(length)| *length as usize)
}

/// Commits so many transactions while the observer is down, narrows the uplinks and starts it.
fn fall_behind(cluster: &mut Cluster, count: usize) -> CheckResult {
    let observer = usize::from(cluster.setup.n);
    cluster.crash(observer);
    cluster.submit(observer - 1, count, TRANSACTION_BYTES);
    cluster.wait_for("a long ledger", |cluster| cluster.length() == count)?;
    cluster.run_for(cluster.delta() / 10)?;
    (0..observer).for_each(|host| cluster.world.set_rate(host, RATE));
    cluster.restart(observer)
}

/// How long so many uplinks take to carry so many transactions.
fn wire_time(count: usize, uplinks: u64) -> Duration {
    Duration::from_secs_f64((count * TRANSACTION_BYTES) as f64 / (uplinks * RATE) as f64)
}

fn newcomer_is_seated_without_a_stall(n: u16, f: u16) {
    story(with_observer(n, f, 5), |cluster| {
        let (newcomer, load) = (usize::from(n), 16 * 20);
        let trickling = Conduct::Trickling(cluster.delta() * 4 / 5);
        let mut sources = Sources::new(cluster, newcomer, trickling);
        let (name, key) = (format!("p{n}"), player_key(PlayerId(n)).public());
        cluster.order(OrderKind::Admit { name, key, incarnation: FIRST_DISK, quota: quota(16) })?;
        sources.run_until(cluster, |cluster| cluster.newest().number == 1)?;
        cluster.submit(newcomer - 1, load, 8);
        sources.run_until(cluster, |cluster| cluster.newest().number == 2)?;
        cluster.submit(newcomer - 2, 1, 8);
        let stall = sources.run_until(cluster, |cluster| cluster.acknowledged(n - 2) == 1)?;
        assert!(stall < MILLISECOND * 200, "{stall:?}");
        let later = cluster.now() + cluster.delta() * 3;
        sources.run_until(cluster, |cluster| cluster.now() >= later)?;
        assert_eq!((cluster.newest().number, cluster.length()), (2, load + 1));
        assert_eq!(cluster.newest().players[newcomer].standing, Standing::Member);
        Ok(())
    });
}

#[test]
fn three_sources_that_trickle_do_not_keep_a_newcomer_from_its_seat() {
    newcomer_is_seated_without_a_stall(9, 3);
}

#[test]
fn one_source_that_trickles_does_not_keep_a_newcomer_from_its_seat() {
    newcomer_is_seated_without_a_stall(4, 1);
}

#[test]
fn a_long_catch_up_uses_every_uplink_evenly_and_fetches_little_twice() {
    story(with_observer(4, 1, 20), |cluster| {
        const COUNT: usize = 2_000;
        fall_behind(cluster, COUNT)?;
        let mut sources = Sources::new(cluster, 4, Conduct::Correct);
        let took = sources.time_bodies(cluster, COUNT)?;
        assert!(took < wire_time(COUNT, 4) + MILLISECOND * 200, "{took:?}");
        let even = COUNT * TRANSACTION_BYTES / 4;
        let is_even = |bytes: &usize| (even * 9 / 10..even * 11 / 10).contains(bytes);
        assert!(sources.body_bytes().iter().all(is_even), "{:?}", sources.body_bytes());
        Ok(())
    });
}

#[test]
fn bad_sources_do_not_cost_a_long_catch_up_the_rate_of_the_others() {
    const COUNT: usize = 1_000;
    let trickling = Conduct::Trickling(MILLISECOND * 800);
    for conduct in [Conduct::Silent, trickling, Conduct::Refusing, Conduct::Lying] {
        story(with_observer(5, 2, 10), |cluster| {
            fall_behind(cluster, COUNT)?;
            let mut sources = Sources::new(cluster, 5, conduct);
            let took = sources.time_bodies(cluster, COUNT)?;
            assert!(took < wire_time(COUNT, 3) + MILLISECOND * 400, "{conduct:?}: {took:?}");
            Ok(())
        });
    }
}

#[test]
fn a_source_that_dies_is_not_waited_for() {
    story(with_observer(4, 1, 10), |cluster| {
        const COUNT: usize = 600;
        fall_behind(cluster, COUNT)?;
        cluster.wait_for("a start", |cluster| length_at(cluster, 4) >= COUNT / 3)?;
        cluster.crash(2);
        let (died, left) = (cluster.now(), COUNT - length_at(cluster, 4));
        cluster.wait_for("the rest", |cluster| length_at(cluster, 4) == COUNT)?;
        let took = cluster.now().since(died);
        assert!(took < wire_time(left, 3) + MILLISECOND * 250, "{took:?}");
        Ok(())
    });
}

/// Has a member append every `period`, and returns the observer's longest lag behind a commit.
fn follow(cluster: &mut Cluster, sources: &mut Sources, period: Duration) -> CheckResult<Duration> {
    let (observer, mut longest) = (sources.fetcher, Duration::ZERO);
    let mut commits = VecDeque::from([(0, cluster.now())]);
    let mut seen = 0;
    for _ in 0..30 {
        cluster.submit(observer - 1, 1, TRANSACTION_BYTES);
        let next = cluster.now() + period;
        sources.run_until(cluster, |cluster| {
            if std::mem::replace(&mut seen, cluster.length()) < cluster.length() {
                commits.push_back((seen, cluster.now()));
            }
            commits.retain(|(length, _)| *length > length_at(cluster, observer));
            longest =
                commits.iter().map(|(_, at)| cluster.now().since(*at)).fold(longest, Ord::max);
            cluster.now() >= next
        })?;
    }
    Ok(longest)
}

#[test]
fn a_follower_stays_two_round_trips_behind_and_gets_each_body_once() {
    for period in [10, 100] {
        story(with_observer(7, 2, 20), |cluster| {
            let mut sources = Sources::new(cluster, 7, Conduct::Correct);
            let lag = follow(cluster, &mut sources, MILLISECOND * period)?;
            let answers = sources.served.borrow().block_answers;
            let bytes: usize = sources.body_bytes().iter().sum();
            assert!(lag <= MILLISECOND * 105, "{lag:?}");
            assert!(answers as u64 <= cluster.checker.history.tip().next.0, "{answers}");
            assert!(bytes < cluster.length() * TRANSACTION_BYTES * 11 / 10, "{bytes}");
            Ok(())
        });
    }
}

#[test]
fn a_follower_of_a_saturated_ledger_fetches_little_twice_however_long_a_body_takes() {
    story(with_observer(4, 1, 5), |cluster| {
        let mut sources = Sources::new(cluster, 4, Conduct::Correct);
        for host in 0..4 {
            cluster.world.set_rate(host, RATE);
            cluster.saturate(host, 32, 4 * TRANSACTION_BYTES);
        }
        sources.run_until(cluster, |cluster| cluster.length() >= 640)?;
        let (bytes, has) = (sources.body_bytes().iter().sum::<usize>(), length_at(cluster, 4));
        assert!(has >= 640 - 5 * 64, "{has}");
        assert!(bytes < 640 * 4 * TRANSACTION_BYTES * 11 / 10, "{bytes}");
        Ok(())
    });
}

#[test]
fn a_replica_catches_up_from_strangers_once_the_members_that_it_knows_have_left() {
    story(Setup { observers: 4, ..Setup::new(3, 1) }, |cluster| {
        cluster.crash(6);
        for id in (3..6).map(PlayerId) {
            let (name, key) = (format!("p{id}"), player_key(id).public());
            cluster.order(OrderKind::Admit {
                name,
                key,
                incarnation: FIRST_DISK,
                quota: quota(16),
            })?;
        }
        cluster.submit(0, 40, 8);
        cluster.wait_for("the seats", |cluster| cluster.newest().n() == 6)?;
        (0..3).try_for_each(|id| cluster.order(OrderKind::Remove(PlayerId(id))))?;
        cluster.wait_for("the removals", |cluster| cluster.newest().n() == 3)?;
        cluster.submit(3, 40, 8);
        cluster.wait_for("the commits", |cluster| cluster.length() == 80)?;
        (0..3).for_each(|host| cluster.crash(host));
        cluster.restart(6)?;
        let took = Sources::new(cluster, 6, Conduct::Correct).time_bodies(cluster, 80)?;
        assert!(took < MILLISECOND * 100, "{took:?}");
        Ok(())
    });
}

#[test]
fn bad_sources_hold_a_follower_back_by_a_few_round_trips() {
    let trickling = Conduct::Trickling(MILLISECOND * 60);
    for conduct in [Conduct::Silent, trickling, Conduct::Refusing, Conduct::Lying] {
        story(with_observer(7, 3, 5), |cluster| {
            // The bad sources are the nearest, so they are asked first.
            (3..7).for_each(|host| cluster.world.set_extra_delay(host, MILLISECOND));
            let mut sources = Sources::new(cluster, 7, conduct);
            let lag = follow(cluster, &mut sources, MILLISECOND * 20)?;
            assert!(lag < MILLISECOND * 150, "{conduct:?}: {lag:?}");
            Ok(())
        });
    }
}

#[test]
fn a_member_soon_gets_the_bodies_of_a_closing_from_the_one_source_that_answers() {
    for source in [3, 5] {
        story(Setup { delay: MILLISECOND * 5, ..Setup::new(5, 2) }, |cluster| {
            let others: Vec<_> = (0..6).filter(|host| *host != source).collect();
            cluster.hold(0, &others, &[4], |it| matches!(it, Message::Answer(Answer::Body { .. })));
            cluster.hold(1, &hosts(0..4), &[4], |it| {
                matches!(it, Message::Sequencing(0, Sequencing::Body { .. }))
            });
            cluster.hold(2, &[4], &[5], |it| {
                matches!(it, Message::Oversight(_, Oversight::Status { .. }))
            });
            cluster.submit(0, 1, 8);
            cluster.run_for(MILLISECOND * 50)?;
            cluster.order(new_shares())?;
            cluster.wait_for("the closing", |cluster| cluster.newest().number == 1)?;
            let closed = cluster.now();
            assert_eq!(cluster.newest().base.length, Position(1));
            cluster.wait_for("the bodies", |cluster| length_at(cluster, 4) == 1)?;
            let took = cluster.now().since(closed);
            assert!(took < MILLISECOND * 200, "{took:?}");
            Ok(())
        });
    }
}

#[test]
fn no_body_is_sought_for_a_block_that_is_not_proved() {
    story(with_observer(4, 1, 1), |cluster| {
        cluster.hold(0, &hosts(1..4), &[4], |_| true);
        cluster.hold(1, &[0], &[4], |it| {
            matches!(it, Message::Answer(Answer::Blocks { from: Locator::Epoch { .. }, .. }))
        });
        cluster.submit(1, 16 * 20, 8);
        cluster.wait_for("the commits", |cluster| cluster.acknowledged(1) == 16 * 20)?;
        cluster.stats.recording = Some(Vec::new());
        let from = Locator::Epoch { configuration: 0, epoch: Epoch(0) };
        cluster.smuggle(2, 1, Message::Query(Query::Blocks { from, wait: false }));
        cluster.run_for(MILLISECOND * 10)?;
        let recorded = cluster.stats.recording.replace(Vec::new()).unwrap();
        let blocks = recorded.into_iter().find_map(|message| match message {
            Message::Answer(Answer::Blocks { blocks, .. }) if blocks.len() > 2 => Some(blocks),
            _ => None,
        });
        let mut blocks = blocks.unwrap();
        let proved = blocks[0].end();
        blocks[1].filled[0].digests[1].body = Hash([7; 32]);
        let answer = Answer::Blocks { from: Locator::Position(Position(0)), blocks, more: true };
        cluster.smuggle(0, 4, Message::Answer(answer));
        cluster.run_for(cluster.delta())?;
        assert_eq!(cluster.stats.lengths[&4], proved.length);
        for message in cluster.stats.recording.take().unwrap() {
            if let Message::Query(Query::Bodies(keys)) = message {
                assert!(keys.iter().all(|(epoch, _)| *epoch < proved.next), "{keys:?}");
            }
        }
        cluster.world.release(0, true);
        cluster.wait_for("the rest", |cluster| length_at(cluster, 4) == 16 * 20)
    });
}
