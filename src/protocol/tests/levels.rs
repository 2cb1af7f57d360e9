//! What level 2 adds, and that none of it is valid at level 1.

use super::findings::{SILENT, record};
use super::{altered, assert_every_byte_counts, assert_refused, four, signed_by};
use crate::lab::fixture::{self, authority_key, records};
use crate::protocol::findings::apply_findings;
use crate::types::{
    Cause, Change, Committee, Configuration, Epoch, Finding, Hash, Lapse, LaterLevel, Leave, Level,
    Order, OrderKind, Owed, PlayerId, Scheme, Standing, Verdict, encode,
};

const P3: PlayerId = PlayerId(3);

fn raised() -> Committee {
    altered(&four(), |it| it.level = Level::TWO)
}

fn unseat(lapse: Lapse) -> Verdict {
    Verdict::Unseat { epoch: Epoch(0), lapse }
}

fn left(committee: &Committee, signer: u16) -> Verdict {
    unseat(Lapse::Left(signed_by(committee, signer, Leave)))
}

fn raise(committee: &Committee, level: u8) -> Finding {
    let command = OrderKind::RaiseLevel(Level(level));
    Finding::Order(
        Order { number: committee.last_order + 1, command }.sign(committee, &authority_key()),
    )
}

#[test]
fn suspension_without_blame_takes_level_2() {
    let verdicts = |it| [left(it, 3), unseat(Lapse::Absent), unseat(Lapse::Late)];
    let (old, new) = (four(), raised());
    for verdict in verdicts(&old) {
        assert_refused(records(&old, P3, verdict.clone()).check(&old), "takes level 2");
        let hidden = vec![record(&old, 0, 3, SILENT), record(&old, 1, 3, verdict)];
        assert_refused(Finding::Records(hidden).check(&old), "takes level 2");
    }
    for (verdict, cause) in
        verdicts(&new).into_iter().zip([Cause::Left, Cause::Absent, Cause::Late])
    {
        let next = apply_findings(&new, &[records(&new, P3, verdict)]).unwrap();
        assert_eq!(next.changes, [Change::Unseated { player: P3, cause }]);
        assert_eq!((next.players[3].standing, next.level), (Standing::Suspended, Level::TWO));
    }
}

#[test]
fn a_share_is_lowered_without_reports_only_from_level_2() {
    let check =
        |it: Committee| records(&it, P3, Verdict::Pace { pace: 8, reports: vec![] }).check(&it);
    assert_refused(check(four()), "f+1 reports");
    check(raised()).unwrap();
}

#[test]
fn the_mildest_record_names_the_cause_in_whichever_order_they_come() {
    let committee = raised();
    let unseated = |cause| Change::Unseated { player: P3, cause };
    let mildest_first = [
        (left(&committee, 3), unseated(Cause::Left)),
        (unseat(Lapse::Absent), unseated(Cause::Absent)),
        (unseat(Lapse::Late), unseated(Cause::Late)),
        (SILENT, Change::Suspended { player: P3, epoch: Epoch(0), owed: Owed::Vote }),
    ];
    for (first, (one, _)) in mildest_first.iter().enumerate() {
        for (second, (other, _)) in mildest_first.iter().enumerate() {
            let both = vec![
                record(&committee, 0, 3, one.clone()),
                record(&committee, 1, 3, other.clone()),
            ];
            let next = apply_findings(&committee, &[Finding::Records(both)]).unwrap();
            assert_eq!(next.changes, [mildest_first[first.min(second)].1]);
        }
    }
}

#[test]
fn a_request_to_leave_is_the_members_own_and_of_this_configuration() {
    let committee = raised();
    let check = |verdict| records(&committee, P3, verdict).check(&committee);
    assert_refused(check(left(&committee, 2)), "does not verify");
    assert_refused(check(left(&altered(&committee, |it| it.number = 7), 3)), "does not verify");
    assert_every_byte_counts(&signed_by(&committee, 3, Leave), |request| {
        check(unseat(Lapse::Left(request.clone()))).is_ok()
    });
    let alone = Finding::Records(vec![record(&committee, 0, 3, left(&committee, 3))]);
    assert_refused(alone.check(&committee), "t+1");
}

#[test]
fn only_a_member_in_good_standing_leaves_and_only_if_there_is_room() {
    let leave = |it: Committee| apply_findings(&it, &[records(&it, P3, left(&it, 3))]);
    let with =
        |player: usize, standing| altered(&raised(), |it| it.players[player].standing = standing);
    assert_refused(leave(with(3, Standing::Suspended)), "does not fit");
    assert_eq!(leave(with(0, Standing::Suspended)).unwrap().changes, []);
    assert_eq!(leave(with(3, Standing::Convicted)).unwrap().changes, [Change::Expelled(P3)]);
}

#[test]
fn the_level_only_rises_and_only_to_one_that_is_known() {
    let (old, new) = (four(), raised());
    let next = apply_findings(&old, &[raise(&old, 2)]).unwrap();
    assert_eq!((next.level, next.last_order), (Level::TWO, 1));
    assert_eq!(next.changes, [Change::LevelRaised(Level::TWO)]);
    for (committee, level) in [(&old, 0), (&old, 1), (&new, 1), (&new, 2)] {
        assert_refused(raise(committee, level).check(committee), "already");
    }
    assert_refused(raise(&old, 200).check(&old), "needs a later release");
}

#[test]
fn the_closing_that_raises_the_level_is_still_judged_at_the_old_one() {
    let old = four();
    let findings = [raise(&old, 2), records(&old, P3, unseat(Lapse::Absent))];
    assert_refused(apply_findings(&old, &findings), "takes level 2");
}

#[test]
fn the_level_is_one_byte_before_the_commit_rule_and_none_at_level_1() {
    let (old, new) = (Configuration::clone(&four()), Configuration::clone(&raised()));
    let at = encode(&(old.ledger, old.number, old.parent, &old.players, old.f, old.window)).len();
    let mut bytes = encode(&old);
    assert_eq!(borsh::from_slice::<Configuration>(&bytes).unwrap(), old);
    bytes.insert(at, 2);
    assert_eq!(bytes, encode(&new));
    assert_eq!(borsh::from_slice::<Configuration>(&bytes).unwrap(), new);
    bytes[at] = 200;
    let error = borsh::from_slice::<Configuration>(&bytes).unwrap_err();
    assert_eq!(LaterLevel::behind(&error), Some(LaterLevel(Level(200))));
}

#[test]
fn the_values_of_level_2_keep_their_bytes() {
    let committee = raised().under(Scheme::ED25519);
    let request = signed_by(&committee, 3, Leave);
    let subject = Hash::of_bytes(&[&[20][..], &committee.hash().0].concat());
    assert!(fixture::player_key(P3).public().verifies(&subject, &request.signature));
    let dated = |lapse| hex::encode(encode(&Verdict::Unseat { epoch: Epoch(5), lapse }));
    let signature = hex::encode(request.signature.0);
    assert_eq!(dated(Lapse::Left(request)), format!("03050000000000000000{signature}"));
    assert_eq!(
        [Lapse::Absent, Lapse::Late].map(dated),
        ["03050000000000000001", "03050000000000000002"]
    );
    let unseated = |cause| encode(&Change::Unseated { player: P3, cause });
    assert_eq!(
        [Cause::Left, Cause::Absent, Cause::Late].map(unseated),
        [0, 1, 2].map(|it| vec![10, 3, 0, it])
    );
    assert_eq!(encode(&Change::LevelRaised(Level::TWO)), [11, 2]);
    assert_eq!(encode(&OrderKind::RaiseLevel(Level::TWO)), [4, 2]);
}
