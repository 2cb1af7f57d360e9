//! Pages, proofs, events and the status.

use serde_json::{Value, json};

use crate::Gateway;
use crate::support::{Cluster, Run, eventually, numbered};
use crate::writing::bulk;

#[test]
fn pages_hold_what_the_client_reads_and_a_proof_verifies() {
    let cluster = Cluster::running(3);
    cluster.append("p1", &numbered("payment", 5));
    let gateway = Gateway::start(&cluster, &[]);
    gateway.post(None, b"\0\xff\n\n<b>").ok();
    let read = cluster.client("p0", &["read", "--from=0", "--json"]).run().succeeds().json();
    let page = |query: &str| gateway.get(&format!("/v1/transactions{query}")).ok().json();
    assert_eq!(page(""), json!({ "transactions": read, "next": 6 }));
    assert_eq!(page("?from=1&limit=2"), json!({ "transactions": read[1..3], "next": 3 }));
    assert_eq!(page("?from=9"), json!({ "transactions": [], "next": 9 }));
    assert_eq!(gateway.get("/v1/transactions/5").ok().json(), read[5]);
    for path in ["/6", "/6/proof", "/18446744073709551615", "/18446744073709551615/proof"] {
        gateway.get(&format!("/v1/transactions{path}")).problem(404, "not-found");
    }
    for path in ["/-1", "/x/proof", "?limit=0", "?from=1.5", "?form=1"] {
        gateway.get(&format!("/v1/transactions{path}")).problem(400, "bad-request");
    }

    let proof = cluster.scratch().join("3.proof");
    std::fs::write(&proof, gateway.get("/v1/transactions/3/proof").ok().body).unwrap();
    let shown = cluster.fl("verify", &["--show", "--json", "--proof"]).arg(&proof).run().succeeds();
    assert!(shown.json().contains(&read[3]));

    let status = gateway.get("/v1/status").ok().json();
    assert_eq!(
        (&status["committee"], &status["transactions"]),
        (&json!(["p0", "p1", "p2"]), &json!(6))
    );
    let shares = status["players"].as_array().unwrap().iter().map(|it| it["recent_share"].clone());
    assert_eq!(shares.collect::<Value>(), json!([1.0 / 6.0, 5.0 / 6.0, 0.0]));
}

#[test]
fn a_stream_has_no_gap_through_a_restart_of_the_replica_and_resumes_after_its_last_event() {
    let mut cluster = Cluster::running(1);
    cluster.append("p0", &["a", "b"]);
    let gateway = Gateway::start(&cluster, &["--timeout=1s"]);
    let [mut whole, mut live] = ["?from=0", ""].map(|query| {
        let mut stream = gateway.send(&format!("GET /v1/events{query}"), &[], "");
        assert!(stream.paragraph().contains("text/event-stream"));
        stream
    });
    assert_eq!(live.paragraph(), "id: 1\n\n");
    cluster.append("p0", &["c"]);
    assert_eq!((live.event().0, [(); 3].map(|()| whole.event().0)), (2, [0, 1, 2]));

    cluster.kill("p0");
    eventually("it is unwell", || gateway.get("/healthz").status == 503);
    gateway.get("/v1/transactions").problem(503, "unavailable");
    cluster.start("p0", &[]);
    cluster.append("p0", &["d"]);
    let (id, data) = whole.event();
    assert_eq!((id, &data["data_base64"], live.event().1), (3, &json!("ZA=="), data.clone()));
    eventually("it is well", || gateway.get("/healthz").status == 200);

    assert_eq!(gateway.send("GET /v1/events?from=0", &["Last-Event-ID: 1"], "").event().0, 2);
    assert_eq!(gateway.send("GET /v1/events", &["Last-Event-ID: -1"], "").event().0, 0);
    gateway.send("GET /v1/events", &["Last-Event-ID: x"], "").answer().problem(400, "bad-request");
    drop((whole, live));
    eventually("the streams are counted as closed", || gateway.metric("streams") == 0.0);
}

#[test]
fn a_stream_that_is_not_read_holds_nobody_up_and_later_goes_on_where_it_stood() {
    let cluster = Cluster::running(1);
    let gateway = Gateway::start(&cluster, &[]);
    let [mut stuck, mut prompt] = [(); 2].map(|()| gateway.send("GET /v1/events?from=0", &[], ""));
    // More than the kernel's buffers and the gateway's recent events hold together.
    let large = bulk(&vec![vec![b'x'; 60_000]; 50]);
    for round in 0..6 {
        gateway.send("POST /v1/bulk", &[], &large).answer().ok();
        assert!((0..50).all(|index| prompt.event().0 == 50 * round + index));
    }
    assert!((0..300).all(|position| stuck.event().0 == position));
    let page = gateway.get("/v1/transactions?limit=300").ok().json();
    assert!((1..50).contains(&page["next"].as_u64().unwrap()), "a page ends at about 2 MiB");
}

#[test]
fn what_is_pruned_is_gone_and_the_answer_says_from_where_the_ledger_is_held() {
    let mut cluster = Cluster::init(1, &[]);
    cluster.start("p0", &["--durability=memory"]);
    let gateway = Gateway::start(&cluster, &[]);
    eventually("the start is dropped", || {
        let load = ["load", "--size=60000", "--outstanding=200", "--warmup=0s", "--duration=500ms"];
        cluster.client("p0", &load).run();
        gateway.get("/v1/transactions/0").status != 200
    });
    for path in ["/v1/transactions?from=0", "/v1/transactions/0/proof", "/v1/events?from=0"] {
        assert!(gateway.get(path).problem(410, "pruned")["horizon"].as_u64() > Some(0));
    }
}
