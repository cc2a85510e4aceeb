//! Chains of checkpoints, held to a plain map.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use fastrand::Rng;
use systole_core::Counter;
use systole_core::routing::hash_key;

use super::part::{self, Entry, SavedEntry, StatePart};
use super::*;
use crate::{Changelog, StateBackend, StateLimits};

const KEY_RANGE: u64 = 8 << 10;

/// A key's whole state and changes, and its blocks.
type Key = (Vec<Vec<u8>>, BTreeMap<u32, Vec<u8>>);

struct Chain {
    folder: CheckpointFolder,
    backend: StateBackend,
    parts: Vec<StatePart>,
    changes: Changelog,
    model: BTreeMap<Vec<u8>, Key>,
    next_block: u32,
    names: AtomicU64,
    _spill_dir: tempfile::TempDir,
}

impl Chain {
    fn new() -> Self {
        let spill_dir = tempfile::tempdir().unwrap();
        let limits = StateLimits { key_range: KEY_RANGE, changelogs: 0, ..StateLimits::new(1 << 20, 1) };
        let backend = StateBackend::new(spill_dir.path(), limits);
        let folder = CheckpointFolder::new(&systole_testkit::live::World::new(0, Vec::new(), 0, 0).store(), None);
        let (parts, changes, model) = (Vec::new(), backend.changelog(), BTreeMap::new());
        Self { folder, backend, parts, changes, model, next_block: 0, names: 0.into(), _spill_dir: spill_dir }
    }

    fn log(&mut self, key: u32, entry: Entry<'_>) {
        let key = format!("key{key:05}").into_bytes();
        part::put(self.changes.tail(), &key, entry);
        self.changes.spill().unwrap();
        let (states, blocks) = self.model.entry(key.clone()).or_default();
        match entry {
            Entry::Gone => drop(self.model.remove(&key)),
            Entry::State(saved) if saved.is_change => states.push(saved.state.into()),
            Entry::State(saved) => *states = vec![saved.state.into()],
            Entry::Block(id, bytes) => drop(blocks.insert(id, bytes.into())),
            Entry::BlockGone(id) => drop(blocks.remove(&id)),
        }
    }

    fn set(&mut self, key: u32, state: &[u8]) {
        self.log(key, Entry::State(SavedEntry { state, ..SavedEntry::default() }));
    }

    fn change_at_random(&mut self, key: u32, rng: &mut Rng) {
        let bytes = vec![rng.u8(..); rng.usize(..60)];
        let Some((_, blocks)) = self.model.get(format!("key{key:05}").as_bytes()) else { return self.set(key, &bytes) };
        match (rng.u8(..6), rng.choice(blocks.keys().copied())) {
            (0, _) => self.log(key, Entry::Gone),
            (1, _) => {
                self.log(key, Entry::State(SavedEntry { state: &bytes, is_change: true, ..SavedEntry::default() }))
            }
            (2, _) => {
                self.next_block += 1;
                self.log(key, Entry::Block(self.next_block, &bytes));
            }
            (3, Some(id)) => self.log(key, Entry::BlockGone(id)),
            _ => self.set(key, &bytes),
        }
    }

    /// Gives the bytes that it writes.
    fn checkpoint(&mut self, may_compact: bool) -> u64 {
        let written = Counter::default();
        let writer = StateWriter {
            folder: &self.folder,
            backend: &self.backend,
            stage: MAIN_STAGE,
            new_name: &|| CheckpointFolder::part_name(1, "w", self.names.fetch_add(1, Relaxed)),
            retry: &|step| step(),
            may_compact,
            written: &written,
        };
        self.parts = writer.write(&self.parts, vec![self.changes.take()]).unwrap();
        written.get()
    }

    fn ranges(&self) -> Vec<KeyRange> {
        KeyRange::of_stage(&self.parts, MAIN_STAGE)
    }

    fn size(&self) -> u64 {
        self.ranges().iter().map(KeyRange::size).sum()
    }

    fn restored(&self) -> BTreeMap<Vec<u8>, Key> {
        let mut keys = BTreeMap::new();
        for range in self.ranges() {
            let mut add = |key: &FoldedKey<'_>| {
                assert!(range.hashes.contains(&hash_key(key.key)));
                let blocks = key.blocks.iter().map(|(id, bytes)| (*id, bytes.to_vec())).collect();
                keys.insert(key.key.to_vec(), (key.states.iter().map(|it| it.state.to_vec()).collect(), blocks));
                Ok(())
            };
            let fetched = range.fetch(&self.folder, None, &self.backend).unwrap();
            fetched.for_each_slice(|entries| entries.try_for_each(&mut add)).unwrap();
        }
        keys.retain(|_, key| *key != Key::default());
        keys
    }
}

#[test]
fn every_checkpoint_restores_to_what_was_logged_while_ranges_split_and_join() {
    for seed in 0..4 {
        let (mut rng, mut chain, mut most_ranges) = (Rng::with_seed(seed), Chain::new(), 0);
        for round in 0..40 {
            for _ in 0..rng.choice([0, 3, 50, 2000]).unwrap() {
                chain.change_at_random(rng.u32(..1500), &mut rng);
            }
            chain.checkpoint(rng.u8(..8) > 0);
            assert_eq!(chain.restored(), chain.model, "seed {seed}, round {round}");
            most_ranges = most_ranges.max(chain.ranges().len());
        }
        (0..1500).for_each(|key| chain.log(key, Entry::Gone));
        chain.checkpoint(true);
        assert!(most_ranges > 10 && chain.parts.is_empty(), "seed {seed}: {most_ranges}, {:?}", chain.parts);
    }
}

#[test]
fn no_checkpoint_writes_much_more_than_has_changed_and_little_is_obsolete() {
    let (mut rng, mut chain) = (Rng::with_seed(1), Chain::new());
    (0..4000).for_each(|key| chain.set(key, &[1; 88]));
    let whole = chain.checkpoint(true);
    assert_eq!((whole, chain.checkpoint(true)), (4000 * 100, 0));
    for round in 0..250 {
        (0..40).for_each(|_| chain.set(rng.u32(..4000), &[round; 88]));
        let written = chain.checkpoint(true);
        assert!(written <= 5 * whole / 100 + 2 * KEY_RANGE, "round {round}: {written}");
        assert!(chain.size() < 5 * whole / 2, "round {round}");
        assert!(chain.ranges().iter().all(|range| range.parts.len() <= 16 && range.size() <= 2 * KEY_RANGE));
    }
    assert_eq!(chain.restored(), chain.model);
}

#[test]
fn a_damaged_part_is_left_as_it_is_and_checkpoints_go_on() {
    let mut chain = Chain::new();
    chain.set(1, b"a");
    chain.checkpoint(true);
    let first = chain.parts[0].clone();
    let store = Arc::clone(&chain.folder.store);
    let bytes = store.get(&chain.folder.part_key(&first.name)).unwrap().unwrap();
    store.delete(&chain.folder.part_key(&first.name)).unwrap();
    chain.set(2, b"bb");
    chain.checkpoint(true);
    assert!(matches!(chain.folder.check_present(&chain.parts), Err(Unusable::Damaged(_))));
    store.create(&chain.folder.part_key(&first.name), &bytes).unwrap();
    assert_eq!(chain.restored(), chain.model);
}
