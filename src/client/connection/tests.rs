use std::net::{SocketAddr, UdpSocket};
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use super::*;
use crate::client::pipeline::Pipeline;
use crate::config::{self, Address, InitOptions};
use crate::lab::sample::Sample;
use crate::transport::MAX_CLIENTS;
use crate::types::wire::{Answer, Locator, Request};
use crate::types::{Level, encode};

/// Only a failing test reaches it.
const PATIENCE: Duration = Duration::from_secs(60);

fn key(index: usize) -> SecretKey {
    SecretKey::from_seed(&[index as u8; 32])
}

/// What a client with key 0 knows of a server with key 9.
fn server(address: Address) -> Server {
    let dir = tempfile::tempdir().unwrap();
    let cluster = config::init(dir.path(), &InitOptions::default()).unwrap();
    let mut host = cluster.hosts[0].clone();
    (host.key, host.address) = (key(9).public(), address);
    Server::new(&cluster, &host, key(0), PATIENCE)
}

/// An endpoint whose places are all taken, by three keys whose clients seem to be at `sink`.
fn full_endpoint(ledger: LedgerId, sink: SocketAddr) -> Endpoint {
    let mut full = Endpoint::new(&key(9), ledger, Settings::default(), [0; 32]);
    full.allow_clients((0..3).map(|index| key(index).public().link));
    // In the future of the loop's clock, so that none of them times out.
    let (now, mut buffer) = (Time::ZERO + 10 * PATIENCE, [0; 1500]);
    for index in 0..MAX_CLIENTS {
        let seed = blake3::hash(&index.to_le_bytes()).into();
        let mut client = Endpoint::new(&key(index % 3), ledger, Settings::default(), seed);
        client.dial_server(key(9).public().link, sink);
        let mut pass = |from: &mut Endpoint, to: &mut Endpoint| {
            let size = from.poll_transmit(now, &mut buffer, 1).unwrap().size;
            to.handle_datagram(now, sink.into(), &mut buffer[..size]);
        };
        pass(&mut client, &mut full);
        pass(&mut full, &mut client);
        pass(&mut client, &mut full);
    }
    assert_eq!(full.statistics().clients, MAX_CLIENTS as u64);
    full
}

#[test]
fn a_question_and_a_transaction_fail_before_the_timeout_when_the_server_is_full() {
    let sink = UdpSocket::bind("127.0.0.1:0").unwrap();
    let socket = Socket::listen(([127, 0, 0, 1], 0).into()).unwrap();
    let server = server(Address::Ip(socket.address().unwrap()));
    let endpoint = full_endpoint(server.ledger, sink.local_addr().unwrap());
    let mut event_loop = EventLoop::new(socket, endpoint, Emulation::default()).unwrap();
    let done = AtomicBool::new(false);
    let errors = thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Ordering::Relaxed) {
                event_loop.turn(&mut Inbox::default(), Some(Duration::from_millis(50))).unwrap();
            }
        });
        let question = Message::Request(Request::Overview);
        let asked =
            Connection::open(server.clone()).and_then(|mut it| it.ask(&question, |_| Some(())));
        let appended = Pipeline::start(server).and_then(|it| it.submit(b"payment")?.wait());
        done.store(true, Ordering::Relaxed);
        [asked.err(), appended.err()]
    });
    for error in errors.map(Option::unwrap) {
        assert!(error.to_string().contains("is full: it has 512 client"), "{error}");
        assert_eq!((error.kind(), error.is_outcome_unknown()), (ErrorKind::Unreachable, false));
    }
}

#[test]
fn a_name_that_never_resolves_is_blamed_when_the_timeout_ends() {
    // No resolver is asked about a name with a zero byte.
    let address = Address::Name("bank\0".into(), 7100);
    let server = Server { timeout: Duration::from_millis(50), ..server(address) };
    let mut connection = Connection::open(server.clone()).unwrap();
    let asked = connection.ask(&Message::Request(Request::Overview), |_| Some(()));
    for error in [asked.unwrap_err(), server.dial().err().unwrap()] {
        assert!(error.kind() == ErrorKind::Io && error.to_string().contains("`bank"), "{error}");
    }
}

#[test]
fn an_answer_of_a_later_level_is_an_error_and_a_malformed_one_is_ignored() {
    let server = server(Address::Name("bank".into(), 7100));
    let blocks = Sample::new().raise(Level(200)).blocks.clone();
    let answer =
        encode(&Message::Answer(Answer::Blocks { from: Locator::Last, blocks, more: false }));
    assert_eq!(server.decode(answer[..20].to_vec().into()).unwrap(), None);
    let error = server.decode(answer.into()).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Outdated);
    assert!(error.to_string().contains("level 200 needs a later release"), "{error}");
}
