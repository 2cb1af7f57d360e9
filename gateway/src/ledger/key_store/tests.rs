use super::*;

const DAY: Duration = Duration::from_secs(24 * 3600);
const REQUEST: Hash = [9; 32];

fn open(folder: &Path) -> KeyStore {
    KeyStore::open(&folder.join("p0.keys"), "ledger", "p0", DAY).unwrap()
}

fn receipts(numbers: std::ops::Range<u64>) -> Vec<Receipt> {
    numbers.map(|number| Receipt { position: 100 + number, epoch: 1 }).collect()
}

fn outcome(store: &KeyStore, key: u8) -> Option<(Vec<Receipt>, bool)> {
    store.record(&[key; 32]).unwrap().map(|record| (record.receipts, record.is_lost))
}

/// Three requests of four transactions are in flight, and the first has two receipts.
fn interrupted(folder: &Path) -> KeyStore {
    let mut store = open(folder);
    for (key, first) in [(0, 0), (1, 4), (2, 8)] {
        store.begin([key; 32], Intent { request: REQUEST, skipped: 0, first, end: first + 4 });
    }
    store.note_progress([0; 32], Record { receipts: receipts(0..2), ..Record::new(REQUEST) });
    store.save().unwrap();
    drop(store);
    open(folder)
}

#[test]
fn the_final_count_says_how_much_of_each_request_in_flight_is_committed() {
    let folder = tempfile::tempdir().unwrap();
    let mut store = interrupted(folder.path());
    store.resolve(5, &(2..5).zip(receipts(2..5)).collect()).unwrap();
    let outcomes = [receipts(0..4), receipts(4..5), Vec::new()].map(|it| Some((it, false)));
    assert_eq!([0, 1, 2].map(|key| outcome(&store, key)), outcomes);

    // The rest of the second goes on from the count.
    store.begin([1; 32], Intent { request: REQUEST, skipped: 1, first: 5, end: 8 });
    store.resolve(8, &(5..8).zip(receipts(5..8)).collect()).unwrap();
    drop(store);
    let store = open(folder.path());
    assert_eq!((outcome(&store, 1), store.has_intents()), (Some((receipts(4..8), false)), false));
}

#[test]
fn what_is_committed_with_no_receipt_or_in_a_forgotten_session_is_never_sent_again() {
    let folder = tempfile::tempdir().unwrap();
    let mut store = interrupted(folder.path());
    store.resolve(8, &(3..8).zip(receipts(3..8)).collect()).unwrap();
    assert_eq!(outcome(&store, 0), Some((receipts(0..2), true)));
    assert_eq!(outcome(&store, 1), Some((receipts(4..8), false)));

    let folder = tempfile::tempdir().unwrap();
    let mut store = interrupted(folder.path());
    let session = store.session().to_owned();
    store.abandon_session().unwrap();
    drop(store);
    let store = open(folder.path());
    assert_eq!(outcome(&store, 2), Some((Vec::new(), true)));
    assert_ne!(store.session(), session);
}

#[test]
fn a_key_is_kept_for_its_time_from_when_it_was_last_written() {
    let folder = tempfile::tempdir().unwrap();
    let mut store = open(folder.path());
    let mut write = |key: u8, at: Duration| {
        store.finish([key; 32], Record::new(REQUEST));
        store.save_at(at).unwrap();
        [0, 1].map(|key| outcome(&store, key).is_some())
    };
    write(0, DAY);
    write(1, DAY);
    assert_eq!(write(1, 2 * DAY), [true, true]);
    assert_eq!(write(2, 2 * DAY + Duration::from_secs(1)), [false, true]);
}

#[test]
fn a_file_of_another_ledger_or_player_or_in_use_or_foreign_is_refused_and_left_alone() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("p0.keys");
    let refusal =
        |ledger, player| format!("{:#}", KeyStore::open(&path, ledger, player, DAY).err().unwrap());
    let store = open(folder.path());
    assert!(refusal("ledger", "p0").contains("another gateway has it open"));
    drop(store);
    assert!(refusal("other", "p0").contains("its ledger is ledger, not other"));
    assert!(refusal("ledger", "p1").contains("its player is p0, not p1"));
    std::fs::write(&path, "payroll").unwrap();
    assert!(refusal("ledger", "p0").contains("no gateway's"));
    assert_eq!(std::fs::read(&path).unwrap(), b"payroll");
}

#[test]
fn what_is_stored_keeps_its_bytes() {
    let number = |it: u64| it.to_le_bytes().to_vec();
    let intent = Intent { request: REQUEST, skipped: 1, first: 2, end: 3 };
    assert_eq!(
        borsh::to_vec(&intent).unwrap(),
        [REQUEST.into(), number(1), number(2), number(3)].concat()
    );
    let record = Record { receipts: receipts(0..1), is_lost: true, ..Record::new(REQUEST) };
    let parts = [REQUEST.into(), vec![1, 0, 0, 0], number(100), number(1), vec![1]];
    assert_eq!(borsh::to_vec(&record).unwrap(), parts.concat());
}
