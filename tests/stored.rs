//! The files in `tests/stored` were written in each format, and must keep opening.

mod support;

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::Value;
use support::{Cluster, Run, fl};

/// The first port in each stored cluster.toml, which has four players and at most two auditors.
const STORED_PORT: u16 = 7100;
const VERSION_1: Stored = Stored("");
const LEVEL_2: Stored = Stored("level-2");

/// A directory within `tests/stored`.
struct Stored(&'static str);

impl Stored {
    fn path(&self, name: &str) -> PathBuf {
        Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/stored").join(self.0).join(name)
    }

    fn verify(&self, flag: &str, name: &str) -> Value {
        let mut command = fl(&["verify", "--json", "--config"]);
        command.arg(self.path("cluster.toml")).arg(flag).arg(self.path(name));
        command.run().succeeds().json().remove(0)
    }

    /// A copy on ports of its own, with nothing running.
    fn cluster(&self) -> Cluster {
        let cluster = Cluster::init(4, &[]);
        fs::remove_dir_all(cluster.dir()).unwrap();
        copy(&self.path(""), &cluster.dir());
        let base = cluster.base_port();
        cluster.edit_config(|text| {
            let port = |first: u16, index: u16| format!(":{}\"", first + index);
            (0..6).fold(text, |text, it| text.replace(&port(STORED_PORT, it), &port(base, it)))
        });
        cluster
    }
}

fn copy(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        let (from, to) = (entry.path(), to.join(entry.file_name()));
        if from.is_dir() {
            copy(&from, &to)
        } else {
            fs::write(to, fs::read(from).unwrap()).unwrap()
        }
    }
}

#[test]
fn the_ledger_proof_and_evidence_of_version_1_verify() {
    let ledger = VERSION_1.verify("--data", "data/p0");
    assert_eq!((&ledger["transactions"], &ledger["configuration"]), (&6.into(), &1.into()));
    assert_eq!(
        ledger["tip"]["hash"],
        "faa30508bc27508c67c1c92d944d9372305986b1371a42d8a4d96fb63c8209e6"
    );
    assert_eq!(VERSION_1.verify("--proof", "all.proof"), ledger);
    let evidence = VERSION_1.verify("--evidence", "expulsion.evidence");
    assert_eq!(evidence["changes"][0], "p3 signed two different batches for one epoch");
    assert_eq!(evidence["changes"][1], "p3 was expelled");
}

#[test]
fn a_cluster_carries_on_from_the_keys_and_directories_of_version_1() {
    let mut cluster = VERSION_1.cluster();
    ["p0", "p1", "p2", "a0"].iter().for_each(|name| cluster.start(name, &[]));
    assert_eq!(cluster.append("p0", &["seven"]), [6]);
    let all = ["one", "two", "three", "four", "five", "six", "seven"];
    assert_eq!(cluster.ledger("p2", 7), all);
    cluster.wait_for_committee(&["p0", "p1", "p2"]);
    cluster.stop("a0");
}

#[test]
fn the_ledgers_copies_proof_and_evidence_of_level_2_verify() {
    let whole = LEVEL_2.verify("--data", "data/p0");
    assert_eq!((&whole["transactions"], &whole["configuration"]), (&20.into(), &10.into()));
    assert_eq!(
        whole["tip"]["hash"],
        "f351a232f223d4b135421f71aa7c9d2b60459d014b4992f2a34b09a32648a73b"
    );
    assert_eq!(whole["recoveries"][0]["position"], 19);
    for name in ["data/p1", "data/p3", "backup"] {
        assert_eq!(LEVEL_2.verify("--data", name), whole, "{name}");
    }
    for part in [LEVEL_2.verify("--data", "data/p2"), LEVEL_2.verify("--proof", "last.proof")] {
        assert_eq!((&part["first"], &part["tip"]), (&18.into(), &whole["tip"]));
    }
    assert_eq!(LEVEL_2.verify("--data", "archive")["transactions"], 18);
    let evidence = LEVEL_2.verify("--evidence", "recovery-10.evidence");
    assert_eq!(evidence["changes"][1], "it trusted the disk of p2");
}

#[test]
fn a_cluster_carries_on_from_the_keys_directories_and_backup_of_level_2() {
    let mut cluster = LEVEL_2.cluster();
    fs::remove_dir_all(cluster.data("p0")).unwrap();
    let backup = cluster.dir().join("backup");
    cluster.fl("rejoin", &["--name", "p0", "--from"]).arg(backup).run().succeeds();
    ["p0", "p1", "p2", "p3", "a1"].iter().for_each(|name| cluster.start(name, &[]));
    assert_eq!(cluster.append("p0", &["nine"]), [20]);
    let mut short = cluster.ledger("p1", 21);
    short.retain(|transaction| transaction.len() < 10);
    assert_eq!(short, ["one", "two", "three", "four", "five", "six", "seven", "eight", "nine"]);
    cluster.fl("admin", &["set-terms", "--commit", "two-round"]).run().succeeds();
    assert_eq!(cluster.append("p2", &["ten"]), [21]);
}
