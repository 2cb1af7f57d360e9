use super::*;
use crate::types::Level;

fn raised(level: Level) -> (Store<RamDisk>, RamDisk) {
    Sample::new().commit(&[&[(0, &["a"])]]).raise(level).sync().stored()
}

#[test]
fn the_directorys_version_follows_the_level_up_and_never_down() {
    let (mut store, mut disk) = raised(Level::TWO);
    for (level, version) in [(Level::ONE, 1), (Level::TWO, 2), (Level::ONE, 2)] {
        store.apply(Request::Level(level)).unwrap();
        assert_eq!(disk.read("identity", 8, 4).unwrap(), [version, 0, 0, 0]);
    }
    assert_eq!(verify(&disk).unwrap().committee.level, Level::TWO);
    assert_eq!(Store::open(disk.copy()).unwrap().1.configurations.len(), 1);
}

#[test]
fn a_later_level_is_not_damage_and_a_repair_leaves_it_alone() {
    let (_store, mut disk) = raised(Level(200));
    let files = disk.list().unwrap();
    let repaired = repair(disk.clone(), &mut |_, _| Ok(()));
    for said in
        [refusal(&disk), verify(&disk).unwrap_err().to_string(), repaired.unwrap_err().to_string()]
    {
        assert!(
            said.contains("level 200 needs a later release") && !said.contains("repair"),
            "{said}"
        );
    }
    assert_eq!(disk.list().unwrap(), files);
}

#[test]
fn blocks_are_compressed_only_once_release_0_1_is_barred() {
    let mut sample = Sample::new();
    (0..20).for_each(|index| _ = sample.commit(&[&[(0, &[&index.to_string()])]]));
    let [plain, compressed] = [Level::ONE, Level::TWO].map(|level| {
        let disk = empty_disk();
        let (mut store, _) = Store::open(disk.clone()).unwrap();
        for request in [Request::Level(level)].into_iter().chain(sample.requests.clone()) {
            store.apply(request).unwrap();
        }
        let (mut store, _) = Store::open(disk.copy()).unwrap();
        assert_eq!(all_blocks(&mut store), sample.blocks);
        assert_eq!(verify(&disk).unwrap().positions.end, Position(20));
        disk.get(&segment_name(0))
    });
    assert!(plain == sample.stored().1.get(&segment_name(0)));
    assert!(compressed.len() < plain.len() * 2 / 3, "{} of {}", compressed.len(), plain.len());
}
