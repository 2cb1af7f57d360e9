//! Seeded mutations of each target's valid inputs.

use std::collections::BTreeSet;

use super::segment::mutated;
use super::*;

/// `FUZZ_ROUNDS=100` multiplies the number of inputs by 100.
fn survives(target: &Target, inputs: u64) {
    let factor = std::env::var("FUZZ_ROUNDS").map_or(1, |factor| factor.parse().unwrap());
    let seeds = target.seeds();
    let mut outcomes = BTreeSet::new();
    for seed in 0..inputs * factor {
        let mut random = fastrand::Rng::with_seed(seed);
        let valid = &seeds[random.usize(..seeds.len())];
        let input = match seed % 8 {
            0 => valid.clone(),
            1 => valid[..random.usize(..valid.len())].to_vec(),
            _ => mutated(valid, &mut random),
        };
        let outcome = std::panic::catch_unwind(|| target.run(&input));
        let accepted = outcome.unwrap_or_else(|_| panic!("input {}", hex::encode(&input)));
        assert!(accepted || input != *valid, "a valid input was refused");
        outcomes.insert(accepted);
    }
    assert_eq!(outcomes.len(), 2, "no input was refused");
}

#[test]
fn no_message_has_two_encodings() {
    survives(&MESSAGE, 20_000);
}

#[test]
fn no_frame_or_pbft_message_causes_a_panic() {
    [FRAMES, PBFT].iter().for_each(|target| survives(target, 2_000));
}

#[test]
fn no_message_harms_a_replica() {
    survives(&REPLICA, 200);
}

#[test]
fn no_message_harms_an_auditor() {
    survives(&AUDITOR, 200);
}

#[test]
fn no_message_keeps_correct_auditors_from_agreeing() {
    survives(&AGREEMENT, 200);
}

#[test]
fn no_stored_file_causes_a_panic() {
    [SEGMENT, PROOF, EVIDENCE].iter().for_each(|target| survives(target, 40));
}

#[test]
fn the_recorded_run_reaches_detection_closing_and_reads() {
    let decoded = MESSAGE.seeds().into_iter().map(|bytes| Message::decode(bytes.into()).unwrap());
    let run = format!("{:?}", decoded.collect::<Vec<_>>());
    let kinds = "SpanDemand Echo( Opening( Reconfig( Status Agreement NewConfiguration( Certificate( \
                 Want( Committed( Fresh Blocks OrderTaken";
    for kind in kinds.split(' ') {
        assert!(run.contains(kind), "no {kind}");
    }
}
