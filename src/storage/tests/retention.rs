use super::*;
use crate::storage::store::copy::LedgerCopy;
use crate::types::{Checkpoint, Point, Span, WholeBlock};

/// Twelve blocks of one transaction, two to a segment, of which the fifth closes a configuration.
/// Each segment's first block has its body in the segment before.
fn ledger() -> Sample {
    let mut sample = Sample::new();
    for index in 0..12 {
        let text = format!("transaction {index}");
        if index > 0 && index % 2 == 0 {
            sample.propose(index, &text).sync().checkpoint();
        }
        match index {
            4 => sample.close(&[&[(0, &[&text])]], 3),
            _ => sample.commit(&[&[(0, &[&text])]]),
        };
    }
    sample.sync();
    sample
}

fn whole(sample: &Sample, blocks: std::ops::Range<usize>) -> Request {
    let blocks = &sample.blocks[blocks];
    let span = Span { from: blocks[0].span().from, to: blocks[blocks.len() - 1].span().to };
    let with_bodies = |block: &Block| -> WholeBlock {
        let bodies = block.bodies().map(|(epoch, _, it)| sample.bodies[&(epoch, it.body)].clone());
        (block.clone(), bodies.collect())
    };
    Request::History { span, blocks: blocks.iter().rev().map(with_bodies).collect() }
}

/// Stores the first two blocks, jumps to the end of the tenth, and fetches the rest in two pieces.
fn jumping(sample: &Sample) -> Vec<Request> {
    let is_second = |it: &Request| matches!(it, Request::Block(it) if *it == sample.blocks[1]);
    let second = sample.requests.iter().position(is_second).unwrap();
    let (configurations, last) = (sample.configurations().cloned().collect(), &sample.blocks[9]);
    let proof = Block::bare(last.configuration, last.seal.clone());
    let jump =
        Request::Jump { checkpoint: Box::new(Checkpoint { configurations, proof }), state: vec![] };
    [&sample.requests[..=second], &[jump, whole(sample, 7..10), whole(sample, 2..7)]].concat()
}

/// The transaction at `position`, or else the horizon that the store names.
fn read_at(store: &mut Store<RamDisk>, position: u64) -> Result<String, u64> {
    let mut ask = |query| match answers(store.apply(read(query))).remove(0) {
        Answer::Unavailable(Gap::Forgotten { kept_from }) => Err(kept_from.0),
        answer => Ok(answer),
    };
    let from = Locator::Position(Position(position));
    let Answer::Blocks { blocks, .. } = ask(Query::Blocks { from, wait: false })? else { panic!() };
    let (epoch, _, digest) = blocks[0].bodies().next().unwrap();
    let answer = ask(Query::Bodies(vec![(epoch, digest.body)])).unwrap();
    let Answer::Body { body, .. } = answer else { panic!("{answer:?}") };
    let batch = crate::types::Batch::parse(body).unwrap();
    Ok(String::from_utf8_lossy(batch.transactions().iter().next().unwrap()).into_owned())
}

/// Opens the store, checks that it reads and verifies from its horizon on, and gives that and its length.
fn held(disk: &RamDisk) -> std::ops::Range<u64> {
    let (mut store, recovered) = Store::open(disk.clone()).unwrap();
    let (horizon, length) = (store.horizon().position.0, recovered.tip.map_or(0, |it| it.length.0));
    for position in horizon..length {
        assert_eq!(read_at(&mut store, position), Ok(format!("transaction {position}")));
    }
    if horizon > 0 {
        assert_eq!(read_at(&mut store, horizon - 1), Err(horizon));
    }
    assert_eq!(recovered.configurations.len(), usize::from(length > 4));
    let verified = verify(disk).unwrap().positions;
    assert!(horizon == length || (verified.start.0, verified.end.0) == (horizon, length));
    horizon..length
}

fn prune(store: &mut Store<RamDisk>, disk: &RamDisk, limit: u64) -> Result<(), Fault> {
    store.prune(Some(limit), |_| false)?;
    let mut names = store.take_pruned().into_iter().map(segment_name);
    names.try_for_each(|name| disk.clone().remove(&name).map_err(Fault::io("remove", &name)))
}

#[test]
fn pruning_keeps_what_fits_the_closings_and_all_that_the_active_segment_needs() {
    let sample = ledger();
    let (mut store, disk) = sample.stored();
    let limit = store.bytes().unwrap() - 1;
    prune(&mut store, &disk, limit).unwrap();
    assert_eq!(held(&disk.copy()), 3..12);
    prune(&mut store, &disk, 0).unwrap();
    assert_eq!(held(&disk.copy()), 9..12);
    let from = Locator::Epoch { configuration: 0, epoch: Epoch(u64::MAX) };
    let closing = Answer::Blocks { from, blocks: vec![sample.blocks[4].clone()], more: false };
    assert_eq!(answers(store.apply(read(Query::Blocks { from, wait: false }))), [closing]);
    assert_eq!(disk.get("identity")[8], 2, "release 0.1 is not barred");
}

#[test]
fn a_jump_proves_its_tip_at_once_and_history_closes_its_hole_from_the_top() {
    let (sample, disk) = (ledger(), empty_disk());
    let (mut store, _) = Store::open(disk.clone()).unwrap();
    let mut seen = Vec::new();
    for request in jumping(&sample) {
        store.apply(request).unwrap();
        seen.push(held(&disk.copy()));
        if seen.last() == Some(&(10..10)) {
            let last =
                answers(store.apply(read(Query::Blocks { from: Locator::Last, wait: false })));
            assert!(
                matches!(&last[0], Answer::Blocks { blocks, .. } if blocks[0].end().length.0 == 10)
            );
            assert_eq!(read_at(&mut store, 1), Ok("transaction 1".into()));
        }
    }
    assert_eq!(seen[seen.len() - 3..], [10..10, 7..10, 0..10]);
    assert_eq!(
        (all_blocks(&mut store), store.horizon()),
        (sample.blocks[..10].to_vec(), Point::default())
    );
}

#[test]
fn a_crash_at_any_step_of_pruning_or_jumping_leaves_a_ledger_that_verifies() {
    let (sample, mut random) = (ledger(), fastrand::Rng::with_seed(1));
    for (requests, limit) in [(sample.requests.clone(), 0), (jumping(&sample), u64::MAX)] {
        // Each request starts from a disk that has been opened once, as after a restart.
        let before = empty_disk();
        for request in requests {
            let run = |disk: &RamDisk, steps| {
                let (mut store, _) = Store::open(disk.clone()).unwrap();
                disk.fail_after(steps);
                let done =
                    store.apply(request.clone()).and_then(|_| prune(&mut store, disk, limit));
                disk.fail_after(None);
                done.is_ok()
            };
            let start = before.copy();
            run(&before, None);
            if matches!(request, Request::Body { .. } | Request::Block(_) | Request::Sync { .. }) {
                continue;
            }
            let (from, to) = (held(&start), held(&before.copy()));
            for step in 0.. {
                let disk = start.copy();
                if run(&disk, Some(step)) {
                    assert!(step > 5);
                    break;
                }
                disk.lose_power_in_pieces(&mut random);
                let left = held(&disk);
                assert!(left == from || left == to, "{left:?} is neither {from:?} nor {to:?}");
            }
        }
    }
}

#[test]
fn a_backup_adds_only_what_is_new_and_an_archive_takes_what_is_pruned() {
    let (sample, disk) = (ledger(), empty_disk());
    let (backup, archive) = (RamDisk::default(), RamDisk::default());
    let identity = Scrub::open(disk.clone()).unwrap().identity;
    let open = |copy: &RamDisk| LedgerCopy::open(copy.clone(), &identity).unwrap();
    let (mut store, _) = Store::open(disk.clone()).unwrap();
    for request in sample.requests {
        if store.apply(request).unwrap().is_some() {
            open(&backup).update(disk.clone()).unwrap();
            store.prune(Some(0), |_| false).unwrap();
            for number in store.take_pruned() {
                open(&archive).add_pruned(disk.clone(), number, |_| false).unwrap();
                disk.clone().remove(&segment_name(number)).unwrap();
            }
        }
    }
    assert!(open(&backup).update(disk.clone()).unwrap() < 200);
    assert_eq!(verify(&backup).unwrap().positions, Position(0)..Position(12));
    assert_eq!(verify(&archive).unwrap().positions, Position(0)..Position(8));
    assert!(Store::open(backup.copy()).is_err());
    backup.clone().remove(&segment_name(2)).unwrap();
    assert!(matches!(verify(&backup), Err(Fault::Missing(_))));
    let other = DiskIdentity { salt: 8, ..identity.clone() };
    assert!(matches!(LedgerCopy::open(archive, &other), Err(Fault::NotItsCopy(_))));
}

#[test]
fn damage_to_any_file_of_a_pruned_or_jumped_directory_is_found_and_repaired() {
    let sample = ledger();
    let ((mut store, pruned), jumped) = (sample.stored(), empty_disk());
    prune(&mut store, &pruned, 0).unwrap();
    let (mut store, _) = Store::open(jumped.clone()).unwrap();
    jumping(&sample).into_iter().for_each(|request| drop(store.apply(request).unwrap()));
    let cases = [
        (&pruned, "extent"),
        (&pruned, "closings"),
        (&pruned, "00000004.segment"),
        (&jumped, "00000000.volume"),
    ];
    for (disk, file) in cases {
        let (disk, mut bytes) = (disk.copy(), disk.get(file));
        *bytes.last_mut().unwrap() ^= 1;
        disk.put(file, &bytes);
        assert!(verify(&disk).unwrap_err().to_string().contains(file));
        repair(disk.clone(), &mut |_, _| Ok(())).unwrap().unwrap();
        assert_eq!(held(&disk), if file.ends_with("volume") { 0..2 } else { 0..0 }, "{file}");
    }
}
