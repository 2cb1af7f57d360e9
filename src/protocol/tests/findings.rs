use super::{altered, assert_refused, four, signed_by};
use crate::lab::fixture::{self, records};
use crate::protocol::findings::apply_findings;
use crate::types::{
    AuditorId, BatchDigest, Change, Committee, Configuration, Epoch, Evidence, Finding,
    Incarnation, Owed, PlayerId, Record, Rejoin, Signed, SlowReport, Standing, Verdict,
};

pub const SILENT: Verdict = Verdict::Silent { epoch: Epoch(0), owed: Owed::Vote };

pub fn record(
    committee: &Committee,
    auditor: u16,
    player: u16,
    verdict: Verdict,
) -> Signed<Record> {
    let record = Record { auditor: AuditorId(auditor), player: PlayerId(player), verdict };
    Signed::new(record, committee, &fixture::auditor_key(AuditorId(auditor)))
}

fn paced(committee: &Committee, pace: u8, reports: &[(u16, u16)]) -> Verdict {
    let report = |&(reporter, slow)| {
        signed_by(
            committee,
            reporter,
            SlowReport { reporter: PlayerId(reporter), slow: PlayerId(slow) },
        )
    };
    Verdict::Pace { pace, reports: reports.iter().map(report).collect() }
}

fn offence(committee: &Committee, player: u16) -> Finding {
    let digest = BatchDigest { count: 1000, ..BatchDigest::default() };
    let header = fixture::header(committee, PlayerId(player), digest, committee.base);
    Finding::Evidence(Evidence::OverQuota(header.into()))
}

fn standings(configuration: &Configuration) -> Vec<Standing> {
    configuration.players.iter().map(|player| player.standing).collect()
}

#[test]
fn silence_takes_the_records_of_t_plus_1_auditors_on_one_player() {
    let committee = four();
    let check = |second: Option<Signed<Record>>| {
        let first = record(&committee, 0, 3, SILENT);
        Finding::Records([first].into_iter().chain(second).collect()).check(&committee)
    };
    check(Some(record(&committee, 1, 3, SILENT))).unwrap();
    assert_refused(check(None), "t+1");
    assert_refused(check(Some(record(&committee, 0, 3, SILENT))), "repeated");
    assert_refused(check(Some(record(&committee, 1, 2, SILENT))), "topic");
    assert_refused(check(Some(record(&committee, 4, 3, SILENT))), "not an auditor");
    let earlier = altered(&committee, |it| it.number = 7);
    assert_refused(check(Some(record(&earlier, 1, 3, SILENT))), "does not verify");
    assert_refused(Finding::Records(vec![]).check(&committee), "no records");
    assert_refused(records(&committee, PlayerId(4), SILENT).check(&committee), "names no player");
}

#[test]
fn lowering_a_share_takes_f_plus_1_reporters_and_goes_by_the_mildest_record() {
    let committee = altered(&four(), |it| it.players[3].pace = 12);
    let check = |pace, reports| {
        records(&committee, PlayerId(3), paced(&committee, pace, reports)).check(&committee)
    };
    assert_refused(check(8, &[(0, 3), (0, 3)]), "f+1 reports");
    assert_refused(check(8, &[(0, 3), (1, 2)]), "another player");
    assert_refused(check(0, &[(0, 3), (1, 3)]), "does not fit");
    assert_refused(check(17, &[]), "does not fit");
    for (paces, expected) in [([1, 9], 9), ([16, 13], 13)] {
        let reports: &[_] = if expected < 12 { &[(0, 3), (1, 3)] } else { &[] };
        let timed = (0..)
            .zip(paces)
            .map(|(by, pace)| record(&committee, by, 3, paced(&committee, pace, reports)));
        let next = apply_findings(&committee, &[Finding::Records(timed.collect())]).unwrap();
        assert_eq!(next.players[3].quota().transactions, 4 * expected);
    }
}

#[test]
fn the_silent_are_suspended_and_return_but_the_expelled_do_not() {
    use Standing::{Expelled, Member, Suspended};
    let committee = altered(&four(), |it| it.f = 0);
    let findings = [records(&committee, PlayerId(3), SILENT), offence(&committee, 1)];
    let next = committee.followed_by(apply_findings(&committee, &findings).unwrap()).unwrap();
    assert_eq!(standings(&next), [Member, Expelled, Member, Suspended]);
    let returns =
        |player| apply_findings(&next, &[records(&next, PlayerId(player), Verdict::CaughtUp)]);
    assert_eq!(returns(3).unwrap().changes, [Change::Seated(PlayerId(3))]);
    assert_refused(returns(1), "does not fit");
    assert_refused(returns(0), "does not fit");
}

#[test]
fn nobody_leaves_a_committee_of_2f_plus_1_and_a_convict_leaves_once_there_is_room() {
    use Standing::{Convicted, Expelled, Member, Suspended};
    let committee = altered(&four(), |it| it.players[3].standing = Suspended);
    let findings = [records(&committee, PlayerId(0), SILENT), offence(&committee, 1)];
    let next = committee.followed_by(apply_findings(&committee, &findings).unwrap()).unwrap();
    assert_eq!(standings(&next), [Member, Convicted, Member, Suspended]);
    let last = apply_findings(&next, &[records(&next, PlayerId(3), Verdict::CaughtUp)]).unwrap();
    assert_eq!((standings(&last), last.f), (vec![Member, Expelled, Member, Member], 1));
}

#[test]
fn the_order_of_findings_does_not_matter_and_none_counts_twice() {
    let committee = four();
    let [one, other] = [1, 2].map(|player| records(&committee, PlayerId(player), SILENT));
    let forwards = apply_findings(&committee, &[one.clone(), other.clone()]).unwrap();
    assert_eq!(forwards, apply_findings(&committee, &[other, one.clone()]).unwrap());
    assert_refused(apply_findings(&committee, &[one.clone(), one]), "repeated");
}

#[test]
fn only_a_player_itself_can_have_its_disk_replaced_and_only_once_a_request() {
    let committee = four();
    let rejoin = |signer, incarnation| {
        let rejoin = Rejoin { player: PlayerId(2), incarnation: Incarnation(incarnation) };
        [Finding::Rejoin(signed_by(&committee, signer, rejoin))]
    };
    let next = committee.followed_by(apply_findings(&committee, &rejoin(2, 9)).unwrap()).unwrap();
    assert_eq!(next.players[2].incarnation, Incarnation(9));
    assert_refused(apply_findings(&committee, &rejoin(1, 9)), "does not verify");
    assert_refused(apply_findings(&committee, &rejoin(2, 1)), "listed already");
    assert_refused(apply_findings(&next, &rejoin(2, 8)), "does not verify");
}

#[test]
fn new_room_goes_to_expelling_a_convict_before_suspending_anyone() {
    use Standing::{Convicted, Expelled, Member, Suspended};
    let committee = altered(&four(), |it| {
        (it.players[1].standing, it.players[3].standing) = (Convicted, Suspended);
    });
    let findings = [(0, SILENT), (3, Verdict::CaughtUp)]
        .map(|(player, verdict)| records(&committee, PlayerId(player), verdict));
    let next = apply_findings(&committee, &findings).unwrap();
    assert_eq!(standings(&next), [Member, Expelled, Member, Member]);
}
