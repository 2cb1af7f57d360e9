//! Stored ledgers, proofs and evidence hold these bytes. A change here breaks every one of them.

use borsh::BorshSerialize;

use super::{altered, four, signed_by, step, tip};
use crate::lab::fixture;
use crate::protocol::disaster::RecoveryOrder;
use crate::types::{
    Assurance, Batch, Closing, CommitRule, Epoch, Evidence, Finding, Hash, Incarnation, Level,
    Master, Opening, Order, OrderKind, PlayerId, Quota, Reconfig, Rejoin, Scheme, SlowReport,
    Verdict, encode,
};

fn fingerprint(value: &impl BorshSerialize) -> String {
    hex::encode(&Hash::of_bytes(&encode(value)).0[..8])
}

#[test]
fn a_batch_is_its_runs_its_nonces_and_its_transactions() {
    let fields = [
        "01000000",         // one run
        "0000000000000000", // its session: opened in epoch 0
        "0100000000000000", // with random number 1
        "0700000000000000", // from sequence number 7
        "02000000",         // of two transactions
        "00000000",         // no nonces
        "020000006869",     // "hi"
        "00000000",         // ""
    ];
    let batch = fixture::batch(7, &[b"hi", b""]);
    assert_eq!(hex::encode(batch.body()), fields.concat());
    let digest = [&[2, 0, 0, 0, 2, 0, 0, 0], &blake3::hash(batch.body()).as_bytes()[..]].concat();
    assert_eq!(encode(&batch.digest()), digest);
    assert_eq!(encode(&Batch::default().digest()), [0; 40]);
}

#[test]
fn an_epochs_hash_covers_its_domain_configuration_parent_and_step() {
    let committee = four();
    let origin = blake3::hash(&[&[18][..], &[7; 16]].concat());
    let (next, length, transactions) = ([0; 8], [0; 8], 1u64.to_le_bytes());
    let fields: [&[u8]; 7] =
        [&[2], &committee.hash().0, &next, &length, origin.as_bytes(), &transactions, &[9; 32]];
    assert_eq!(&tip(&committee, &[9]).hash.0, blake3::hash(&fields.concat()).as_bytes());
}

#[test]
fn keys_hashes_signatures_and_encodings_stay_as_released() {
    let (committee, p1) = (four().under(Scheme::ED25519), PlayerId(1));
    let (voted, batch) = (tip(&committee, &[1]), fixture::batch(7, &[b"hi"]));
    let header = std::sync::Arc::new(fixture::header(&committee, p1, batch.digest(), voted));
    let attestation = Box::new(header.attestation.clone());
    let opening =
        Opening { voter: p1, previous: committee.base, vote: voted, headers: vec![header.clone()] };
    let evidence = [
        Evidence::TwoBatches(header.clone(), header.clone()),
        Evidence::TwoVotes(attestation.clone(), attestation),
        Evidence::OverQuota(header.clone()),
        Evidence::Malformed { header: header.clone(), epoch: Epoch(3), body: "junk".into() },
        Evidence::FalseVote(signed_by(&committee, 1, opening).into()),
    ];
    let key = fixture::player_key(PlayerId(9)).public();
    let commands = [
        OrderKind::Admit { name: "p9".into(), key, incarnation: Incarnation(2), quota: Quota::MIN },
        OrderKind::Remove(p1),
        OrderKind::SetShares(vec![(p1, Quota::MAX)]),
        OrderKind::ChangeKey(p1, key),
    ];
    let order = |command| Order { number: 1, command }.sign(&committee, &fixture::authority_key());
    let reports = vec![signed_by(&committee, 0, SlowReport { reporter: PlayerId(0), slow: p1 })];
    let verdicts = [Verdict::Pace { pace: 8, reports }, Verdict::CaughtUp];
    let rejoin = signed_by(&committee, 1, Rejoin { player: p1, incarnation: Incarnation(2) });
    let block = fixture::block(&committee, committee.base, &[vec![batch; 4]]);
    let successor = fixture::successor(&committee, fixture::closing(&committee, voted, p1));
    let pins = [
        ("public key", fingerprint(&key), "cc4715817e1df703"),
        ("configuration hash", fingerprint(committee.hash()), "93c36c4e8c88222a"),
        ("header", fingerprint(&header), "67218f35c05b1746"),
        ("block", fingerprint(&block), "cb8acf2d5e60a0ce"),
        (
            "status",
            fingerprint(&fixture::status(&committee, p1, voted, &[step(2)])),
            "5d3a063895d7c76c",
        ),
        ("offences", fingerprint(&evidence.map(Finding::Evidence)), "187b886dc966eacd"),
        ("orders", fingerprint(&commands.map(order).map(Finding::Order)), "a4e6399125ce865d"),
        (
            "records",
            fingerprint(&verdicts.map(|it| fixture::records(&committee, p1, it))),
            "bc9dbb3d1215517f",
        ),
        ("rejoin", fingerprint(&Finding::Rejoin(rejoin)), "63826c605055499d"),
        ("reconfig", fingerprint(&Reconfig::subject(&committee)), "b0aa88f19a00e8ba"),
        ("successor", fingerprint(&successor), "ddd66d7d44f228af"),
    ];
    let changed: Vec<_> = pins.iter().filter(|(_, actual, pinned)| actual != pinned).collect();
    assert!(changed.is_empty(), "(what, now, released): {changed:?}");
}

#[test]
fn the_orders_on_the_terms_and_a_recovery_stay_as_they_are() {
    let committee = altered(&four(), |it| it.level = Level::TWO).under(Scheme::ED25519);
    let (key, authority) = (fixture::player_key(PlayerId(9)).public(), fixture::authority_key());
    let master = Master { t: 0, ..committee.master.clone() };
    let commands = [
        OrderKind::SetTerms { f: 0, window: 3, rule: CommitRule::ThreeRound },
        OrderKind::SetMaster(master.clone()),
        OrderKind::ChangeAuthority(key),
    ];
    let orders = commands.map(|command| {
        let order = Order { number: 1, command }.sign(&committee, &authority);
        (order.check(&committee).unwrap(), order)
    });
    let statuses = vec![fixture::status(&committee, PlayerId(0), committee.base, &[step(1)])];
    let recovery = RecoveryOrder {
        closing: Closing { findings: Vec::new(), statuses },
        tip: tip(&committee, &[1]),
        assurance: Assurance::Unconfirmed,
        absent: vec![PlayerId(3)],
        master,
    };
    let recovery = recovery.sign(&committee, &authority).unwrap();
    assert_eq!(
        [fingerprint(&orders), fingerprint(&recovery)],
        ["e509345de66f6d94", "19f3e3eaf0beea84"]
    );
}
