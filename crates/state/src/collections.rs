//! Values, lists and ordered maps as [`State`]. Elements are stored as JSON, and lists and maps save only changes.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Deref;

use serde::Serialize;
use serde::de::DeserializeOwned;
use systole_core::{Error, Result, ResultExt};

use crate::{Saved, State};

/// One value.
#[derive(Debug, Default)]
pub struct ValueState<T>(pub T);

impl<T: Default + Serialize + DeserializeOwned + Send + 'static> State for ValueState<T> {
    fn save(&mut self, _whole: bool, out: &mut Vec<u8>) -> Result<Saved> {
        write::<T>(&self.0, out)?;
        Ok(Saved::Whole)
    }

    fn load(&mut self, saved: &[u8]) -> Result<()> {
        self.0 = read(saved)?;
        Ok(())
    }
}

/// A list that grows at its end. It is read as a slice.
#[derive(Debug)]
pub struct ListState<T> {
    items: Vec<T>,
    /// How many of the items a checkpoint has, and their bytes there.
    saved_items: usize,
    saved_bytes: usize,
}

impl<T> Default for ListState<T> {
    fn default() -> Self {
        Self { items: Vec::new(), saved_items: 0, saved_bytes: 0 }
    }
}

impl<T> ListState<T> {
    /// Appends an item.
    pub fn push(&mut self, item: T) {
        self.items.push(item);
    }

    /// Takes all the items out.
    pub fn take(&mut self) -> Vec<T> {
        std::mem::take(self).items
    }
}

impl<T> Deref for ListState<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.items
    }
}

impl<T: Serialize + DeserializeOwned + Send + 'static> State for ListState<T> {
    const SAVES_CHANGES: bool = true;

    fn save(&mut self, whole: bool, out: &mut Vec<u8>) -> Result<Saved> {
        let whole = whole || self.saved_items == 0;
        if whole {
            self.saved_items = 0;
            self.saved_bytes = 0;
        }
        self.saved_bytes += write::<Vec<T>>(&&self.items[self.saved_items..], out)?;
        self.saved_items = self.items.len();
        Ok(if whole { Saved::Whole } else { Saved::Change { whole: self.saved_bytes } })
    }

    fn load(&mut self, saved: &[u8]) -> Result<()> {
        self.items.extend(read::<Vec<T>>(saved)?);
        self.saved_items = self.items.len();
        self.saved_bytes += saved.len();
        Ok(())
    }
}

/// A map in the order of its keys. It is read as a [`BTreeMap`].
#[derive(Debug)]
pub struct MapState<K, V> {
    entries: BTreeMap<K, V>,
    /// The keys that have changed since the last save. Before the first save there is no need to know.
    changed: Option<BTreeSet<K>>,
}

impl<K, V> Default for MapState<K, V> {
    fn default() -> Self {
        Self { entries: BTreeMap::new(), changed: None }
    }
}

impl<K: Ord + Clone, V> MapState<K, V> {
    /// Sets an entry, and gives the value that it had.
    pub fn insert(&mut self, key: K, value: V) -> Option<V> {
        self.note_change(&key);
        self.entries.insert(key, value)
    }

    /// Removes an entry, and gives its value.
    pub fn remove(&mut self, key: &K) -> Option<V> {
        let value = self.entries.remove(key)?;
        self.note_change(key);
        Some(value)
    }

    fn note_change(&mut self, key: &K) {
        if let Some(changed) = &mut self.changed {
            changed.insert(key.clone());
        }
    }
}

impl<K, V> Deref for MapState<K, V> {
    type Target = BTreeMap<K, V>;

    fn deref(&self) -> &BTreeMap<K, V> {
        &self.entries
    }
}

/// The stored form of a map: the entries that are set, and the keys that are removed.
type MapChange<K, V> = (Vec<(K, V)>, Vec<K>);

impl<K, V> State for MapState<K, V>
where
    K: Ord + Clone + Serialize + DeserializeOwned + Send + 'static,
    V: Serialize + DeserializeOwned + Send + 'static,
{
    const SAVES_CHANGES: bool = true;

    fn save(&mut self, whole: bool, out: &mut Vec<u8>) -> Result<Saved> {
        let Some(changed) = self.changed.replace(BTreeSet::new()).filter(|_| !whole) else {
            let set: Vec<_> = self.entries.iter().collect();
            write::<MapChange<K, V>>(&(set, Vec::<K>::new()), out)?;
            return Ok(Saved::Whole);
        };
        let set: Vec<_> = changed.iter().filter_map(|key| self.entries.get_key_value(key)).collect();
        let removed: Vec<_> = changed.iter().filter(|key| !self.entries.contains_key(key)).collect();
        let bytes_per_entry = write::<MapChange<K, V>>(&(set, removed), out)? / changed.len().max(1);
        Ok(Saved::Change { whole: bytes_per_entry * self.entries.len() })
    }

    fn load(&mut self, saved: &[u8]) -> Result<()> {
        let (set, removed) = read::<MapChange<K, V>>(saved)?;
        self.entries.extend(set);
        for key in &removed {
            self.entries.remove(key);
        }
        self.changed = Some(BTreeSet::new());
        Ok(())
    }
}

/// Appends `value`, and gives the number of bytes. It fails unless they read back as a `T`, since JSON has no NaN.
fn write<T: DeserializeOwned>(value: &impl Serialize, out: &mut Vec<u8>) -> Result<usize> {
    let start = out.len();
    serde_json::to_writer(&mut *out, value).context("it does not fit JSON")?;
    read::<T>(&out[start..])?;
    Ok(out.len() - start)
}

/// The error quotes no value, since that may be personal data.
fn read<T: DeserializeOwned>(saved: &[u8]) -> Result<T> {
    serde_json::from_slice(saved).map_err(|_| Error::failed("its JSON does not fit the operator's type of state"))
}

#[cfg(test)]
mod tests {
    use super::*;

    type All = (ValueState<u8>, (ListState<u8>, MapState<u8, u8>));

    #[test]
    fn saved_changes_add_up_to_the_state() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut state, mut restored, mut changes) = (All::default(), All::default(), 0);
        for round in 0..500 {
            let (value, (list, map)) = &mut state;
            for _ in 0..rng.usize(..6) {
                match rng.u8(..20) {
                    0 => drop(list.take()),
                    1 => *map = MapState::default(),
                    2..5 => value.0 = rng.u8(..),
                    5..10 => list.push(rng.u8(..)),
                    10..14 => drop(map.remove(&rng.u8(..10))),
                    _ => drop(map.insert(rng.u8(..10), rng.u8(..))),
                }
            }
            let mut bytes = Vec::new();
            match state.save(round % 50 == 0, &mut bytes).unwrap() {
                Saved::Whole => restored = All::default(),
                Saved::Change { .. } => changes += 1,
            }
            restored.load(&bytes).unwrap();
            let content = |(value, (list, map)): &All| (value.0, list.to_vec(), BTreeMap::clone(map));
            assert_eq!(content(&restored), content(&state), "round {round}");
        }
        assert_eq!(changes, 490);
    }

    #[test]
    fn a_change_holds_only_what_is_new() {
        let (mut list, mut map, mut bytes) = (ListState::default(), MapState::default(), Vec::new());
        (0..1000).for_each(|number| list.push(number));
        (0..1000).for_each(|number| _ = map.insert(number, ()));
        list.save(true, &mut Vec::new()).unwrap();
        map.save(true, &mut Vec::new()).unwrap();
        list.push(7);
        map.remove(&8);
        list.save(false, &mut bytes).unwrap();
        map.save(false, &mut bytes).unwrap();
        assert_eq!(bytes, b"[7][[],[8]]");
    }

    #[test]
    fn what_would_not_come_back_is_not_saved() {
        assert!(ValueState(f64::NAN).save(true, &mut Vec::new()).is_err());
    }
}
