//! Nothing acknowledged is lost, and nothing is committed twice, whatever happens to a process.

mod support;

use std::process::Command;

use support::{Cluster, Run, Stream, numbered};

/// Calls `fault` in each round, while two clients have transactions on their way.
fn append_through(cluster: &mut Cluster, rounds: usize, fault: impl Fn(&mut Cluster, usize)) {
    let mut streams = ["p0", "p1"].map(|player| Stream::start(cluster, player, 3 * rounds));
    for round in 0..rounds {
        streams.iter_mut().for_each(Stream::feed);
        streams.iter().for_each(Stream::wait_for_receipts);
        streams.iter_mut().for_each(Stream::feed);
        // This waits for nothing: it picks the moment of the fault.
        std::thread::sleep(std::time::Duration::from_micros(fastrand::u64(..8000)));
        fault(cluster, round);
        streams.iter_mut().for_each(Stream::feed);
    }
    streams.iter().for_each(Stream::wait_for_receipts);
    let length = streams.iter().map(|stream| stream.fed).sum();
    let ledger = cluster.ledger("p0", length);
    for player in cluster.players() {
        assert_eq!(cluster.ledger(&player, length), ledger);
        cluster.stop(&player);
        cluster.fl("verify", &["--data"]).arg(cluster.data(&player)).run().succeeds();
    }
    streams.into_iter().for_each(|stream| stream.check(&ledger));
}

#[test]
fn each_replica_in_turn_is_killed_in_the_middle_of_appends() {
    append_through(&mut Cluster::running(4), 4, |cluster, round| {
        cluster.kill(&format!("p{round}"));
        cluster.start(&format!("p{round}"), &[]);
    });
}

#[test]
fn all_replicas_are_killed_in_the_middle_of_appends_and_return_in_any_order() {
    for rule in ["two-round", "three-round"] {
        let mut cluster = Cluster::init(4, &["--commit", rule]);
        cluster.start_players(&[]);
        append_through(&mut cluster, 3, |cluster, _| {
            let mut players = cluster.players();
            players.iter().for_each(|player| cluster.kill(player));
            fastrand::shuffle(&mut players);
            players.iter().for_each(|player| cluster.start(player, &[]));
        });
    }
}

#[test]
fn a_replica_that_was_stopped_until_its_links_timed_out_resumes() {
    append_through(&mut Cluster::running(3), 1, |cluster, _| {
        cluster.process("p1").signal(libc::SIGSTOP);
        cluster.wait_for_log("p0", "p1 does not answer");
        cluster.process("p1").signal(libc::SIGCONT);
    });
}

#[test]
fn a_full_disk_ends_the_replica_before_any_false_receipt() {
    let mut cluster = Cluster::init(1, &[]);
    let replica = cluster.server("p0", &[]);
    let mut limited = Command::new("sh");
    limited.args(["-c", "ulimit -f 200 && exec \"$@\"", "sh"]);
    cluster.adopt("p0", limited.arg(replica.get_program()).args(replica.get_args()).start());
    let mut stream = Stream::start(&cluster, "p0", 60);
    stream.feed();
    stream.wait_for_receipts();
    (1..60).for_each(|_| stream.feed());
    cluster.release("p0").wait().fails(1, &["data/p0", "the disk is full"]);
    assert!(stream.client.stdout().lines().count() < stream.fed);

    cluster.start("p0", &[]);
    stream.wait_for_receipts();
    let ledger = cluster.ledger("p0", stream.fed);
    stream.check(&ledger);
}

#[test]
fn an_observer_catches_up_from_members_and_follows() {
    let mut cluster = Cluster::init(3, &["--observers", "1"]);
    cluster.start_players(&[]);
    let lines = numbered("seen", 3000);
    cluster.append("p1", &lines[..2000]);
    cluster.start("o0", &[]);
    assert_eq!(cluster.ledger("o0", 2000), lines[..2000]);
    cluster.append("p2", &lines[2000..]);
    assert_eq!(cluster.ledger("o0", 3000), lines);
    cluster.client("o0", &["append"]).run_with("refused").fails(1, &["observer"]);
}
