//! Junk, handshakes and a greedy client leave memory bounded and other clients served.

mod support;

use std::fs;
use std::net::UdpSocket;

use support::{Cluster, PATIENCE, Run, eventually, fl, numbered};

/// The first datagram of a real client, which is made to dial `socket` instead of its replica.
fn handshake(cluster: &Cluster, socket: &UdpSocket) -> Vec<u8> {
    let (real, diverted) = (format!("127.0.0.1:{}", cluster.base_port()), cluster.dir().join("d"));
    let config = fs::read_to_string(cluster.config()).unwrap();
    fs::write(&diverted, config.replace(&real, &socket.local_addr().unwrap().to_string())).unwrap();
    let mut client = fl(&["client", "--player", "p0", "--config"]);
    let _client = client.arg(diverted).args(["read", "--last", "1"]).start();
    let mut datagram = vec![0; 1500];
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    let size = socket.recv(&mut datagram).unwrap();
    datagram[..size].to_vec()
}

#[test]
fn a_flood_of_junk_and_handshakes_is_counted_and_starves_nobody() {
    let mut cluster = Cluster::init(1, &[]);
    cluster.start_with_metrics("p0", &[]);
    cluster.append("p0", &["before"]);
    let memory = cluster.process("p0").peak_memory();
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    let (handshake, mut junk) = (handshake(&cluster, &socket), [0; 1472]);
    let mut client = cluster.client("p0", &["append"]).start();
    for line in numbered("during", 200) {
        client.feed(&[line]);
        for _ in 0..80 {
            fastrand::fill(&mut junk[..64]);
            let mut spoilt = handshake.clone();
            spoilt[fastrand::usize(..handshake.len())] ^= 1;
            for datagram in [&junk[..fastrand::usize(..=junk.len())], &handshake, &spoilt] {
                socket.send_to(datagram, ("127.0.0.1", cluster.base_port())).unwrap();
            }
        }
    }
    client.wait().succeeds();
    assert_eq!(cluster.ledger("p0", 201).len(), 201);
    assert!(cluster.metrics("p0")["fairledger_invalid_datagrams_total"] > 100.0);
    assert!(cluster.process("p0").peak_memory() < memory + (16 << 20));
    assert!(cluster.log("p0").lines().count() < 50, "{}", cluster.log("p0"));
}

#[test]
fn a_client_far_beyond_its_share_is_pushed_back_and_its_neighbour_is_served() {
    let mut cluster = Cluster::init(2, &[]);
    cluster.start_with_metrics("p0", &["--durability", "memory"]);
    cluster.start("p1", &["--durability", "memory"]);
    cluster.append("p0", &["before"]);
    // With p1 held, nothing commits, so the queue fills however fast the machine is.
    cluster.process("p1").signal(libc::SIGSTOP);
    let load = ["load", "--size", "64KiB", "--outstanding", "3000", "--duration", "100s"];
    let mut greedy = cluster.client("p0", &load).args(["--timeout", "100s"]).start();
    eventually("it is pushed back", || {
        cluster.metrics("p0")["fairledger_appends_pushed_back_total"] > 0.0
    });
    cluster.process("p1").signal(libc::SIGCONT);
    cluster.append("p0", &numbered("modest", 100));
    assert!(greedy.is_running(), "{}", greedy.stderr());
    assert!(cluster.process("p0").peak_memory() < 3000 * (64 << 10), "it holds all that was sent");
}
