use super::report::{Observation, StatusReport};
use crate::config::{self, Cluster, InitOptions};
use crate::lab::fixture;
use crate::proof::Lineage;
use crate::types::wire::{Mode, Overview, Progress};
use crate::types::{
    CommitRule, Committee, Configuration, Epoch, Lapse, Leave, Level, Owed, PlayerId, Signed,
    Verdict,
};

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

fn report(cluster: &Cluster, views: &[(&str, Option<&Overview>)]) -> StatusReport {
    let host = |name| cluster.hosts.iter().find(|host| host.name == name).unwrap();
    let observations: Vec<_> = views
        .iter()
        .map(|&(name, view)| Observation {
            host: host(name),
            view,
            is_up: Some(view.is_some()),
            horizon: None,
        })
        .collect();
    super::health::assess(cluster, &Lineage::new(cluster.genesis.clone()), &observations).unwrap()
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

#[test]
fn health_takes_every_members_word_and_names_each_fault() {
    let cluster = cluster();
    let progress = |id, reachable| {
        let (proposed, voted) = (Epoch(0), Epoch(0));
        Progress { player: PlayerId(id), reachable, proposed, voted, committed: None }
    };
    let linked_to = |up: [bool; 3]| Overview {
        players: (0..).zip(up).map(|(id, up)| progress(id, up)).collect(),
        ..idle(&cluster)
    };
    let (whole, cut) = (linked_to([true; 3]), linked_to([true, true, false]));
    let problems = |a0, p0| report(&cluster, &[("a0", a0), ("p0", p0)]).problems;
    assert_eq!(problems(Some(&whole), Some(&whole)), [""; 0]);
    assert_eq!(problems(None, Some(&whole)), ["a0 is down"]);
    assert_eq!(problems(Some(&cut), Some(&cut)), ["p2 is down"]);
    assert_eq!(problems(Some(&whole), Some(&cut)), ["p0 has no link to p2"]);
    let waiting = Overview { waiting_for: vec![PlayerId(1)], mode: Mode::Alert, ..whole.clone() };
    let frozen = Overview { frozen: true, ..whole.clone() };
    assert_eq!(problems(Some(&whole), Some(&frozen)), ["p0 is stalled"]);
    assert_eq!(problems(Some(&whole), Some(&waiting)), [""; 0]);
    assert_eq!(problems(Some(&waiting), None), ["it is waiting for p1", "it is in alert mode"]);
}

#[test]
fn the_cause_is_that_of_the_latest_suspension_for_as_long_as_it_lasts() {
    type Judge<'a> = &'a dyn Fn(&Committee) -> Verdict;
    let (cluster, p3) = (cluster(), PlayerId(3));
    let first = fixture::committee(5, 1, CommitRule::TwoRound, 1);
    let first =
        first.followed_by(Configuration { level: Level::TWO, ..Configuration::clone(&first) });
    let mut lineage = Lineage::new(first.unwrap());
    let mut shown_after = |player, verdict: Judge| {
        let committee = lineage.latest().clone();
        let mut closing = fixture::closing(&committee, committee.base, p3);
        closing.findings = vec![fixture::records(&committee, player, verdict(&committee))];
        lineage.extend(&fixture::successor(&committee, closing).signed).unwrap();
        let view = idle(&cluster);
        let seen = Observation {
            host: &cluster.hosts[0],
            view: Some(&view),
            is_up: Some(true),
            horizon: None,
        };
        StatusReport::new(&cluster, &lineage, &[seen]).unwrap()
    };
    let unseat = |lapse| Verdict::Unseat { epoch: Epoch(0), lapse };
    let verdicts: [(&str, Judge); 4] = [
        ("left", &|it| unseat(Lapse::Left(Signed::new(Leave, it, &fixture::player_key(p3))))),
        ("absent", &|_| unseat(Lapse::Absent)),
        ("late", &|_| unseat(Lapse::Late)),
        ("silent", &|_| Verdict::Silent { epoch: Epoch(0), owed: Owed::Vote }),
    ];
    for (pace, (cause, verdict)) in (1..).zip(verdicts) {
        shown_after(p3, verdict);
        let later = shown_after(PlayerId(0), &|_| Verdict::Pace { pace, reports: vec![] });
        assert_eq!((later.players[3].standing, later.players[3].cause), ("suspended", Some(cause)));
        assert!(later.to_string().contains(&format!("suspended ({cause})")), "{later}");
        let seated = shown_after(p3, &|_| Verdict::CaughtUp);
        assert!(seated.level == 2 && seated.players.iter().all(|player| player.cause.is_none()));
    }
}
