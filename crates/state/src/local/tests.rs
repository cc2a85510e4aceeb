//! The local stores, held to a plain map.

use std::collections::BTreeMap;

use super::*;

#[test]
fn two_shards_read_what_they_have_written_through_flushes_and_compactions() {
    let spill_dir = tempfile::tempdir().unwrap();
    let stores =
        LocalStores::new(spill_dir.path(), &StateLimits { write_buffer: 40_000, ..StateLimits::new(1 << 20, 1) });
    let mut shards = [0, 1].map(|number| (stores.shard(number), BTreeMap::<u64, Vec<u8>>::new()));
    let mut rng = fastrand::Rng::with_seed(1);
    assert_eq!(std::fs::read_dir(spill_dir.path()).unwrap().count(), 0);
    for _ in 0..12_000 {
        let (disk, model) = &mut shards[rng.usize(..2)];
        let key = rng.u64(..1000);
        // Routing hashes collide.
        let id = disk.id(key / 2, &key.to_le_bytes());
        assert_eq!(disk.get(id).unwrap().map(|it| it.as_ref().to_vec()), model.get(&key).cloned());
        assert_eq!(disk.block(id, 3).ok(), model.get(&key).cloned());
        let existed = model.remove(&key).is_some();
        if existed {
            disk.remove_block(id, 3);
        }
        if rng.u8(..4) == 0 {
            disk.remove(id);
        } else {
            let value = vec![rng.u8(..); rng.usize(..200)];
            disk.put(id, &value, !existed);
            disk.add_block(id, 3, &value);
            model.insert(key, value);
        }
        disk.make_room().unwrap();
    }
    // About 2 MB have been written, of which 300 KB are current.
    assert!((200_000..1_200_000).contains(&stores.disk_used()), "{}", stores.disk_used());
    drop((shards, stores));
    assert_eq!(std::fs::read_dir(spill_dir.path()).unwrap().count(), 0);
}
