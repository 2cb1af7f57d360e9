use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::*;
use crate::types::LedgerId;

fn open(path: &Path) -> Result<DataDirectory, Error> {
    DataDirectory::open(path, genesis().ledger, "p0")
}

fn created() -> tempfile::TempDir {
    let root = tempfile::tempdir().unwrap();
    DataDirectory::create(root.path(), None, "p0").unwrap();
    root
}

#[track_caller]
fn refused<T>(outcome: Result<T, Error>, words: &str) {
    let message = outcome.err().expect("it was accepted").to_string();
    assert!(message.contains(words), "{message}");
}

/// A process that another test is starting holds a copy of every lock until it calls `exec`.
fn reopen(path: &Path) -> Result<DataDirectory, Error> {
    for _ in 0..6000 {
        match open(path) {
            Err(Error { fault: Fault::InUse, .. }) => std::thread::sleep(Duration::from_millis(10)),
            outcome => return outcome,
        }
    }
    open(path)
}

#[test]
fn a_directory_serves_one_process_of_one_owner_on_one_ledger() {
    let root = created();
    let (path, _held) = (root.path(), reopen(root.path()).unwrap());
    refused(open(path), "in use by another process");
    refused(DataDirectory::open(path, genesis().ledger, "p1"), "belongs to p0, not to p1");
    refused(DataDirectory::open(path, LedgerId([1; 16]), "p0"), "another ledger");
    refused(DataDirectory::create(path, None, "p0"), "never overwritten");
}

#[test]
fn a_wiped_or_newer_directory_is_refused_and_left_alone() {
    let (root, wiped) = (created(), tempfile::tempdir().unwrap());
    refused(open(wiped.path()), "wiped");
    refused(open(&wiped.path().join("absent")), "wiped");
    assert_eq!(fs::read_dir(&wiped).unwrap().count(), 0);
    let mut identity = fs::read(root.path().join("identity")).unwrap();
    identity[8] = 200;
    fs::write(root.path().join("identity"), identity).unwrap();
    refused(open(root.path()), "format version 200, which needs a later release");
}

#[test]
fn a_run_in_memory_uses_up_the_incarnation() {
    let root = created();
    let directory = reopen(root.path()).unwrap();
    let listed = directory.incarnation();
    drop(Storage::in_memory(directory).unwrap());
    assert_ne!(reopen(root.path()).unwrap().incarnation(), listed);
}

#[test]
fn the_storage_thread_wakes_its_owner_and_finishes_its_writes_on_real_files() {
    let (root, mut sample) = (created(), Sample::small());
    sample.propose(8, &"x".repeat(60_000));
    let (wake, woken) = crossbeam_channel::unbounded();
    let directory = reopen(root.path()).unwrap();
    let (mut storage, _) = Storage::durable(directory, move || _ = wake.send(())).unwrap();
    sample.requests.iter().for_each(|request| storage.submit(request.clone()));
    woken.recv_timeout(Duration::from_secs(120)).unwrap();
    assert!(matches!(storage.poll(), Ok(Some(Response::Synced { .. }))));
    assert!(storage.statistics().syncs > 0 && storage.statistics().written_bytes > 0);
    drop(storage);

    let directory = reopen(root.path()).unwrap();
    let (mut store, recovered) = directory.store().unwrap();
    assert_eq!((all_blocks(&mut store), recovered.pending.len()), (sample.blocks, 2));
    refused(Storage::in_memory(directory), "holds a durable ledger");
}

#[test]
fn a_halted_directory_keeps_its_reason_and_all_evidence_and_never_opens_again() {
    for is_durable in [true, false] {
        let root = created();
        let directory = reopen(root.path()).unwrap();
        let mut storage = match is_durable {
            true => Storage::durable(directory, || {}).unwrap().0,
            false => Storage::in_memory(directory).unwrap(),
        };
        let first = storage.halt("a fork", Some(b"one")).unwrap().unwrap();
        let second = storage.halt("\x1banother", Some(b"two")).unwrap().unwrap();
        assert_eq!(storage.halt("a third", None).unwrap(), None);
        drop(storage);
        assert_eq!([fs::read(first).unwrap(), fs::read(second).unwrap()], [b"one", b"two"]);
        refused(reopen(root.path()), "halted (a fork  another a third)");
        Scrub::open(RealDisk::read_only(root.path())).unwrap().check_hard_state().unwrap();
        fs::write(root.path().join("halted"), "").unwrap();
        refused(reopen(root.path()), "fl rejoin --force");
    }
}

/// Storage that has synced a ledger of several segments, in `data` under the temporary directory.
fn synced() -> (tempfile::TempDir, PathBuf, Storage) {
    let root = tempfile::tempdir().unwrap();
    let path = root.path().join("data");
    DataDirectory::create(&path, None, "p0").unwrap();
    let (mut storage, _) = Storage::durable(reopen(&path).unwrap(), || {}).unwrap();
    Sample::small().requests.into_iter().for_each(|request| storage.submit(request));
    storage.submit(Request::Checkpoint(Vec::new()));
    sync(&mut storage).unwrap();
    (root, path, storage)
}

/// Waits for a failure, or else for the response that `is_awaited`.
fn wait(storage: &mut Storage, is_awaited: impl Fn(Response) -> bool) -> Result<(), Error> {
    for _ in 0..60_000 {
        match storage.poll()? {
            Some(response) if is_awaited(response.clone()) => return Ok(()),
            Some(_) => {}
            None => std::thread::sleep(Duration::from_millis(2)),
        }
    }
    panic!("storage did not answer");
}

fn sync(storage: &mut Storage) -> Result<(), Error> {
    storage.submit(Request::Sync { ticket: u64::MAX, hard_state: vec![1] });
    wait(storage, |response| matches!(response, Response::Synced { ticket: u64::MAX }))
}

fn names(path: &Path) -> Vec<String> {
    let mut names = RealDisk::read_only(path).list().unwrap();
    names.sort();
    names
}

fn copy(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    names(from).iter().for_each(|name| _ = fs::copy(from.join(name), to.join(name)).unwrap());
}

#[test]
fn no_sync_is_reported_once_any_file_is_deleted_or_replaced() {
    let files = names(&synced().1);
    assert!(files.len() >= 7, "{files:?}");
    for (name, is_replaced) in files.iter().flat_map(|name| [(name, false), (name, true)]) {
        let (root, path, mut storage) = synced();
        let (file, moved) = (path.join(name), root.path().join("moved"));
        fs::rename(&file, &moved).unwrap();
        if is_replaced {
            fs::copy(&moved, &file).unwrap();
        }
        // An older segment is found by the directory's time, which is coarse, or by the review.
        let is_older = name.ends_with(".segment") && *name != files[files.len() - 6];
        let outcome = sync(&mut storage)
            .and_then(|()| if is_older { wait(&mut storage, |_| false) } else { Ok(()) });
        refused(outcome, &format!("{name} was "));
    }
}

#[test]
fn a_directory_that_was_moved_away_starts_again_once_it_is_back() {
    let (root, path, mut storage) = synced();
    fs::rename(&path, root.path().join("moved")).unwrap();
    refused(sync(&mut storage), "the directory was deleted or moved while this process ran");
    drop(storage);
    fs::rename(root.path().join("moved"), &path).unwrap();
    reopen(&path).unwrap().store().unwrap();
}

#[test]
fn a_backup_that_is_restored_under_idle_storage_is_noticed_and_halted() {
    let (root, path, mut storage) = synced();
    let backup = root.path().join("backup");
    copy(&path, &backup);
    sync(&mut storage).unwrap();
    // In one write and in place, so that the review cannot find half a backup.
    let mut file = fs::OpenOptions::new().write(true).open(path.join("synced")).unwrap();
    file.write_all(&fs::read(backup.join("synced")).unwrap()).unwrap();
    refused(wait(&mut storage, |_| false), "synced was overwritten");
    drop(storage);
    refused(reopen(&path), "an older copy took the directory's place");
}

#[test]
fn a_segment_that_was_cut_short_is_not_written_on() {
    let (_root, path, mut storage) = synced();
    let files = names(&path);
    let last = &files[files.len() - 6];
    fs::write(path.join(last), "").unwrap();
    let mut sample = Sample::small();
    sample.propose(8, "more");
    storage.submit(sample.requests.pop().unwrap());
    refused(sync(&mut storage), &format!("{last} was overwritten"));
    assert_eq!(fs::read(path.join(last)).unwrap(), b"");
}

#[test]
fn a_run_in_memory_ends_with_its_directory_and_never_halts_its_successor() {
    let root = created();
    let mut storage = Storage::in_memory(reopen(root.path()).unwrap()).unwrap();
    fs::remove_dir_all(&root).unwrap();
    refused(wait(&mut storage, |_| false), "fl rejoin");
    DataDirectory::create(root.path(), None, "p0").unwrap();
    refused(storage.halt("a fork", None), "was replaced");
    reopen(root.path()).unwrap();
}

#[test]
fn a_directory_that_cannot_be_renamed_is_set_aside_within_itself() {
    let root = tempfile::tempdir().unwrap();
    // No longer name fits, so it stays where it is, as a mount point does.
    let path = root.path().canonicalize().unwrap().join("x".repeat(255));
    fs::create_dir_all(path.join("lost+found")).unwrap();
    let mut incarnation = DataDirectory::create(&path, None, "p0").unwrap().incarnation();
    for name in ["lost-1", "lost-2"] {
        let old = DataDirectory::set_aside(&path).unwrap();
        assert_eq!(old, path.join(name));
        assert_eq!(DataDirectory::inspect(&old).unwrap().incarnation, incarnation);
        let new = DataDirectory::create_after(&old, &path, genesis().ledger, "p0").unwrap();
        incarnation = new.incarnation();
    }
    assert!(path.join("lost+found").is_dir() && path.join("lost-1/identity").is_file());
    Scrub::open(RealDisk::read_only(&path)).unwrap().check_hard_state().unwrap();
}
