use super::{Identity, Replica};
use crate::lab::fixture::{batch, closing, committee, player_key, successor};
use crate::protocol::sequencing::{HardState, MemberState};
use crate::service::Tuning;
use crate::types::store::Recovered;
use crate::types::{
    Closing, CommitRule, Epoch, Finding, Halt, Incarnation, PlayerId, Rejoin, Signed, encode,
};

#[test]
fn what_was_signed_outlives_a_start_under_another_key() {
    let (genesis, proposed) = (committee(4, 1, CommitRule::TwoRound, 1), batch(0, &[b"once"]));
    let start = |key, hard_state| {
        let identity = Identity { name: "p0".to_owned(), key, incarnation: Incarnation(1) };
        let pending = vec![(Epoch(0), proposed.clone())];
        let recovered = Recovered { hard_state: Some(hard_state), pending, ..Recovered::default() };
        Replica::new(genesis.clone(), identity, Tuning::default(), recovered).unwrap()
    };
    let (base, proposals) = (genesis.base, vec![proposed.digest()]);
    let member_state = MemberState {
        proposals,
        vote: base,
        headers: Vec::new(),
        certificate: None,
        frozen_status: None,
    };
    let hard_state = HardState {
        configuration: 0,
        committed: base,
        tail: None,
        member_state: Some(member_state),
    };

    let stranger = start(player_key(PlayerId(9)), encode(&hard_state));
    assert!(stranger.is_recovering());
    let member = start(player_key(PlayerId(0)), encode(&stranger.hard_state()));
    assert!(!member.is_recovering());
    assert_eq!(member.hard_state(), hard_state);
}

#[test]
fn a_repaired_disk_is_not_dismissed_by_a_configuration_that_it_has_outlived() {
    let (genesis, p0) = (committee(4, 1, CommitRule::TwoRound, 1), PlayerId(0));
    let rejoin =
        Signed::new(Rejoin { player: p0, incarnation: Incarnation(2) }, &genesis, &player_key(p0));
    let findings = vec![Finding::Rejoin(rejoin)];
    let closing = Closing { findings, ..closing(&genesis, genesis.base, p0) };
    let replaced = successor(&genesis, closing).signed;
    let halt_with_hard_state_of = |configuration| {
        let identity =
            Identity { name: "p0".to_owned(), key: player_key(p0), incarnation: Incarnation(1) };
        let hard_state =
            HardState { configuration, committed: genesis.base, tail: None, member_state: None };
        let recovered = Recovered {
            configurations: vec![replaced.clone()],
            hard_state: Some(encode(&hard_state)),
            ..Recovered::default()
        };
        Replica::new(genesis.clone(), identity, Tuning::default(), recovered)
            .unwrap()
            .halt()
            .cloned()
    };
    assert_eq!(halt_with_hard_state_of(1), Some(Halt::DiskReplaced));
    assert_eq!(halt_with_hard_state_of(2), None);
}
