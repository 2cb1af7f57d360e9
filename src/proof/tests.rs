use std::ops::Range;

use super::file::ProofReader;
use super::verifier::Transaction;
use super::*;
use crate::lab::fixture;
use crate::lab::fuzzing::proof as fuzz;
use crate::lab::fuzzing::proof::{evidence_seed, proof_seed};
use crate::lab::fuzzing::segment::{flipped, mutated, resealed};
use crate::lab::sample::{Sample, genesis};
use crate::types::{
    Batch, Block, Configuration, Epoch, Invalid, LedgerId, Level, Nonce, PlayerId, Position, encode,
};

fn verifier(range: Range<u64>) -> Verifier {
    Verifier::new(Lineage::new(genesis()), Position(range.start)..Position(range.end))
}

fn feed(
    verifier: &mut Verifier,
    sample: &Sample,
    block: &Block,
) -> Result<Vec<Transaction>, Invalid> {
    verifier.add_block(block)?;
    let mut entries = Vec::new();
    for key in verifier.wanted().collect::<Vec<_>>() {
        let epoch = verifier.add_body(sample.bodies[&key].body().clone())?;
        entries.extend(epoch.iter().flat_map(VerifiedEpoch::entries));
    }
    Ok(entries)
}

fn read(proof: &[u8]) -> Result<Vec<Transaction>, FileError> {
    let (mut reader, mut entries) = (ProofReader::new(proof, &genesis())?, Vec::new());
    while let Some(epoch) = reader.next_epoch()? {
        entries.extend(epoch.entries());
    }
    Ok(entries)
}

#[test]
fn transactions_come_in_ledger_order_across_configurations() {
    let entries = read(&proof_seed(&Sample::small(), 0, u64::MAX)).unwrap();
    let line = |it: &Transaction| {
        format!("{} e{} p{} {}", it.position, it.epoch, it.player, it.data.escape_ascii())
    };
    let expected = [
        "0 e0 p0 a1",
        "1 e0 p1 b1",
        "2 e0 p0 a2",
        "3 e2 p2 twin",
        "4 e2 p1 twin",
        "5 e4 p3 d1",
        "6 e5 p2 c1",
        "7 e5 p0 ",
        "8 e6 p1 b2",
    ];
    assert_eq!(entries.iter().map(line).collect::<Vec<_>>(), expected);
}

#[test]
fn a_proof_of_any_range_yields_that_range_and_its_shares() {
    let sample = Sample::small();
    let all = read(&proof_seed(&sample, 0, u64::MAX)).unwrap();
    for (start, end) in (0..9).flat_map(|start| (start..=9).map(move |end| (start, end))) {
        let (proof, due) = (proof_seed(&sample, start, end), &all[start as usize..end as usize]);
        assert_eq!(read(&proof).unwrap(), due);
        let summary = Summary::of_proof(&proof[..], &genesis()).unwrap();
        assert_eq!(summary.positions, Position(start)..Position(end));
        for player in (0..4).map(PlayerId) {
            let own = || due.iter().filter(|entry| entry.player == player);
            let share = summary.shares.get(&player).copied().unwrap_or_default();
            assert_eq!(share.transactions, own().count() as u64);
            assert_eq!(share.bytes, own().map(|entry| entry.data.len() as u64).sum::<u64>());
        }
    }
}

#[test]
fn a_block_that_overlaps_the_last_repeats_nothing() {
    let (mut long, mut short) = (Sample::new(), Sample::new());
    long.commit(&[&[(0, &["one"])], &[(1, &["two"])]]);
    short.commit(&[&[(0, &["one"])]]);
    let mut verifier = verifier(0..9);
    assert_eq!(feed(&mut verifier, &short, &short.blocks[0]).unwrap()[0].data, "one");
    let rest = feed(&mut verifier, &long, &long.blocks[0]).unwrap();
    assert_eq!((rest.len(), rest[0].position), (1, Position(1)));
}

#[test]
fn a_skipped_block_or_a_wrong_body_is_refused_and_changes_nothing() {
    let (sample, mut verifier) = (Sample::small(), verifier(0..9));
    assert!(verifier.add_block(&sample.blocks[1]).is_err(), "position 0 was skipped");
    verifier.add_block(&sample.blocks[0]).unwrap();
    assert!(verifier.add_block(&sample.blocks[2]).is_err());
    let wanted: Vec<_> = verifier.wanted().collect();
    assert!(verifier.add_body(sample.bodies[&wanted[1]].body().clone()).is_err());
    assert!(verifier.add_body(bytes::Bytes::new()).is_err());
    assert_eq!(verifier.wanted().collect::<Vec<_>>(), wanted);
    assert_eq!(feed(&mut verifier, &sample, &sample.blocks[1]).unwrap().len(), 5);
}

#[test]
fn a_second_successor_of_one_configuration_is_refused() {
    let successor = |silent| {
        let closing = fixture::closing(&genesis(), genesis().base, PlayerId(silent));
        fixture::successor(&genesis(), closing).signed
    };
    let mut lineage = Lineage::new(genesis());
    lineage.extend(&successor(0)).unwrap();
    lineage.extend(&successor(0)).unwrap();
    assert_eq!(lineage.extend(&successor(1)), Err(Invalid("two configurations conflict")));
}

#[test]
fn a_fresh_read_needs_its_own_nonce_in_a_committed_body() {
    let (nonce, lineage) = (Nonce([1; 16]), Lineage::new(genesis()));
    let batch = |nonce| Batch::build(vec![], vec![nonce], &[]);
    let epoch = |first| vec![first, Batch::default(), Batch::default(), Batch::default()];
    let epochs = [fixture::batch(0, &[b"x"]), batch(nonce), fixture::batch(1, &[b"y"])].map(epoch);
    let block = fixture::block(&genesis(), genesis().base, &epochs);
    let check = |epoch, sent, due| {
        lineage.check_fresh(&block, Epoch(epoch), batch(sent).body().clone(), due)
    };
    assert_eq!(check(1, nonce, nonce).map(|tip| tip.length), Ok(Position(1)));
    assert!(check(0, nonce, nonce).is_err(), "another epoch");
    assert!(check(1, nonce, Nonce([2; 16])).is_err(), "an old answer");
    assert!(check(1, Nonce([2; 16]), Nonce([2; 16])).is_err(), "an uncommitted body");
}

#[test]
fn every_flipped_bit_and_every_cut_fails_a_proof_and_evidence() {
    let (sample, genesis) = (Sample::small(), genesis());
    let check = |file: Vec<u8>, verifies: &dyn Fn(&[u8]) -> bool| {
        assert!(verifies(&file));
        assert!(!verifies(&[&file[..], &[0]].concat()));
        (0..file.len()).for_each(|cut| assert!(!verifies(&file[..cut]), "cut at {cut}"));
        (0..file.len() * 8).for_each(|bit| assert!(!verifies(&flipped(&file, bit)), "{bit}"));
    };
    check(proof_seed(&sample, 6, 7), &|file| Summary::of_proof(file, &genesis).is_ok());
    check(evidence_seed(&sample), &|file| EvidenceFile::read(file, &genesis).is_ok());
}

#[test]
fn no_change_with_recomputed_checksums_proves_anything_false() {
    let (sample, genesis) = (Sample::small(), genesis());
    let truth = read(&proof_seed(&sample, 0, 9)).unwrap();
    let proof = proof_seed(&sample, 1, 3);
    for byte in 0..proof.len() {
        let forged = resealed(&flipped(&proof, byte * 8), 0, 0);
        let Ok(mut reader) = ProofReader::new(&forged[..], &genesis) else { continue };
        while let Ok(Some(epoch)) = reader.next_epoch() {
            epoch.entries().for_each(|it| assert_eq!(it, truth[it.position.0 as usize]));
        }
    }
}

#[test]
fn a_proof_with_shifted_positions_fails() {
    let sample = Sample::small();
    let mut block = sample.blocks[1].clone();
    block.start.length.0 += 1;
    let range = block.start.length..Position(block.start.length.0 + 1);
    let mut writer = ProofWriter::new(Vec::new(), &Lineage::new(genesis()), &range).unwrap();
    writer.add_block(&block).unwrap();
    let error = read(&writer.finish(range.end).unwrap()).unwrap_err().to_string();
    assert!(error.contains("do not lead to its seal"), "{error}");

    let mut proof = proof_seed(&sample, 0, 3);
    proof.splice(proof.len() - 8.., encode(&Position(4)));
    assert!(!fuzz::proof(&proof), "it claims a position that it does not hold");
}

#[test]
fn a_proof_of_another_ledger_fails_even_under_this_ledgers_name() {
    let ledger = LedgerId([8; 16]);
    let other = genesis()
        .followed_by(Configuration { ledger, ..Configuration::clone(&genesis()) })
        .unwrap();
    let mut proof = proof_seed(&Sample::small(), 0, 3);
    assert!(matches!(Summary::of_proof(&proof[..], &other), Err(FileError::OtherLedger { .. })));
    proof.splice(25..41, ledger.0);
    let renamed = resealed(&proof, 0, 0);
    assert!(matches!(Summary::of_proof(&renamed[..], &other), Err(FileError::Invalid { .. })));
}

#[test]
fn a_newer_or_foreign_file_is_refused_as_such() {
    let mut proof = proof_seed(&Sample::small(), 0, 1);
    assert!(matches!(EvidenceFile::read(&proof[..], &genesis()), Err(FileError::Foreign(_))));
    proof[8] = 200;
    assert!(matches!(read(&proof), Err(FileError::Newer(200))));
}

#[test]
fn a_files_version_is_the_highest_level_in_it() {
    let mut sample = Sample::new();
    sample.commit(&[&[(0, &["a"])]]).raise(Level::TWO).commit(&[&[(1, &["b"])]]);
    let [before, after] = [0, 1].map(|position| proof_seed(&sample, position, position + 1));
    assert_eq!([before[8], after[8], evidence_seed(&sample)[8]], [1, 2, 2]);
    assert_eq!(evidence_seed(&Sample::small())[8], 1);
    let evidence = EvidenceFile::read(&evidence_seed(&sample)[..], &genesis()).unwrap();
    assert_eq!(evidence.changes(), ["the authority raised the format level to 2"]);

    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, proof_seed(&sample, 0, 2)).unwrap();
    mark_proof(file.as_file(), Level::TWO).unwrap();
    let across = std::fs::read(&file).unwrap();
    assert_eq!((across[8], read(&across).unwrap().len()), (2, 2));
}

#[test]
fn a_later_level_needs_a_later_release_whatever_the_files_version() {
    let mut sample = Sample::new();
    sample.raise(Level(200));
    let range = Position(0)..Position(1);
    let mut writer = ProofWriter::new(Vec::new(), &Lineage::new(genesis()), &range).unwrap();
    writer.add_block(&sample.blocks[0]).unwrap();
    let (proof, mut evidence) = (writer.finish(range.end).unwrap(), evidence_seed(&sample));
    evidence[8] = 1;
    for error in [read(&proof).err(), EvidenceFile::read(&evidence[..], &genesis()).err()] {
        assert!(error.unwrap().to_string().starts_with("its format level 200 needs a later"));
    }
}

#[test]
fn evidence_is_explained_in_a_sentence() {
    let evidence = EvidenceFile::read(&evidence_seed(&Sample::small())[..], &genesis()).unwrap();
    assert_eq!(
        evidence.explain(),
        "Configuration 1 began at epoch 5: p3 was suspended: it did not answer the master's \
         demand for its batch of epoch 5."
    );
}

#[test]
fn mutated_proofs_and_evidence_cause_no_panic() {
    let (sample, mut random) = (Sample::small(), fastrand::Rng::with_seed(1));
    let (proof, evidence) = (proof_seed(&sample, 4, 7), evidence_seed(&sample));
    assert!(fuzz::proof(&proof) && fuzz::evidence(&evidence));
    let refused = (0..500).filter(|_| {
        !fuzz::proof(&mutated(&proof, &mut random))
            & !fuzz::evidence(&mutated(&evidence, &mut random))
    });
    assert!(refused.count() > 450);
}
