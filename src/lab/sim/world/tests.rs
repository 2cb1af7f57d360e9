use bytes::Bytes;

use super::*;
use crate::types::{Event, Lane, Path, SecretKey};

const DELAY: Duration = Duration::from_millis(10);

#[derive(Default)]
struct Listener {
    events: Vec<(Time, Event)>,
    spins: bool,
    turns: usize,
}

impl Node for Listener {
    fn handle_event(&mut self, now: Time, event: Event, _network: &mut dyn Network) {
        self.events.push((now, event));
    }

    fn advance(&mut self, _now: Time, _network: &mut dyn Network) {
        self.turns += 1;
    }

    fn deadline(&self) -> Option<Time> {
        self.spins.then_some(Time::ZERO)
    }
}

fn key(host: Host) -> SecretKey {
    SecretKey::from_seed(&[host as u8; 32])
}

fn peer(host: Host) -> Peer {
    Peer::Node(key(host).public().link)
}

fn wait(world: &mut World<Listener>, millis: u64) {
    world.run_until(world.now() + Duration::from_millis(millis), |_| false);
}

/// Host 0, linked to each of so many others.
fn star(transport: Transport, others: usize) -> World<Listener> {
    let mut world = World::new(1, transport);
    let hosts: Vec<_> = (0..=others).map(|host| world.add(HostKey::Node(key(host)))).collect();
    (1..=others).for_each(|other| world.connect(0, other, DELAY));
    hosts.into_iter().for_each(|host| world.start(host, Listener::default()));
    wait(&mut world, 1_000);
    world
}

fn linked_pair(transport: Transport) -> World<Listener> {
    star(transport, 1)
}

fn send_between(world: &mut World<Listener>, from: Host, to: Host, lane: Lane, size: usize) {
    let (to, parcel) = (world.peer(to), Parcel { head: vec![0; size].into(), body: Bytes::new() });
    world.act(from, |_, _, network| network.send(to, lane, parcel));
}

fn send(world: &mut World<Listener>, lane: Lane, size: usize) {
    send_between(world, 0, 1, lane, size);
}

/// How long a small urgent message takes, in whole milliseconds.
fn trip(world: &mut World<Listener>, from: Host, to: Host) -> u128 {
    let (sent, before) = (world.now(), sizes_at(world, to).len());
    send_between(world, from, to, Lane::Urgent, 100);
    assert!(world.run_until(sent + DELAY * 100, |world| sizes_at(world, to).len() > before));
    world.now().since(sent).as_millis()
}

fn path(world: &mut World<Listener>, from: Host, to: Host) -> Path {
    world.act(from, |_, _, network| network.path(peer(to))).unwrap()
}

fn sizes_received(world: &World<Listener>) -> Vec<usize> {
    sizes_at(world, 1)
}

fn sizes_at(world: &World<Listener>, host: Host) -> Vec<usize> {
    let size = |(_, event): &(Time, Event)| match event {
        Event::Message(_, message) => Some(message.len()),
        _ => None,
    };
    world.node(host).unwrap().events.iter().filter_map(size).collect()
}

#[test]
fn bulk_keeps_its_order_and_the_rate_while_urgent_overtakes() {
    let mut world = linked_pair(Transport::Messages);
    world.set_faults(NetworkFaults { jitter: 0.5, ..NetworkFaults::default() });
    world.set_rate(0, 100_000);
    [100_000, 2, 3].into_iter().for_each(|size| send(&mut world, Lane::Bulk, size));
    send(&mut world, Lane::Urgent, 1);
    wait(&mut world, 500);
    let halfway = path(&mut world, 0, 1);
    assert!((45_000..55_000).contains(&halfway.unsent), "{halfway:?}");
    assert!(halfway.unacknowledged > halfway.unsent);
    assert!(world.now().since(path(&mut world, 1, 0).bulk_received_at) < DELAY * 5);
    assert_eq!(sizes_received(&world), [1]);
    wait(&mut world, 600);
    assert_eq!(sizes_received(&world), [1, 100_000, 2, 3]);
    assert_eq!(path(&mut world, 0, 1).unacknowledged, 0);
}

#[test]
fn a_cut_loses_what_is_under_way_and_both_ends_hear_of_it() {
    let mut world = linked_pair(Transport::Messages);
    send(&mut world, Lane::Bulk, 1);
    world.cut(0, 1);
    wait(&mut world, 10_000);
    assert!(!path(&mut world, 0, 1).connected);
    world.heal(0, 1);
    wait(&mut world, 1_000);
    for host in [0, 1] {
        assert!(matches!(
            world.node(host).unwrap().events[..],
            [(_, Event::Connected(_)), (_, Event::Closed(_)), (_, Event::Connected(_))]
        ));
    }
}

#[test]
#[should_panic(expected = "livelock")]
fn a_deadline_that_stays_in_the_past_is_a_livelock() {
    let mut world = linked_pair(Transport::Messages);
    world.act(0, |node, _, _| node.spins = true);
    wait(&mut world, 1_000);
}

#[test]
fn the_real_links_repair_what_the_network_loses() {
    let mut world = linked_pair(Transport::Datagrams);
    world.set_faults(NetworkFaults {
        jitter: 0.5,
        loss: 0.2,
        duplication: 0.2,
        ..NetworkFaults::default()
    });
    [50_000, 2, 3].into_iter().for_each(|size| send(&mut world, Lane::Bulk, size));
    wait(&mut world, 3_000);
    assert_eq!(sizes_received(&world), [50_000, 2, 3]);
}

#[test]
fn a_hold_keeps_messages_until_it_is_released() {
    let mut world = linked_pair(Transport::Messages);
    world.hold(0, |_, _, parcel| parcel.size() == 1);
    [1, 2].into_iter().for_each(|size| send(&mut world, Lane::Bulk, size));
    wait(&mut world, 1_000);
    world.release(0, true);
    wait(&mut world, 1_000);
    assert_eq!(sizes_received(&world), [2, 1]);
}

#[test]
fn peers_share_a_full_uplink_evenly_whatever_the_lane_and_an_idle_link_waits_little() {
    let mut world = star(Transport::Messages, 4);
    world.set_rate(0, 300_000);
    for _ in 0..100 {
        (0..40).for_each(|_| send_between(&mut world, 0, 1, Lane::Urgent, 500));
        send_between(&mut world, 0, 2, Lane::Bulk, 5_000);
        (0..10).for_each(|_| send_between(&mut world, 0, 3, Lane::Bulk, 200));
        wait(&mut world, 10);
    }
    for host in 1..=3 {
        let received: usize = sizes_at(&world, host).iter().sum();
        assert!((88_000..110_000).contains(&received), "host {host} got {received} bytes");
    }
    assert_eq!(trip(&mut world, 0, 4), DELAY.as_millis());
}

#[test]
fn urgent_messages_that_wait_for_their_turn_still_overtake_bulk_ones() {
    let mut world = linked_pair(Transport::Messages);
    world.set_rate(0, 100_000);
    send(&mut world, Lane::Bulk, 20_000);
    [30_000, 1].into_iter().for_each(|size| send(&mut world, Lane::Urgent, size));
    wait(&mut world, 250);
    assert_eq!(sizes_received(&world), [0; 0]);
    wait(&mut world, 300);
    assert_eq!(sizes_received(&world), [30_000, 1, 20_000]);
}

#[test]
fn a_full_queue_drops() {
    let mut world = linked_pair(Transport::Messages);
    (0..10).for_each(|_| send(&mut world, Lane::Urgent, 1_000_000));
    wait(&mut world, 1_000);
    assert_eq!(sizes_received(&world).len(), 4);
}

#[test]
fn a_paused_host_does_nothing_and_then_finds_what_came_and_a_later_time() {
    for transport in [Transport::Messages, Transport::Datagrams] {
        let mut world = linked_pair(transport);
        world.set_rate(1, 1_000_000);
        send_between(&mut world, 1, 0, Lane::Bulk, 200_000);
        world.pause(1);
        let turns = world.node(1).unwrap().turns;
        [1, 2].into_iter().for_each(|size| send(&mut world, Lane::Bulk, size));
        wait(&mut world, 1_000);
        assert_eq!(world.node(1).unwrap().turns, turns);
        assert!(sizes_at(&world, 0).is_empty() && sizes_at(&world, 1).is_empty());
        assert_ne!(path(&mut world, 0, 1).unacknowledged, 0);
        let resumed = world.now();
        world.resume(1);
        world.run_until(resumed + DELAY, |world| world.node(1).unwrap().turns > turns);
        assert_eq!(sizes_received(&world), [1, 2]);
        assert!(world.node(1).unwrap().events.last().unwrap().0 >= resumed);
        wait(&mut world, 4_000);
        assert_eq!(sizes_at(&world, 0), [200_000]);
        assert_eq!(world.node(0).unwrap().events.len(), 2, "the link has lasted");
    }
}

#[test]
fn a_long_pause_breaks_the_links_until_it_ends() {
    for transport in [Transport::Messages, Transport::Datagrams] {
        let mut world = linked_pair(transport);
        world.pause(1);
        wait(&mut world, 30_000);
        assert!(!path(&mut world, 0, 1).connected);
        world.resume(1);
        wait(&mut world, 5_000);
        assert_eq!([trip(&mut world, 0, 1), trip(&mut world, 1, 0)], [DELAY.as_millis(); 2]);
    }
}

#[test]
fn an_extra_delay_holds_one_way_and_can_be_taken_back() {
    for transport in [Transport::Messages, Transport::Datagrams] {
        let mut world = linked_pair(transport);
        world.set_extra_delay(0, DELAY * 9);
        assert_eq!([trip(&mut world, 0, 1), trip(&mut world, 1, 0)], [100, 10]);
        world.set_extra_delay(0, Duration::ZERO);
        assert_eq!(trip(&mut world, 0, 1), 10);
    }
}

#[test]
fn a_host_that_crashes_while_paused_with_a_full_link_sends_again_after_its_restart() {
    let mut world = linked_pair(Transport::Messages);
    world.set_rate(0, 100_000);
    send(&mut world, Lane::Bulk, 100_000);
    world.pause(0);
    wait(&mut world, 100);
    world.crash(0);
    world.resume(0);
    world.start(0, Listener::default());
    wait(&mut world, 1_000);
    send(&mut world, Lane::Bulk, 2);
    wait(&mut world, 1_000);
    assert_eq!(sizes_received(&world), [2]);
}
