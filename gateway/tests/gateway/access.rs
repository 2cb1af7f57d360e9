//! Who may reach the gateway. TLS is checked by `gateway/checks`, against another implementation.

use std::fs;

use crate::support::{Cluster, Run, eventually};
use crate::{Gateway, command};

const READ: &str = "a-token-that-reads";
const WRITE: &str = "a-token-that-writes";

fn token_flags(cluster: &Cluster, read: &str, write: &str) -> [String; 2] {
    [("read", read), ("write", write)].map(|(kind, text)| {
        let path = cluster.scratch().join(kind);
        fs::write(&path, text).unwrap();
        format!("--{kind}-tokens={}", path.display())
    })
}

#[test]
fn no_page_of_another_site_gets_through() {
    let cluster = Cluster::running(1);
    let gateway = Gateway::start(&cluster, &["--allow-host=ledger.example"]);
    let post = |headers: &[&str]| gateway.send("POST /v1/transactions", headers, "pay").answer();
    for headers in [
        &["Origin: https://shop.example"][..],
        &["Origin: null"],
        &["Sec-Fetch-Site: cross-site"],
        &["Origin: http://127.0.0.1:1"],
        &["Host: shop.example", "Origin: http://shop.example"],
        &["Host: localhost.shop.example"],
        &["Host: 192.0.2.1"],
    ] {
        post(headers).problem(403, "forbidden");
    }
    gateway.send("GET /v1/status", &["Host: shop.example"], "").answer().problem(403, "forbidden");
    assert_eq!(post(&[&format!("Origin: http://{}", gateway.address)]).ok().json()["position"], 0);
    for host in ["Host: localhost:9", "Host: [::1]:9", "Host: Ledger.Example"] {
        post(&[host]).ok();
    }
}

#[test]
fn a_token_does_only_what_it_is_for_and_a_reload_replaces_it() {
    let cluster = Cluster::running(1);
    let [read, write] = token_flags(&cluster, &format!("\u{feff}\r\n# a note\r {READ}\r\n"), WRITE);
    let mut gateway = Gateway::start(&cluster, &[&read, &write]);
    let status = |gateway: &Gateway, line: &str, token: &str| {
        gateway.send(line, &[&format!("Authorization: Bearer {token}")], "").answer().status
    };
    let statuses = |line| [READ, WRITE, "neither"].map(|token| status(&gateway, line, token));
    assert_eq!(statuses("POST /v1/transactions"), [403, 200, 401]);
    assert_eq!(statuses("POST /v1/bulk"), [403, 400, 401]);
    for line in ["GET /v1/transactions/0", "GET /v1/status", "GET /metrics"] {
        assert_eq!(statuses(line), [200, 403, 401], "{line}");
    }
    gateway.get("/v1/events").problem(401, "no-token");
    ["/", "/healthz", "/openapi.json"].into_iter().for_each(|path| drop(gateway.get(path).ok()));

    token_flags(&cluster, READ, "short");
    gateway.process.signal(libc::SIGHUP);
    eventually("it refuses the file", || gateway.process.stderr().contains("kept the old"));
    assert_eq!(status(&gateway, "POST /v1/transactions", WRITE), 200);
    token_flags(&cluster, READ, "");
    gateway.process.signal(libc::SIGHUP);
    eventually("nobody may write", || status(&gateway, "POST /v1/transactions", WRITE) == 401);
    assert!(gateway.process.stderr().contains("holds no token"));
}

#[test]
fn an_open_address_or_a_bad_file_is_refused_at_the_start() {
    let cluster = Cluster::init(1, &[]);
    let refused = |flags: &[&str], words: &[&str]| command(&cluster, flags).run().fails(2, words);
    let [read, write] = token_flags(&cluster, READ, WRITE);
    let open = "--listen=0.0.0.0:0";
    refused(&[open], &["not a loopback address", "--read-tokens", "--tls-cert"]);
    refused(&[open, "--insecure-no-tls"], &["--read-tokens"]);
    refused(&[open, &read, &write], &["--tls-cert"]);
    refused(&[&read], &["--write-tokens"]);
    refused(&["--allow-host=http://ledger.example"], &["no scheme or port"]);
    refused(&["--key=missing.key"], &["missing.key"]);
    let config = cluster.config().display().to_string();
    refused(&["--tls-cert", &config, "--tls-key", &config], &["no certificate"]);
    token_flags(&cluster, READ, READ);
    refused(&[&read, &write], &["must differ"]);
    token_flags(&cluster, READ, "\nsecret");
    assert!(!refused(&[&read, &write], &["line 2 is no token"]).stderr.contains("secret"));
}
