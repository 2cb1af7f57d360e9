use super::report::{Report, Witness};
use crate::config::{self, Cluster, InitOptions};
use crate::format::ids::{Epoch, PlayerId};
use crate::proof::Lineage;
use crate::wire::client::{Overview, Progress};
use crate::wire::oversight::Mode;

fn cluster() -> Cluster {
    let directory = tempfile::tempdir().unwrap();
    config::init(directory.path(), &InitOptions { players: 3, ..Default::default() }).unwrap()
}

fn idle(cluster: &Cluster) -> Overview {
    Overview {
        configuration: 0,
        mode: Mode::Normal,
        frozen: false,
        committed: cluster.genesis.base,
        players: Vec::new(),
        waiting_for: Vec::new(),
        needs: None,
    }
}

fn report(cluster: &Cluster, views: &[(&str, Option<&Overview>)]) -> Report {
    let host = |name| cluster.hosts.iter().find(|host| host.name == name).unwrap();
    let witnesses: Vec<_> =
        views.iter().map(|&(name, view)| Witness { host: host(name), view }).collect();
    Report::new(cluster, &Lineage::new(cluster.genesis.clone()), &witnesses).unwrap()
}

#[test]
fn a_hostile_view_stays_text_and_cannot_change_the_committee() {
    let cluster = cluster();
    let (player, last) = (PlayerId(u16::MAX), Epoch(u64::MAX));
    let hostile = Overview {
        configuration: u64::MAX,
        players: vec![Progress {
            player,
            reachable: true,
            proposed: last,
            voted: last,
            committed: None,
        }],
        waiting_for: vec![player],
        needs: Some("\x1b[2J\ncommittee      mallory".repeat(10_000)),
        ..idle(&cluster)
    };
    let report = report(&cluster, &[("p0", Some(&hostile))]);
    assert_eq!((report.configuration, report.committee.len()), (0, 3));
    let text = report.to_string();
    assert!(!text.contains('\x1b') && text.len() < 2000, "{text}");
    assert_eq!(text.lines().filter(|line| line.starts_with("committee")).count(), 1);
}

#[test]
fn an_auditors_view_comes_before_a_players() {
    let cluster = cluster();
    let framing = Overview { waiting_for: vec![PlayerId(1)], ..idle(&cluster) };
    let report = report(&cluster, &[("a0", Some(&idle(&cluster))), ("p0", Some(&framing))]);
    assert_eq!((report.seen_by.as_str(), report.waiting_for.len()), ("a0", 0));
}

#[test]
fn a_missing_master_is_a_need_only_while_the_ledger_waits() {
    let cluster = cluster();
    let needs = |view| report(&cluster, &[("p0", Some(&view)), ("a0", None)]).needs;
    assert_eq!(needs(idle(&cluster)), None);
    let waiting = Overview { waiting_for: vec![PlayerId(1)], ..idle(&cluster) };
    assert!(needs(waiting).unwrap().contains("no answer from a0"));
}
