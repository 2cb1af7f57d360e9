//! That each misbehaviour does what it says. The simulator shows what the protocol does about it.

use std::sync::Arc;
use std::time::Duration;

use super::deviation::Interceptor;
use super::{AuditorMisbehaviour, BadMisbehaviour, Misbehaviour};
use crate::auditor::agreement::Agreement;
use crate::auditor::agreement::message::{self, News};
use crate::lab::fixture;
use crate::service::{Accounts, Debt, Tuning};
use crate::types::wire::{
    Answer, Demand, DiskHealth, Echo, Message, Oversight, Query, Report, Sequencing,
};
use crate::types::{
    AuditorId, Batch, CommitRule, Committee, Epoch, Event, Evidence, Header, Lane, Network, Owed,
    Parcel, Path, Peer, PlayerId, Step, Time, Tip,
};

const DELTA: Duration = Duration::from_secs(1);
const PATIENCE: Duration = Duration::from_millis(200);

fn tuning() -> Tuning {
    Tuning { delta: DELTA, patience: Some(PATIENCE), ..Tuning::default() }
}

#[derive(Default)]
struct Wiretap(Vec<(Peer, Message)>);

impl Network for Wiretap {
    fn send(&mut self, to: Peer, _: Lane, parcel: Parcel) {
        self.0.push((to, Message::decode(parcel.joined()).unwrap()));
    }

    fn path(&self, _: Peer) -> Path {
        Path::default()
    }
}

/// p0 or a0, of four each.
struct Rig {
    committee: Committee,
    interceptor: Interceptor,
    wire: Wiretap,
    now: Time,
}

fn player(id: u16) -> Peer {
    Peer::Node(fixture::player_key(PlayerId(id)).public().link)
}

fn auditor(id: u16) -> Peer {
    Peer::Node(fixture::auditor_key(AuditorId(id)).public().link)
}

fn batch() -> Batch {
    fixture::batch(0, &[b"pay 5"])
}

impl Rig {
    fn player(kind: &str) -> Rig {
        let committee = fixture::committee(4, 1, CommitRule::TwoRound, 4);
        let deviation =
            kind.parse::<Misbehaviour>().unwrap().deviation(&committee, tuning()).unwrap();
        let interceptor =
            Interceptor::new(deviation, &committee, &fixture::player_key(PlayerId(0)));
        Rig { committee, interceptor, wire: Wiretap::default(), now: Time::ZERO }
    }

    fn auditor(kind: &str) -> Rig {
        let rig = Rig::player("silent");
        let kind: AuditorMisbehaviour = kind.parse().unwrap();
        let deviation = kind.deviation(&rig.committee, DELTA).unwrap();
        let key = fixture::auditor_key(AuditorId(0));
        Rig { interceptor: Interceptor::new(deviation, &rig.committee, &key), ..rig }
    }

    fn sent(&mut self) -> Vec<Message> {
        self.wire.0.drain(..).map(|(_, message)| message).collect()
    }

    fn send(&mut self, to: Peer, message: &Message) -> Vec<Message> {
        message
            .clone()
            .send(&mut self.interceptor.tap(self.now, &self.committee, &mut self.wire), to);
        self.sent()
    }

    fn hears(&mut self, from: Peer, message: &Message) -> bool {
        let event = Event::Message(from, message.clone().pack().1.joined());
        self.interceptor.tap(self.now, &self.committee, &mut self.wire).filter(event).is_some()
    }

    fn wait(&mut self, span: Duration) -> Vec<Message> {
        self.now += span;
        self.interceptor.tap(self.now, &self.committee, &mut self.wire).advance();
        self.sent()
    }

    fn voted(&self) -> Tip {
        self.committee.base.extend(self.committee.hash(), &Step::of(&[batch().digest(); 4]))
    }

    fn header(&self, sender: u16) -> Arc<Header> {
        fixture::header(&self.committee, PlayerId(sender), batch().digest(), self.voted()).into()
    }

    fn proposal(&self, sender: u16) -> Message {
        let (player, header) = (PlayerId(sender), Some(self.header(sender)));
        let body =
            Sequencing::Body { epoch: Epoch(0), player, header, body: batch().body().clone() };
        Message::Sequencing(0, body)
    }

    /// What `to` gets in place of p0's batch.
    fn proposed_to(&mut self, to: u16) -> (Arc<Header>, bytes::Bytes) {
        match self.send(player(to), &self.proposal(0)).pop() {
            Some(Message::Sequencing(0, Sequencing::Body { header: Some(it), body, .. })) => {
                (it, body)
            }
            other => panic!("{other:?}"),
        }
    }

    fn demand(&self, owed: Owed) -> Message {
        let headers = (0..4).map(|sender| self.header(sender)).collect();
        let demand = Demand { epoch: Epoch(0), owed, commit: None, headers, certificate: None };
        Message::Oversight(0, Oversight::Demand(demand))
    }

    fn echo(&self) -> Message {
        let (committed, epoch) = (self.committee.base, Epoch(0));
        let calm = Report {
            committed,
            proposed: epoch,
            voted: epoch,
            listed: true,
            stalled: false,
            detoured: false,
            slow: vec![],
        };
        let disk = DiskHealth::Prompt;
        let echo = Echo { sent: self.now, report: calm, awaited: vec![], disk, leave: None };
        Message::Oversight(0, Oversight::Echo(echo.into()))
    }

    /// a0's broadcast in attempt 0.
    fn broadcast(&self) -> Message {
        let mut auditors = [0, 1, 2].map(AuditorId).map(|id| {
            let mut it =
                Agreement::new(self.committee.clone(), id, fixture::auditor_key(id), DELTA, None);
            it.propose(
                Time::ZERO,
                fixture::closing(&self.committee, self.committee.base, PlayerId(3)),
            );
            it
        });
        let readies = auditors.each_mut().map(|it| it.poll_send().unwrap().1);
        for from in [1, 2] {
            auditors[0]
                .handle(Time::ZERO, AuditorId(from), readies[usize::from(from)].clone())
                .unwrap();
        }
        let (_, body) = std::iter::from_fn(|| auditors[0].poll_send()).last().unwrap();
        Message::Oversight(0, Oversight::Agreement { body })
    }
}

#[test]
fn every_name_reads_back_as_it_is_written() {
    let players = "silent equivocate false-vote withhold:p2 frame:bank_1 over-quota malformed \
                   slow:10mbit lie-status forge-read withhold-relay delay:900ms last-moment \
                   master-only bursts come-and-go flood:p1 flood:p1@50ms untimed:500kbit";
    for name in players.split(' ') {
        assert_eq!(name.parse::<Misbehaviour>().unwrap().to_string(), name);
    }
    for name in ["silent", "equivocate", "late", "accuse:p2"] {
        assert_eq!(name.parse::<AuditorMisbehaviour>().unwrap().to_string(), name);
    }
}

#[test]
fn a_bad_name_is_told_what_it_lacks() {
    let refusal = |text: &str| text.parse::<Misbehaviour>().unwrap_err();
    for text in ["", "late", "silent:p1", "Silent"] {
        assert_eq!(refusal(text), BadMisbehaviour::NotAReplicas);
    }
    for text in ["frame", "frame:", "frame:\x1b[2J"] {
        assert_eq!(refusal(text), BadMisbehaviour::NoName("frame"));
    }
    for text in ["slow", "slow:10", "slow:0mbit", "slow:-1mbit", "slow:infmbit", "slow:NaNmbit"] {
        assert_eq!(refusal(text), BadMisbehaviour::NoRate, "{text}");
    }
    for text in ["delay", "delay:900", "delay:0s", "delay:2years", "flood:p1@0s"] {
        assert_eq!(refusal(text), BadMisbehaviour::NoDuration, "{text}");
    }
    assert_eq!("frame:p1".parse::<AuditorMisbehaviour>(), Err(BadMisbehaviour::NotAnAuditors));
    let stranger =
        Misbehaviour::Withhold("p9".into()).deviation(&Rig::player("silent").committee, tuning());
    assert_eq!(stranger.err(), Some(BadMisbehaviour::NoSuchPlayer("p9".into())));
}

#[test]
fn withholders_drop_exactly_what_they_name() {
    // Whether its own batch reaches p1 and p2, and p3's reaches p1.
    let kinds = [("silent", [0, 0, 0]), ("withhold:p2", [1, 0, 1]), ("withhold-relay", [1, 1, 0])];
    for (kind, expected) in kinds {
        let mut rig = Rig::player(kind);
        let counts = [(0, 1), (0, 2), (3, 1)]
            .map(|(origin, to)| rig.send(player(to), &rig.proposal(origin)).len());
        assert_eq!(counts, expected, "{kind}");
    }
}

#[test]
fn an_equivocator_signs_two_well_formed_batches() {
    let mut rig = Rig::player("equivocate");
    let [one, other] = [1, 2].map(|to| {
        let (header, body) = rig.proposed_to(to);
        assert_eq!(header.digests, [Batch::parse(body).unwrap().digest()]);
        header
    });
    Evidence::TwoBatches(one, other).check(&rig.committee).unwrap();
    assert_eq!(rig.send(player(1), &rig.proposal(3)), [rig.proposal(3)]);
}

#[test]
fn oversized_and_malformed_batches_are_signed() {
    let mut rig = Rig::player("over-quota");
    Evidence::OverQuota(rig.proposed_to(1).0).check(&rig.committee).unwrap();
    let (header, body) = Rig::player("malformed").proposed_to(1);
    Evidence::Malformed { header, epoch: Epoch(0), body }.check(&rig.committee).unwrap();
}

#[test]
fn a_false_voter_opens_the_very_vote_that_it_cast() {
    let mut rig = Rig::player("false-vote");
    let (header, _) = rig.proposed_to(1);
    header.check(&rig.committee).unwrap();
    assert_ne!(header.claims().vote, rig.voted());
    assert!(!rig.hears(auditor(0), &rig.demand(Owed::Opening)));
    let Some(Message::Oversight(0, Oversight::Opening(opening))) = rig.sent().pop() else {
        panic!()
    };
    assert_eq!(opening.value.vote, header.claims().vote);
    Evidence::FalseVote(opening).check(&rig.committee).unwrap();
}

#[test]
fn a_framer_hears_its_victim_from_nobody_and_reports_it() {
    let mut rig = Rig::player("frame:p2");
    assert!(rig.hears(player(1), &rig.proposal(1)));
    assert!(!rig.hears(player(1), &rig.proposal(2)));
    assert!(!rig.hears(player(2), &rig.proposal(1)));
    assert!(!rig.hears(auditor(0), &rig.demand(Owed::Vote)));
    let sent = rig.send(auditor(0), &rig.echo());
    let [Message::Oversight(0, Oversight::Echo(echo))] = &sent[..] else { panic!() };
    assert_eq!(echo.awaited, [PlayerId(2)]);
    assert_eq!(echo.report.slow[0].check(&rig.committee).unwrap().slow, PlayerId(2));
}

#[test]
fn a_slow_player_sends_bodies_at_its_rate_and_headers_at_once_from_a_bounded_queue() {
    let mut rig = Rig::player("slow:8mbit");
    let megabyte = Message::Answer(Answer::Body { epoch: Epoch(0), body: vec![0; 999_000].into() });
    (0..100).for_each(|_| assert_eq!(rig.send(player(1), &megabyte), []));
    let backlog =
        rig.interceptor.tap(rig.now, &rig.committee, &mut rig.wire).path(player(1)).unsent;
    assert!((60 << 20..=64 << 20).contains(&backlog));
    let header = Message::Sequencing(0, Sequencing::Header(rig.header(0)));
    assert_eq!(rig.send(player(1), &header), [header]);
    assert_eq!(rig.wait(Duration::from_secs(3)).len(), 3);
    assert!(
        rig.interceptor.deadline().is_some_and(|at| at.since(rig.now) < Duration::from_secs(1))
    );
}

#[test]
fn a_lying_status_is_valid_and_denies_or_invents_votes() {
    let mut rig = Rig::player("lie-status");
    let status = fixture::status(&rig.committee, PlayerId(0), rig.voted(), &[]).into();
    let honest = Message::Oversight(0, Oversight::Status { status, digests: vec![] });
    let claimed = [0, 1].map(|to| match rig.send(auditor(to), &honest).pop() {
        Some(Message::Oversight(0, Oversight::Status { status, .. })) => {
            status.check(&rig.committee).unwrap().chain(&rig.committee).pop().unwrap().next
        }
        other => panic!("{other:?}"),
    });
    assert_eq!(claimed, [Epoch(0), Epoch(9)]);
}

#[test]
fn a_forged_read_is_a_well_formed_batch_with_another_transaction() {
    let answer = |batch: Batch| {
        Message::Answer(Answer::Body { epoch: Epoch(0), body: batch.body().clone() })
    };
    let sent = Rig::player("forge-read").send(player(1), &answer(batch()));
    assert_eq!(sent, [answer(fixture::batch(0, &[b"pay 4"]))]);
}

#[test]
fn an_equivocating_auditor_broadcasts_two_values() {
    let mut rig = Rig::auditor("equivocate");
    let broadcast = rig.broadcast();
    let [one, other] = [1, 2].map(|to| {
        let sent = rig.send(auditor(to), &broadcast).pop();
        let Some(Message::Oversight(0, Oversight::Agreement { body })) = sent else { panic!() };
        let key = fixture::auditor_key(AuditorId(to));
        let mut hearer = Agreement::new(rig.committee.clone(), AuditorId(to), key, DELTA, None);
        hearer.handle(Time::ZERO, AuditorId(0), body.clone()).unwrap();
        let News::Chain(chain) = message::Message::decode(&body).unwrap().news else { panic!() };
        chain.value
    });
    assert_ne!(one, other);
}

#[test]
fn a_late_auditor_straddles_the_end_of_a_round() {
    let mut rig = Rig::auditor("late");
    let broadcast = rig.broadcast();
    (1..4).for_each(|to| assert_eq!(rig.send(auditor(to), &broadcast), []));
    assert_eq!([3, 1, 1].map(|halves| rig.wait(DELTA / 2 * halves).len()), [0, 2, 1]);
}

#[test]
fn an_accusers_record_is_valid_but_justifies_nothing_alone() {
    let mut rig = Rig::auditor("accuse:p2");
    let [first, between, second] = [0, 1, 2].map(|halves| {
        rig.interceptor.tap(Time::ZERO + DELTA / 2 * halves, &rig.committee, &mut rig.wire).prompt()
    });
    assert!(between.is_none() && second.is_some());
    let Some(Event::Message(_, bytes)) = first else { panic!() };
    let Ok(Message::Oversight(0, Oversight::Record(record))) = Message::decode(bytes) else {
        panic!()
    };
    assert_eq!(record.check(&rig.committee).unwrap().player, PlayerId(2));
    let Some(Message::Oversight(0, Oversight::Reconfig(reconfig))) = rig.sent().pop() else {
        panic!()
    };
    assert!(reconfig.check(&rig.committee).is_err());
}

#[test]
fn a_delayer_sends_everything_that_much_later() {
    let mut rig = Rig::player("delay:900ms");
    let messages = [rig.proposal(0), rig.echo()];
    messages.iter().for_each(|message| assert_eq!(rig.send(auditor(0), message), []));
    assert_eq!(rig.wait(Duration::from_millis(899)), []);
    assert_eq!(rig.wait(Duration::from_millis(1)), messages);
}

#[test]
fn a_last_moment_player_sends_each_thing_only_on_demand_and_just_within_patience() {
    let mut rig = Rig::player("last-moment");
    let header = Message::Sequencing(0, Sequencing::Header(rig.header(0)));
    assert_eq!(rig.send(auditor(0), &rig.echo()), [rig.echo()]);
    let steps = [(Owed::Batch, vec![]), (Owed::Batch, vec![Epoch(0)]), (Owed::Vote, vec![])];
    let answers = steps.map(|(owed, bodies)| {
        let Message::Oversight(_, Oversight::Demand(demand)) = rig.demand(owed) else { panic!() };
        let demand = Message::Oversight(0, Oversight::SpanDemand { demand, bodies });
        assert!(rig.hears(auditor(0), &demand));
        for to in [player(1), auditor(0), auditor(1)] {
            assert_eq!([rig.send(to, &header), rig.send(to, &rig.proposal(0))], [[], []]);
        }
        assert_eq!(rig.wait(PATIENCE * 8 / 10), []);
        // Asking again does not earn it more time.
        rig.hears(auditor(0), &demand);
        let (has_body, header) = match &rig.wait(PATIENCE / 10)[..] {
            [Message::Sequencing(0, Sequencing::Header(it))] => (false, it.clone()),
            [Message::Sequencing(0, Sequencing::Body { header: Some(it), .. })] => {
                (true, it.clone())
            }
            other => panic!("{other:?}"),
        };
        header.check(&rig.committee).unwrap();
        (has_body, header.claims().vote == rig.voted())
    });
    assert_eq!(answers, [(false, false), (true, false), (false, true)]);
}

#[test]
fn a_player_that_serves_only_the_master_sends_players_no_batch() {
    let mut rig = Rig::player("master-only");
    assert_eq!([player(1), auditor(0)].map(|to| rig.send(to, &rig.proposal(0)).len()), [0, 1]);
}

#[test]
fn bursts_nearly_empty_a_real_account_but_never_quite() {
    let (mut rig, step) = (Rig::player("bursts"), DELTA / 50);
    let mut accounts = Accounts::new(tuning(), None).unwrap();
    let (header, echo) = (Message::Sequencing(0, Sequencing::Header(rig.header(0))), rig.echo());
    let (mut owed_since, mut held_for) = (None, Duration::ZERO);
    while rig.now < Time::ZERO + 200 * DELTA {
        rig.wait(step);
        assert_eq!(rig.send(auditor(0), &echo).len(), 1);
        let is_held = rig.send(player(1), &header).is_empty();
        owed_since = is_held.then(|| owed_since.unwrap_or(rig.now));
        held_for += step * is_held.into();
        let debts = Vec::from_iter(owed_since.map(|at| Debt::new(PlayerId(0), at + PATIENCE)));
        assert!(accounts.settle(rig.now, 1, &debts).is_empty());
    }
    assert!(held_for > 10 * DELTA, "{held_for:?}");
}

#[test]
fn a_player_that_comes_and_goes_signs_a_request_to_leave() {
    let mut rig = Rig::player("come-and-go");
    let sent = rig.send(auditor(0), &rig.echo());
    let [Message::Oversight(0, Oversight::Echo(echo))] = &sent[..] else { panic!() };
    let key = rig.committee.member(PlayerId(0)).unwrap().key;
    echo.leave.as_ref().unwrap().verify(&rig.committee, &key).unwrap();
}

#[test]
fn a_flooder_keeps_asking_its_victim_for_batches_that_exist() {
    let mut rig = Rig::player("flood:p2");
    assert!(rig.hears(player(1), &Message::Sequencing(0, Sequencing::Header(rig.header(1)))));
    let stored = Message::Query(Query::Bodies(vec![(Epoch(0), batch().digest().body)]));
    for _ in 0..2 {
        rig.now = rig.interceptor.deadline().unwrap();
        rig.interceptor.tap(rig.now, &rig.committee, &mut rig.wire).advance();
        assert!(rig.wire.0.iter().all(|(to, _)| *to == player(2)));
        assert!(rig.sent().contains(&stored));
        assert_eq!(rig.wait(Duration::ZERO), []);
    }
    let answer = Message::Answer(Answer::Body { epoch: Epoch(0), body: batch().body().clone() });
    assert_eq!([2, 1].map(|from| rig.hears(player(from), &answer)), [false, true]);
}

#[test]
fn an_untimed_player_sends_the_master_a_body_only_on_demand() {
    let mut rig = Rig::player("untimed:8mbit");
    let (epoch, body) = (Epoch(0), batch().body().clone());
    let copy = Sequencing::Body { epoch, player: PlayerId(0), header: None, body };
    let [copy, sending] = [copy, Sequencing::Sending(epoch)].map(|it| Message::Sequencing(0, it));
    let (demanded, a0) = (rig.proposal(0), auditor(0));
    for (to, message) in [(a0, &sending), (a0, &copy), (player(1), &copy), (a0, &demanded)] {
        assert_eq!(rig.send(to, message), []);
    }
    assert_eq!(rig.wait(DELTA), [copy, demanded]);
}
