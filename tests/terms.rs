//! Changing the terms, the auditors and the authority of a running ledger, and pinning the result.

mod support;

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::json;
use support::{Cluster, Outcome, Run, eventually, fl};

fn admin(cluster: &Cluster, args: &[&str]) -> Outcome {
    cluster.fl("admin", args).run()
}

fn replacement(cluster: &Cluster, name: &str) -> String {
    let made = fl(&["keygen", "replacement", "--name", name]).arg(cluster.dir()).run();
    made.succeeds().text().trim().to_owned()
}

/// A client's host, which never gets another cluster.toml than today's.
fn client_host(cluster: &Cluster) -> PathBuf {
    let host = cluster.scratch().join("client");
    fs::create_dir_all(host.join("keys")).unwrap();
    for file in ["cluster.toml", "keys/p0.client.key"] {
        fs::copy(cluster.dir().join(file), host.join(file)).unwrap();
    }
    host
}

fn at(host: &Path, command: &str, args: &[&str]) -> Outcome {
    fl(&[command, "--config", "cluster.toml"]).args(args).current_dir(host).run()
}

#[test]
fn a_first_cluster_toml_verifies_across_every_change_of_terms_and_keys() {
    let mut cluster = Cluster::init(3, &["--delta", "5s"]);
    cluster.start_players(&[]);
    cluster.start("a0", &[]);
    let client = client_host(&cluster);
    cluster.append("p0", &["first"]);

    admin(&cluster, &["set-terms", "--f", "2"]).fails(1, &["at least 2f+1", "n = 3"]);
    admin(&cluster, &["set-terms", "--window", "0"]).fails(1, &["the window is 1 to 128"]);
    let terms = ["set-terms", "--window", "4", "--commit", "three-round"];
    assert!(admin(&cluster, &terms).succeeds().text().contains("f = 1, a window of 4"));
    assert!(admin(&cluster, &terms).succeeds().text().contains("in force already"));

    let key = replacement(&cluster, "a0");
    admin(&cluster, &["change-key", "a0", &key]).succeeds();
    cluster.stop("a0");
    cluster.start("a0", &[]);

    let four = ["set-auditors", "a0,a1,a2,a3"];
    admin(&cluster, &four).fails(2, &["no auditor called `a1`", "fl admin list"]);
    ["a1", "a2", "a3"].iter().for_each(|name| cluster.list_auditor(name));
    let unstarted = admin(&cluster, &[&four[..], &["--timeout", "1s"]].concat());
    unstarted.fails(1, &["no order was sent"]);
    ["a1", "a2", "a3"].iter().for_each(|name| cluster.start(name, &[]));
    assert!(admin(&cluster, &four).succeeds().text().contains("a0, a1, a2, a3, with t = 1"));

    let old = cluster.dir().join("keys/authority.key");
    admin(&cluster, &["change-authority", &replacement(&cluster, "authority")]).succeeds();
    cluster.fl("admin", &["remove", "p1", "--key"]).arg(old).run().fails(2, &["not the key"]);

    admin(&cluster, &["set-auditors", "a1,a2,a3"]).fails(2, &["t = 1 cannot be met by 3"]);
    let removal = admin(&cluster, &["set-auditors", "a1,a2,a3", "--t", "0"]).succeeds();
    assert!(removal.stderr.contains("nothing more from a0"), "{}", removal.stderr);
    cluster.kill("a0");
    admin(&cluster, &["set-shares", "2,1,1"]).succeeds();
    cluster.append("p1", &["last"]);

    let status = cluster.status();
    assert_eq!((&status["window"], &status["t"]), (&json!(4), &json!(0)));
    assert_eq!(status["auditors"].as_array().unwrap().len(), 3);
    let read = ["--player", "p0", "read", "--from", "0", "--fresh", "--proof", "all.proof"];
    assert_eq!(at(&client, "client", &read).succeeds().lines(), ["first", "last"]);
    at(&client, "verify", &["--proof", "all.proof"]).succeeds();
}

/// The whole cluster is copied and run on with the old keys, as a thief of them could.
#[test]
fn a_pinned_reader_refuses_what_a_retired_key_has_signed_since() {
    let mut cluster = Cluster::init(1, &["--delta", "5s"]);
    let (client, stolen) = (client_host(&cluster), cluster.scratch().join("stolen"));
    std::process::Command::new("cp").arg("-a").arg(cluster.dir()).arg(&stolen).run().succeeds();
    let save =
        |file| at(&client, "client", &["--player", "p0", "read", "--last", "1", "--proof", file]);
    cluster.start_players(&[]);
    cluster.start("a0", &[]);
    cluster.append("p0", &["true"]);
    save("old.proof").succeeds();
    admin(&cluster, &["change-authority", &replacement(&cluster, "authority")]).succeeds();
    eventually("the evidence is saved", || {
        at(&client, "evidence", &["--out", "pin.evidence"]).code == Some(0)
    });

    ["p0", "a0"].iter().for_each(|name| cluster.kill(name));
    fs::remove_dir_all(cluster.dir()).unwrap();
    fs::rename(stolen, cluster.dir()).unwrap();
    cluster.start_players(&[]);
    cluster.start("a0", &[]);
    admin(&cluster, &["set-terms", "--window", "2"]).succeeds();
    cluster.append("p0", &["false"]);
    save("false.proof").succeeds();
    at(&client, "verify", &["--proof", "false.proof"]).succeeds();

    fs::write(client.join("local.toml"), "version = 1\npin = 'pin.evidence'\n").unwrap();
    assert!(at(&client, "check", &[]).succeeds().text().contains("pinned configuration 1"));
    at(&client, "verify", &["--proof", "old.proof"]).succeeds();
    at(&client, "verify", &["--proof", "false.proof"]).fails(1, &["two configurations conflict"]);
    save("again.proof").fails(1, &["does not verify"]);
    fs::write(client.join("pin.evidence"), "junk").unwrap();
    at(&client, "check", &[]).fails(2, &["local.toml: line 2", "cannot pin"]);
}
