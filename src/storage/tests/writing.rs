use std::sync::Arc;

use super::*;
use crate::storage::thread::worker::Worker;

fn size(disk: &RamDisk) -> usize {
    disk.clone().list().unwrap().iter().map(|file| disk.get(file).len()).sum()
}

fn sync(store: &mut Store<RamDisk>, bytes: usize) {
    store.apply(Request::Sync { ticket: 0, hard_state: vec![1; bytes] }).unwrap();
}

#[test]
fn a_restart_finds_the_checkpoint_the_later_blocks_and_the_pending_bodies() {
    let sample = Sample::small();
    let (_, recovered) = Store::open(sample.stored().1).unwrap();
    assert_eq!((recovered.tip, &recovered.checkpoint), (Some(sample.tip), &Some(vec![3])));
    assert!(recovered.configurations.iter().eq(sample.configurations()));
    assert_eq!(pending(&recovered), ["pending"]);
    let ids = |block: &Block| -> Vec<_> {
        block
            .bodies()
            .map(|(epoch, _, it)| sample.bodies[&(epoch, it.body)].ids().clone())
            .collect()
    };
    let due = sample.blocks[3..].iter().map(|block| (block.clone(), ids(block)));
    assert_eq!(recovered.replay, due.collect::<Vec<_>>());
}

#[test]
fn a_body_is_written_once_but_is_new_again_after_a_closing() {
    let copies = |sample: &Sample| {
        let (_, disk) = sample.stored();
        let bytes = [0, 1].map(|number| disk.get(&segment::name(number))).concat();
        (
            bytes.windows(5).filter(|it| it == b"again").count(),
            Store::open(disk).unwrap().1.pending.len(),
        )
    };
    let mut sample = Sample::new();
    assert_eq!(copies(sample.propose(0, "again").checkpoint().propose(0, "again")), (1, 1));
    assert_eq!(copies(sample.close(&[], 3)), (1, 0));
    assert_eq!(copies(sample.propose(0, "again")), (2, 1));
}

#[test]
fn empty_epochs_and_their_hard_states_take_no_room_and_one_fsync_each() {
    let mut sample = Sample::new();
    let (mut store, disk) = sample.commit(&[&[(0, &[&long("paid for")])]]).stored();
    [1 << 20, 3000, 3000].into_iter().for_each(|bytes| sync(&mut store, bytes));
    let (before, syncs, tail) = (size(&disk), disk.syncs(), sample.draft(&[&[]]));
    for bytes in 0..100 {
        store.apply(Request::Tail(tail.clone())).unwrap();
        sync(&mut store, bytes);
    }
    assert_eq!((size(&disk), disk.syncs()), (before, syncs + 100));
    assert!(before < 32 << 10, "a large hard state left its room behind");
}

/// Four full batches of 512-byte transactions in each epoch.
fn loaded(epochs: usize) -> Sample {
    let (mut sample, texts) = (Sample::new(), [0, 1, 2, 3].map(|slot| format!("{slot:512}")));
    let batches = texts.each_ref().map(|text| [text.as_str(); 64]);
    let plan: Vec<_> = batches.iter().map(|batch| &batch[..]).enumerate().collect();
    for epoch in 1..=epochs {
        sample.commit(&[&plan]);
        sample.requests.push(Request::Sync { ticket: 0, hard_state: vec![0; 4000] });
        if epoch % 8 == 0 {
            sample.checkpoint();
        }
    }
    sample
}

#[test]
fn under_load_a_sync_is_one_fsync_and_the_ledger_is_within_a_tenth_of_its_payload() {
    let (_, idle) = Sample::new().stored();
    let (_, disk) = loaded(7).stored();
    assert_eq!(disk.syncs() - idle.syncs(), 7);
    assert!(size(&disk) < 7 * 256 * 512 * 11 / 10);
}

#[test]
fn a_start_and_a_read_of_the_end_take_the_same_reading_at_any_length() {
    let cost = |epochs| {
        let (_, disk) = loaded(epochs).stored();
        let before = disk.bytes_read();
        let (mut store, _) = Store::open(disk.clone()).unwrap();
        let from = Locator::Position(Position(epochs as u64 * 256 - 600));
        let found = answers(store.apply(read(Query::Blocks { from, wait: false })));
        assert!(matches!(&found[0], Answer::Blocks { blocks, .. } if blocks.len() == 3));
        disk.bytes_read() - before
    };
    assert_eq!(cost(26), cost(82));
}

#[test]
fn a_block_out_of_order_or_without_its_bodies_is_refused() {
    let sample = Sample::small();
    for block in &sample.blocks[..2] {
        let request = Request::Block(block.clone());
        assert!(matches!(Sample::new().stored().0.apply(request.clone()), Err(Fault::Misuse(_))));
        assert!(matches!(MemoryStore::default().apply(request), Err(Fault::Misuse(_))));
    }
}

#[test]
fn queued_syncs_are_one_sync_and_go_ahead_of_reads() {
    let (requests, inbox) = crossbeam_channel::unbounded();
    let mut sample = Sample::new();
    sample.requests.push(read(Query::Configurations { from: 1 }));
    sample.propose(0, "one").sync().propose(0, "two").sync();
    sample.requests.into_iter().for_each(|request| requests.send(request).unwrap());
    drop(requests);
    let ((store, disk), mut responses) = (Sample::new().stored(), Vec::new());
    Worker::new(store, Arc::default(), |result| responses.push(result)).run(&inbox);
    assert!(matches!(
        responses[..],
        [Ok(Response::Synced { ticket: 4 }), Ok(Response::Read { .. })]
    ));
    let (_, recovered) = Store::open(disk).unwrap();
    assert_eq!((ticket(&recovered), recovered.pending.len()), (Some(4), 2));
}
