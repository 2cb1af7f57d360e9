//! No client can touch another's session.

use super::*;
use crate::types::wire::{Reply, Request};
use crate::types::{Epoch, Packed, SessionId};

fn append(session: SessionId, first: u64) -> Message {
    let mut body = Vec::new();
    Packed::push(&mut body, b"payment");
    Message::Request(Request::Append { session, first, confirmed: 0, body: body.into() })
}

/// Links the authority's host to p0, as a second client with another key.
fn second_client(cluster: &mut Cluster) -> CheckResult<Host> {
    cluster.world.connect(cluster.authority, 0, Duration::from_micros(50));
    cluster.run_for(Duration::from_millis(300))?;
    Ok(cluster.authority)
}

fn restart_p0(cluster: &mut Cluster, loses_disk: bool) -> CheckResult {
    cluster.crash(0);
    if loses_disk {
        cluster.replace_disk(0)?;
    }
    cluster.restart(0)?;
    cluster.settles()?;
    cluster.run_for(cluster.delta() * 2)
}

#[test]
fn another_key_cannot_append_to_a_session_not_even_after_a_lost_disk() {
    for restart in [None, Some(false), Some(true)] {
        story(Setup::new(4, 1), |cluster| {
            cluster.stats.recording = Some(Vec::new());
            cluster.submit(0, 1, 8);
            cluster.wait_for("the receipt", |cluster| cluster.acknowledged(0) == 1)?;
            // The same run is in the committed batch, which every client can read.
            let run = cluster.stats.recording.take().unwrap().into_iter().find_map(|it| match it {
                Message::Reply(Reply::Committed(receipt)) => Some(receipt.run),
                _ => None,
            });
            let (session, other) = (run.unwrap().session, second_client(cluster)?);
            restart.into_iter().try_for_each(|loses_disk| restart_p0(cluster, loses_disk))?;

            cluster.inject(other, 0, Message::Request(Request::Open { random: session.random }))?;
            cluster.inject(other, 0, append(session, 1))?;
            cluster.run_for(cluster.delta())?;
            assert_eq!(cluster.replica(0).unwrap().counters().messages_refused, 1);
            assert_eq!(cluster.length(), 1);

            cluster.submit(0, 1, 8);
            cluster.wait_for("the second receipt", |cluster| cluster.acknowledged(0) == 2)
        });
    }
}

#[test]
fn a_session_of_the_first_release_stays_with_its_first_key_through_a_restart() {
    story(Setup::new(4, 1), |cluster| {
        cluster.submit(0, 1, 8);
        let (owner, other) = (second_client(cluster)?, cluster.authority + 1);
        let session = SessionId { opened: Epoch(0), random: 77 };
        cluster.inject(owner, 0, append(session, 0))?;
        cluster.wait_for("the commit", |cluster| cluster.length() == 2)?;
        restart_p0(cluster, false)?;

        cluster.inject(other, 0, append(session, 1))?;
        cluster.run_for(cluster.delta())?;
        assert_eq!(cluster.length(), 2);
        cluster.inject(owner, 0, append(session, 1))?;
        cluster.wait_for("the owner's second commit", |cluster| cluster.length() == 3)
    });
}

#[test]
fn one_client_cannot_put_off_every_new_session_of_its_player() {
    story(Setup { trial_restarts: 1000, ..untimed(Setup::new(4, 1)) }, |cluster| {
        cluster.grow(0, 1, 10)?;
        let client = cluster.hosts.client_of(0).unwrap();
        let mut body = Vec::new();
        Packed::push(&mut body, b"x");
        // The first sessions wait for their epoch, and so stay. Each later one pushes out the last.
        let staying = (0..1023).map(|_| (100, 0));
        let passing = (1..2000).map(|step| (60 * step, 1));
        for (random, (opened, first)) in (1000..).zip(staying.chain(passing)) {
            let (session, body) =
                (SessionId { opened: Epoch(opened), random }, body.clone().into());
            let append = Request::Append { session, first, confirmed: 0, body };
            cluster.smuggle(client, 0, Message::Request(append));
        }
        cluster.run_for(millis(5))?;
        cluster.world.crash(client);
        cluster.run_for(cluster.delta())?;
        cluster.submit(0, 1, 10);
        cluster.expect_within(4, "a new session's receipt", |cluster| cluster.acknowledged(0) == 2)
    });
}
