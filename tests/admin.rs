//! The authority's orders, rejoining and client keys, on running ledgers.

mod support;

use std::fs;
use std::path::Path;

use serde_json::{Value, json};
use support::{Cluster, Outcome, Run, eventually, fl};

/// No test here waits for Δ. A long one keeps a busy machine from getting a player suspended, if
/// patience is off. Three players need no such care, since they leave no room for a suspension.
const DELTA: &str = "5s";

fn running(players: usize, flags: &[&str]) -> Cluster {
    let mut cluster = Cluster::init(players, &[&["--delta", DELTA], flags].concat());
    cluster.start_players(&[]);
    cluster.start("a0", &[]);
    cluster
}

fn admin(cluster: &Cluster, args: &[&str]) -> Outcome {
    cluster.fl("admin", args).run()
}

fn keygen(kind: &str, directory: &Path, args: &[&str]) -> String {
    fl(&["keygen", kind]).arg(directory).args(args).run().succeeds().text().trim().to_owned()
}

/// The status once `condition` holds of it.
#[track_caller]
fn status_when(cluster: &Cluster, what: &str, condition: impl Fn(&Value) -> bool) -> Value {
    let mut status = Value::Null;
    eventually(what, || {
        status = cluster.status();
        condition(&status)
    });
    status
}

#[track_caller]
fn wait_for_change(cluster: &Cluster, reason: &str) -> Value {
    status_when(cluster, reason, |status| status["changes"].to_string().contains(reason))
}

fn of_each_player(status: &Value, field: &str) -> Value {
    status["players"].as_array().unwrap().iter().map(|player| player[field].clone()).collect()
}

#[test]
fn shares_are_set_once_however_often_the_order_is_given() {
    let cluster = running(3, &[]);
    cluster.append("p0", &["before"]);
    let first = admin(&cluster, &["set-shares", "2,1,1"]).succeeds();
    assert_eq!(first.text(), "configuration 1: the authority set new shares\n");
    let again = admin(&cluster, &["set-shares", "p2=1,p1=1,p0=2"]).succeeds();
    assert_eq!(again.text(), "configuration 1: this is in force already\n");
    for shares in ["2,1", "p0=2", "p0=1,p0=1,p1=1", "p0=1,1,1"] {
        admin(&cluster, &["set-shares", shares]).fails(2, &["one share to each of p0, p1, p2"]);
    }
    let status = wait_for_change(&cluster, "set new shares");
    assert_eq!(of_each_player(&status, "share"), json!([0.5, 0.25, 0.25]));
    assert_eq!(cluster.append("p1", &["after"]), [1]);
}

#[test]
fn the_level_is_raised_once_and_marks_what_holds_it() {
    let mut cluster = running(3, &["--level", "1", "--patience", "off"]);
    let version = |path: &Path| fs::read(path).unwrap()[8];
    let identities = ["p0", "a0"].map(|name| cluster.data(name).join("identity"));
    let config = fs::read(cluster.config()).unwrap();
    cluster.append("p0", &["before"]);
    let healthy = cluster.fl("status", &["--wait", "--timeout", "2m", "--json"]).run().succeeds();
    assert_eq!((&healthy.json()[0]["level"], version(&identities[0])), (&json!(1), 1));

    let first = admin(&cluster, &["upgrade"]).succeeds();
    assert_eq!(first.text(), "configuration 1: the authority raised the format level to 2\n");
    let again = admin(&cluster, &["upgrade"]).succeeds();
    assert!(again.text().ends_with("in force already: the format level is 2\n"));
    eventually("the directories are marked", || identities.iter().all(|it| version(it) == 2));
    assert_eq!(fs::read(cluster.config()).unwrap(), config);
    cluster.kill("p0");
    cluster.start_with_metrics("p0", &[]);
    assert_eq!(cluster.append("p0", &["after"]), [1]);
    assert_eq!(cluster.metrics("p0")["fairledger_format_level"], 2.0);
    assert_eq!(cluster.status()["level"], 2);
    cluster.fl("verify", &["--data"]).arg(cluster.data("p0")).run().succeeds();
}

#[test]
fn a_removal_is_carried_out_explained_and_never_goes_below_2f_plus_1() {
    let cluster = running(4, &["--patience", "off"]);
    cluster.append("p3", &["last words"]);
    admin(&cluster, &["remove", "p9"]).fails(2, &["no player is called `p9`"]);
    admin(&cluster, &["remove", "p3"]).succeeds();
    admin(&cluster, &["remove", "p2"]).fails(1, &["2f+1"]);
    cluster.wait_for_committee(&["p0", "p1", "p2"]);
    assert_eq!(cluster.append("p0", &["goes on"]), [1]);
    cluster.client("p3", &["append"]).run_with("too late\n").fails(1, &["removed"]);

    let file = cluster.scratch().join("removal.evidence");
    let save = || cluster.fl("evidence", &["--configuration", "1", "--out"]).arg(&file).run();
    eventually("the evidence is saved", || save().code == Some(0));
    save().succeeds();
    cluster.fl("evidence", &["--out"]).arg(cluster.config()).run().fails(2, &["not an evidence"]);
    let verified = cluster.fl("verify", &["--evidence"]).arg(&file).run().succeeds();
    assert!(verified.text().contains("the authority removed p3"), "{}", verified.text());
}

#[test]
fn an_admitted_player_catches_up_and_takes_its_seat() {
    let mut cluster = running(3, &[]);
    cluster.append("p0", &["history"]);
    let address = format!("127.0.0.1:{}", cluster.base_port() + 20);
    keygen("player", &cluster.dir(), &["--name", "newcomer", "--address", &address]);
    let entry = cluster.dir().join("newcomer.entry.toml");
    for _ in 0..2 {
        admin(&cluster, &["admit", entry.to_str().unwrap()]).succeeds();
    }
    let status = wait_for_change(&cluster, "admitted newcomer");
    assert_eq!(status["configuration"], 1);
    assert_eq!(of_each_player(&status, "standing")[3], "candidate");

    cluster.start("newcomer", &[]);
    cluster.wait_for_committee(&["p0", "p1", "p2", "newcomer"]);
    cluster.append("newcomer", &["hello"]);
    assert_eq!(cluster.ledger("newcomer", 2), ["history", "hello"]);
}

#[test]
fn a_player_goes_on_under_its_new_key() {
    let mut cluster = running(4, &[]);
    cluster.append("p1", &["old key"]);
    let key = keygen("replacement", &cluster.dir(), &["--name", "p1"]);
    admin(&cluster, &["change-key", "p1", &key]).succeeds();
    cluster.stop("p1");
    let old = cluster.dir().join("keys/p1.key");
    cluster.server("p1", &["--key"]).arg(&old).run().fails(2, &["p1.key is not the key"]);
    cluster.start("p1", &[]);
    cluster.append("p1", &["new key"]);
    assert_eq!(cluster.ledger("p0", 2), ["old key", "new key"]);
    wait_for_change(&cluster, "changed the key of p1");
}

#[test]
fn several_auditors_carry_out_an_order_with_one_of_them_down() {
    let mut cluster = Cluster::init(3, &["--delta", "1s", "--auditors", "4"]);
    cluster.start_players(&[]);
    cluster.start("a1", &[]);
    cluster.start("a2", &[]);
    admin(&cluster, &["--timeout", "3s", "set-shares", "1,1,2"]).fails(1, &["no order was sent"]);
    cluster.start("a3", &[]);
    admin(&cluster, &["--timeout", "100s", "set-shares", "1,1,2"]).succeeds();
    cluster.append("p2", &["after"]);
}

#[test]
fn only_the_authority_gives_orders() {
    let cluster = Cluster::init(3, &[]);
    let player = cluster.dir().join("keys/p0.key");
    let outcome = cluster.fl("admin", &["remove", "p1", "--key"]).arg(player).run();
    outcome.fails(2, &["p0.key is not the key of the `authority`"]);
}

#[test]
fn a_player_that_lost_its_disk_rejoins_by_one_command() {
    let mut cluster = running(4, &[]);
    cluster.append("p2", &["before"]);
    let rejoin = |cluster: &Cluster| cluster.fl("rejoin", &["--name", "p2"]).run();
    rejoin(&cluster).fails(1, &["in use"]);
    cluster.kill("p2");
    rejoin(&cluster).fails(2, &["cannot tell whether it is current", "--force"]);

    fs::remove_dir_all(cluster.data("p2")).unwrap();
    rejoin(&cluster).succeeds();
    cluster.start("p2", &[]);
    wait_for_change(&cluster, "p2 rejoined with a new disk");
    cluster.append("p2", &["after"]);
    assert_eq!(cluster.ledger("p2", 2), ["before", "after"]);
}

#[test]
fn a_client_key_is_added_and_revoked_while_the_replica_runs() {
    let cluster = Cluster::running(1);
    let teller = cluster.scratch().join("teller");
    let key = keygen("client", &teller, &["--player", "p0"]);
    let listing = format!("clients = [\"{key}\",");
    let listed = fs::read_to_string(cluster.config()).unwrap().replace("clients = [", &listing);
    // The teller's copy always lists the key, so only the replica's decides.
    fs::write(teller.join("cluster.toml"), &listed).unwrap();
    let is_served = || {
        let mut read = fl(&["client", "--player", "p0", "--timeout", "2s", "--config"]);
        read.arg(teller.join("cluster.toml")).args(["read", "--last", "1"]).run().code == Some(0)
    };
    cluster.append("p0", &["first"]);
    assert!(!is_served());
    cluster.edit_config(|_| listed.clone());
    eventually("the new key is served", is_served);
    cluster.edit_config(|text| text.replace(&listing, "clients = ["));
    eventually("the revoked key is not", || !is_served());
    assert_eq!(cluster.append("p0", &["second"]), [1]);
}

#[test]
fn status_works_with_any_one_key_while_the_master_is_down() {
    let mut cluster = Cluster::init(3, &["--delta", "200ms"]);
    cluster.fl("status", &["--timeout", "100ms"]).run().fails(1, &["none of 4 processes answers"]);
    cluster.start_players(&[]);
    cluster.append("p0", &["one", "two"]);
    cluster.kill("p2");
    let mut stuck = cluster.client("p0", &["append"]).start();
    std::io::Write::write_all(stuck.stdin(), b"three\n").unwrap();

    for key in ["authority.key", "p0.client.key"] {
        let key = cluster.dir().join("keys").join(key);
        let mut status = Value::Null;
        eventually("the status names the missing player", || {
            let outcome = cluster.fl("status", &["--json", "--key"]).arg(&key).run();
            status = outcome.json().pop().unwrap_or_default();
            status["waiting_for"] == json!(["p2"])
        });
        assert_eq!((&status["configuration"], &status["transactions"]), (&json!(0), &json!(2)));
        assert_eq!(status["committee"], json!(["p0", "p1", "p2"]));
        assert!(status["needs"].as_str().unwrap().contains("no answer from a0"), "{status}");
    }
}

#[test]
fn the_live_view_outlasts_silence_and_follows_the_ledger() {
    let mut cluster = Cluster::init(1, &[]);
    let flags = ["--watch", "--json", "--interval", "100ms", "--timeout", "500ms"];
    let watch = cluster.fl("status", &flags).start();
    eventually("it reports the silence", || watch.stderr().contains("did not answer"));
    cluster.start("p0", &[]);
    cluster.append("p0", &["seen"]);
    eventually("it shows the commit", || watch.stdout().contains(r#""transactions":1,"#));
}

#[test]
fn a_revocation_ends_open_connections_and_outlasts_a_copy_of_cluster_toml() {
    let mut cluster = Cluster::running(1);
    let text = fs::read_to_string(cluster.config()).unwrap();
    let old = text.split_once("clients = [").unwrap().1.split('"').nth(1).unwrap();
    let new = keygen("client", &cluster.dir(), &["--player", "p0"]);
    // Its holder has a host of its own, which knows of no revocation.
    let holders = cluster.scratch().join("cluster.toml");
    fs::write(&holders, &text).unwrap();
    let old_key = cluster.dir().join("keys/p0.client.key");
    let as_holder = |args: &[&str]| {
        let mut command = fl(&["client", "--player", "p0", "--config"]);
        command.arg(&holders).arg("--key").arg(&old_key).args(args);
        command
    };
    let follower = as_holder(&["read", "--from", "0", "--follow"]).start();
    cluster.append("p0", &["before"]);
    eventually("the follower reads", || follower.stdout().contains("before"));

    let local = format!("version = 1\n[host.p0]\nclients = ['{new}']\nrevoked = ['{old}']\n");
    fs::write(cluster.dir().join("local.toml"), local).unwrap();
    cluster.wait_for_log("p0", &format!("client keys added: {new} of p0"));
    cluster.wait_for_log("p0", &format!("client keys removed: {old} of p0"));
    cluster.append("p0", &["after"]);
    // Only a client whose connection was closed presents its key again.
    cluster.wait_for_log("p0", "not listed");
    assert_eq!(follower.stdout(), "before\n");

    cluster.edit_config(|_| text.clone());
    cluster.stop("p0");
    cluster.start("p0", &[]);
    cluster.append("p0", &["restarted"]);
    assert_eq!(as_holder(&["--timeout", "1s", "append"]).run_with("revoked").code, Some(1));
    cluster.client("p0", &["append", "--key"]).arg(&old_key).run().fails(2, &["is revoked in"]);
    assert_eq!(cluster.ledger("p0", 3), ["before", "after", "restarted"]);
}
