//! The files in `tests/stored` were written by version 1, and must keep opening.

mod support;

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::Value;
use support::{Cluster, Run, fl};

/// The first port in the stored cluster.toml, which has four players and an auditor.
const STORED_PORT: u16 = 7100;
const TIP: &str = "faa30508bc27508c67c1c92d944d9372305986b1371a42d8a4d96fb63c8209e6";

fn stored(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/stored").join(name)
}

fn verify(flag: &str, name: &str) -> Value {
    let mut command = fl(&["verify", "--json", "--config"]);
    command.arg(stored("cluster.toml")).arg(flag).arg(stored(name));
    command.run().succeeds().json().remove(0)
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
fn the_stored_ledger_proof_and_evidence_verify() {
    let (ledger, proof) = (verify("--data", "data/p0"), verify("--proof", "all.proof"));
    assert_eq!((&ledger["transactions"], &ledger["configuration"]), (&6.into(), &1.into()));
    assert_eq!(ledger["tip"]["hash"], TIP);
    assert_eq!(proof, ledger);
    let evidence = verify("--evidence", "expulsion.evidence");
    assert_eq!(evidence["changes"][0], "p3 signed two different batches for one epoch");
    assert_eq!(evidence["changes"][1], "p3 was expelled");
}

#[test]
fn a_cluster_carries_on_from_a_copy_of_the_stored_keys_and_directories() {
    let mut cluster = Cluster::init(4, &[]);
    fs::remove_dir_all(cluster.dir()).unwrap();
    copy(&stored(""), &cluster.dir());
    let base = cluster.base_port();
    cluster.edit_config(|text| {
        let port = |first: u16, index: u16| format!(":{}\"", first + index);
        (0..5).fold(text, |text, it| text.replace(&port(STORED_PORT, it), &port(base, it)))
    });
    ["p0", "p1", "p2", "a0"].iter().for_each(|name| cluster.start(name, &[]));
    assert_eq!(cluster.append("p0", &["seven"]), [6]);
    let all = ["one", "two", "three", "four", "five", "six", "seven"];
    assert_eq!(cluster.ledger("p2", 7), all);
    cluster.wait_for_committee(&["p0", "p1", "p2"]);
    cluster.stop("a0");
}
