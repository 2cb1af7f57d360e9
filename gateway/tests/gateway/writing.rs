//! Writes, and what an idempotency key makes of them.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::{Value, json};

use crate::Gateway;
use crate::support::{Cluster, Run, eventually, fl, numbered};

pub fn bulk(transactions: &[impl AsRef<[u8]>]) -> String {
    let item = |it| json!({ "data_base64": BASE64_STANDARD.encode(it) });
    json!({ "transactions": transactions.iter().map(item).collect::<Value>() }).to_string()
}

fn positions(answer: &Value) -> Vec<u64> {
    answer["receipts"]
        .as_array()
        .unwrap()
        .iter()
        .map(|it| it["position"].as_u64().unwrap())
        .collect()
}

#[test]
fn a_repeated_key_gets_the_first_answer_also_after_a_kill_and_another_body_is_refused() {
    let cluster = Cluster::running(1);
    let gateway = Gateway::start(&cluster, &[]);
    let at_once =
        [(); 8].map(|()| gateway.send("POST /v1/transactions", &["Idempotency-Key: a"], "pay"));
    let first = gateway.post(Some("a"), "pay").ok().json();
    assert_eq!(first["position"], 0);
    assert!(at_once.into_iter().all(|it| it.answer().ok().json() == first));
    let second = gateway.post(Some("b"), "pay").ok().json();
    drop(gateway);

    let gateway = Gateway::start(&cluster, &[]);
    assert_eq!(gateway.post(Some("b"), "pay").ok().json(), second);
    assert_eq!(gateway.post(Some("a"), "pay").ok().json(), first);
    gateway.post(Some("a"), "pay more").problem(422, "key-reused");
    let as_bulk = gateway.send("POST /v1/bulk", &["Idempotency-Key: a"], bulk(&["pay"]));
    as_bulk.answer().problem(422, "key-reused");
    assert_eq!(gateway.post(None, "pay").ok().json()["position"], 2);
    assert_eq!(cluster.ledger("p0", 3).len(), 3);
}

#[test]
fn what_is_in_flight_when_the_gateway_is_killed_is_committed_once() {
    let mut cluster = Cluster::init(3, &["--quota=4", "--delta=200ms"]);
    cluster.start_players(&[]);
    let gateway = Gateway::start(&cluster, &[]);
    gateway.post(Some("first"), "first").ok();
    // The window admits only the start of it to a batch, and the fence drops the rest.
    cluster.kill("p1");
    let lines = numbered("payment", 1200);
    let send = |to: &Gateway| to.send("POST /v1/bulk", &["Idempotency-Key: many"], bulk(&lines));
    let _waiting = send(&gateway);
    cluster.wait_for_log("p0", "is stalled");
    drop(gateway);

    let mut gateway = Gateway::start(&cluster, &["--timeout=300ms"]);
    assert_eq!(send(&gateway).answer().problem(504, "outcome-unknown")["outcome"], "unknown");
    assert_eq!(
        gateway.post(Some("new"), "new").problem(503, "unavailable")["outcome"],
        "not-committed"
    );
    assert_eq!(gateway.post(Some("first"), "first").ok().json()["position"], 0);
    gateway.process.signal(libc::SIGTERM);
    gateway.process.wait().succeeds();

    let gateway = Gateway::start(&cluster, &[]);
    let repeat = send(&gateway);
    cluster.start("p1", &[]);
    assert_eq!(positions(&repeat.answer().ok().json()), Vec::from_iter(1..=1200));
    assert_eq!(cluster.ledger("p2", 1201)[1..], lines);
}

#[test]
fn a_stalled_ledger_gives_an_unknown_outcome_and_then_pushes_back_and_the_gateway_recovers() {
    let mut cluster = Cluster::running(3);
    let hasty = Gateway::start(&cluster, &["--timeout=1s"]);
    eventually("a write commits", || hasty.post(Some("up"), "up").status == 200);
    cluster.kill("p1");
    let keyed = hasty.send("POST /v1/transactions", &["Idempotency-Key: k"], "keyed");
    let unknown = hasty.post(None, "unkeyed").problem(504, "outcome-unknown");
    assert!(unknown["detail"].as_str().unwrap().contains("may commit it twice"));
    keyed.answer().problem(504, "outcome-unknown");

    let state = cluster.scratch().join("second.keys");
    let patient = Gateway::start(&cluster, &["--timeout=2m", "--state", state.to_str().unwrap()]);
    let large = bulk(&vec![vec![b'x'; 60_000]; 50]);
    let waiting = [(); 5].map(|()| patient.send("POST /v1/bulk", &[], &large));
    eventually("they all wait", || patient.metric("waiting_bytes") > 15e6);
    // Their clients hang up, which makes no room.
    drop(waiting);
    patient.send("POST /v1/bulk", &[], &large).answer().problem(429, "full");

    cluster.start("p1", &[]);
    eventually("there is room again", || patient.metric("waiting_bytes") == 0.0);
    eventually("the repeat is answered", || hasty.post(Some("k"), "keyed").status == 200);
    eventually("a write without a key commits", || hasty.post(None, "later").status == 200);
    assert_eq!(cluster.ledger("p0", 253).iter().filter(|it| *it == "keyed").count(), 1);
}

#[test]
fn a_bad_request_is_named_and_commits_nothing() {
    let cluster = Cluster::running(1);
    let gateway = Gateway::start(&cluster, &[]);
    let post_bulk = |body: &str| gateway.send("POST /v1/bulk", &[], body).answer();
    gateway.post(None, vec![0; 65_537]).problem(413, "too-large");
    gateway.post(Some(&"k".repeat(256)), "pay").problem(400, "bad-request");
    post_bulk(&bulk(&[vec![], vec![0; 65_537]])).problem(413, "too-large");
    post_bulk(&bulk(&[""; 10_001])).problem(413, "too-large");
    post_bulk(r#"{"transactions": []}"#).problem(400, "bad-request");
    let quoting = post_bulk(&format!("{:?}", "x".repeat(100_000))).problem(400, "bad-request");
    assert!(quoting.to_string().len() < 1000);
    let second_is_bad = r#"{"transactions": [{"data_base64": "YQ=="}, {"data_base64": "no!"}]}"#;
    let problem = post_bulk(second_is_bad).problem(400, "bad-request");
    assert!(problem["detail"].as_str().unwrap().starts_with("transactions[1] is not base64"));
    gateway.send("PUT /v1/transactions", &[], "pay").answer().problem(405, "wrong-method");
    gateway.get("/v2").problem(404, "not-found");
    drop(gateway.send("POST /v1/transactions", &["Content-Length: 9"], "cut"));

    assert_eq!(gateway.post(None, vec![0; 65_536]).ok().json()["position"], 0);
    assert_eq!(positions(&post_bulk(&bulk(&["", "b"])).ok().json()), [1, 2]);
    assert_eq!(gateway.metric("transactions_total"), 3.0);
}

#[test]
fn at_level_1_only_a_write_with_a_key_is_refused_until_the_upgrade() {
    let mut cluster = Cluster::init(1, &["--level=1"]);
    ["p0", "a0"].into_iter().for_each(|name| cluster.start(name, &[]));
    let gateway = Gateway::start(&cluster, &[]);
    gateway.post(None, "pay").ok();
    let problem = gateway.post(Some("k"), "pay").problem(501, "level-too-low");
    assert!(problem["detail"].as_str().unwrap().contains("fl admin upgrade"));
    cluster.fl("admin", &["upgrade"]).run().succeeds();
    eventually("the key is taken", || gateway.post(Some("k"), "pay").status == 200);
}

#[test]
fn a_key_in_flight_when_the_client_key_changes_back_is_not_sent_again() {
    let mut cluster = Cluster::init(3, &["--delta=200ms"]);
    let teller = cluster.scratch().join("teller");
    let public = fl(&["keygen", "client", "--player=p0"]).arg(&teller).run().succeeds();
    let listing = format!("clients = [{:?},", public.text().trim());
    cluster.edit_config(|text| text.replacen("clients = [", &listing, 1));
    let second = teller.join("keys/p0.client.key");
    cluster.start_players(&[]);
    Gateway::start(&cluster, &[]).post(Some("a"), "a").ok();
    let gateway = Gateway::start(&cluster, &["--key", second.to_str().unwrap()]);
    ["b", "c"].into_iter().for_each(|key| drop(gateway.post(Some(key), key).ok()));
    cluster.kill("p1");
    let _waiting = gateway.send("POST /v1/transactions", &["Idempotency-Key: k"], "pay");
    cluster.wait_for_log("p0", "is stalled");
    drop(gateway);
    cluster.start("p1", &[]);

    let gateway = Gateway::start(&cluster, &[]);
    assert_eq!(gateway.post(Some("k"), "pay").problem(409, "outcome-lost")["outcome"], "unknown");
    gateway.post(Some("d"), "d").ok();
    assert_eq!(cluster.ledger("p0", 5), ["a", "b", "c", "pay", "d"]);
}
