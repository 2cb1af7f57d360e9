use super::{altered, assert_refused, four};
use crate::lab::fixture::{self, authority_key, player_key};
use crate::types::{
    Closing, CommitRule, Committee, Configuration, Finding, Incarnation, Invalid, LedgerId, Level,
    Master, Order, OrderKind, PlayerId, Quota, SecretKey, Standing,
};

fn carry_out(configuration: &Configuration, command: OrderKind) -> Result<Configuration, Invalid> {
    let order = Order { number: configuration.last_order + 1, command };
    order.applied_to(configuration)
}

fn admit(name: &str, key_of: u16) -> OrderKind {
    let key = player_key(PlayerId(key_of)).public();
    OrderKind::Admit { name: name.into(), key, incarnation: Incarnation(5), quota: Quota::MIN }
}

#[test]
fn an_order_is_usable_once_in_turn_on_its_own_ledger() {
    let first = four();
    let order = |number| Order { number, command: OrderKind::SetShares(vec![]) };
    let signed = |number| order(number).sign(&first, &authority_key());
    let second = first.followed_by(signed(1).check(&first).unwrap()).unwrap();
    assert_refused(signed(1).check(&second), "has been used");
    assert_refused(signed(0).check(&first), "has been used");
    assert_refused(signed(2).check(&first), "earlier order is missing");
    let elsewhere =
        order(1).sign(&altered(&first, |it| it.ledger = LedgerId([8; 16])), &authority_key());
    let forged = order(1).sign(&first, &player_key(PlayerId(0)));
    for order in [elsewhere, forged] {
        assert_refused(order.check(&first), "not signed by this ledger's authority");
    }
}

#[test]
fn a_newcomer_gets_a_new_id_and_no_seat_yet() {
    let next = carry_out(&four(), admit("p4", 4)).unwrap();
    assert_eq!(next.player_named("p4"), Some(PlayerId(4)));
    assert_eq!((next.players[4].standing, next.seated()), (Standing::Candidate, 4));
    assert_refused(carry_out(&next, admit("p4", 5)), "same name");
    assert_refused(carry_out(&next, admit("p5", 0)), "same key");
    assert_refused(carry_out(&next, admit("../p5", 5)), "a name is");
}

#[test]
fn removal_is_final_and_stops_at_2f_plus_1() {
    let next = carry_out(&four(), OrderKind::Remove(PlayerId(1))).unwrap();
    assert_eq!(next.players[1].standing, Standing::Removed);
    assert_refused(carry_out(&next, OrderKind::Remove(PlayerId(2))), "2f+1");
    let key = player_key(PlayerId(9)).public();
    for command in [OrderKind::ChangeKey(PlayerId(1), key), OrderKind::Remove(PlayerId(9))] {
        assert_refused(carry_out(&next, command), "not on the ledger");
    }
}

#[test]
fn shares_and_keys_change_only_to_legal_ones() {
    let (first, p2) = (four(), PlayerId(2));
    let share = |quota| carry_out(&first, OrderKind::SetShares(vec![(p2, quota)]));
    assert_eq!(share(Quota::MAX).unwrap().players[2].nominal, Quota::MAX);
    assert_refused(share(Quota { transactions: 0, ..Quota::MAX }), "a quota is");
    let rekey =
        |key_of| carry_out(&first, OrderKind::ChangeKey(p2, player_key(PlayerId(key_of)).public()));
    assert_eq!(rekey(9).unwrap().players[2].key, player_key(PlayerId(9)).public());
    assert_refused(rekey(0), "same key");
}

#[test]
fn terms_auditors_and_the_authority_change_only_to_legal_ones_and_only_from_level_2() {
    let first = altered(&four(), |it| it.level = Level::TWO);
    let terms = |f, window| OrderKind::SetTerms { f, window, rule: CommitRule::ThreeRound };
    let master = |m, t| {
        let auditors = first.master.auditors[..m].to_vec();
        OrderKind::SetMaster(Master { auditors, t, trusts_delta: false })
    };
    let authority = |key_of| OrderKind::ChangeAuthority(player_key(PlayerId(key_of)).public());
    for legal in [terms(0, 128), master(1, 0), authority(9)] {
        assert_refused(carry_out(&four(), legal.clone()), "level 2");
        carry_out(&first, legal).unwrap();
    }
    for (illegal, reason) in [
        (terms(2, 8), "2f+1"),
        (terms(1, 0), "the window is"),
        (master(0, 0), "1 to 16 auditors"),
        (master(3, 1), "3t+1"),
        (authority(0), "also a participant's"),
    ] {
        assert_refused(carry_out(&first, illegal), reason);
    }
}

fn closed_by(committee: &Committee, command: OrderKind, statuses: u16) -> Closing {
    let order = Order { number: 1, command }.sign(committee, &authority_key());
    let status = |player| fixture::status(committee, PlayerId(player), committee.base, &[]);
    Closing { findings: vec![Finding::Order(order)], statuses: (0..statuses).map(status).collect() }
}

#[test]
fn a_configuration_closes_by_its_own_f_and_the_old_authority_then_has_no_say() {
    let first = fixture::committee(5, 1, CommitRule::TwoRound, 1);
    let first = altered(&first, |it| it.level = Level::TWO);
    let raise = OrderKind::SetTerms { f: 2, window: 8, rule: CommitRule::TwoRound };
    assert_refused(closed_by(&first, raise.clone(), 3).judge(&first), "n-f statuses");
    assert_eq!(closed_by(&first, raise, 4).judge(&first).unwrap().f, 2);

    let key = player_key(PlayerId(9));
    let next =
        closed_by(&first, OrderKind::ChangeAuthority(key.public()), 4).judge(&first).unwrap();
    let order = |key: &SecretKey| {
        Order { number: 2, command: OrderKind::SetShares(vec![]) }.sign(&next, key)
    };
    assert_refused(order(&authority_key()).check(&next), "not signed by this ledger's authority");
    order(&key).check(&next).unwrap();
}

#[test]
fn only_the_old_master_signs_the_new_one_and_its_failed_attempts_prove_no_fork() {
    let first = altered(&four(), |it| it.level = Level::TWO);
    let alone = Master { auditors: first.master.auditors[..1].to_vec(), t: 0, trusts_delta: false };
    let by_a0 = |command| {
        let mut signed = fixture::successor(&first, closed_by(&first, command, 3)).signed;
        signed.endorsements.truncate(1);
        signed
    };
    let shrink = OrderKind::SetMaster(alone);
    assert_refused(by_a0(shrink.clone()).check(&first), "too few auditors");
    let next = fixture::successor(&first, closed_by(&first, shrink, 3)).check(&first).unwrap();
    assert!(!by_a0(OrderKind::SetShares(vec![])).contradicts(&next));
}
