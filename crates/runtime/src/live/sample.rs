//! A sample of a partition's keys, which reveals input that is not keyed.
//!
//! Every partition takes the keys with the lowest hashes. So a key that is in two partitions, and
//! in the sample of one, is very likely in that of the other too.

use std::collections::BTreeMap;

const SIZE: usize = 64;

/// A key that closes leaves room for any other, until one with a lower hash is offered again.
#[derive(Default)]
pub(super) struct KeySample {
    /// By routing hash.
    keys: BTreeMap<u64, String>,
    /// The highest hash, while it is full.
    limit: Option<u64>,
}

impl KeySample {
    #[inline]
    pub(super) fn offer(&mut self, hash: u64, key: &[u8]) {
        if self.limit.is_none_or(|limit| hash < limit) {
            self.keys.entry(hash).or_insert_with(|| String::from_utf8_lossy(key).into_owned());
            if self.keys.len() > SIZE {
                self.keys.pop_last();
            }
            self.limit = self.keys.keys().next_back().copied().filter(|_| self.keys.len() == SIZE);
        }
    }

    pub(super) fn remove(&mut self, hash: u64) {
        if self.keys.remove(&hash).is_some() {
            self.limit = None;
        }
    }

    pub(super) fn keys(&self) -> Vec<String> {
        self.keys.values().cloned().collect()
    }
}

/// The keys that are in the samples of several partitions, each with the names of those.
pub(super) fn split(samples: &[(String, Vec<String>)]) -> BTreeMap<&str, Vec<&str>> {
    let mut partitions_by_key = BTreeMap::<&str, Vec<&str>>::new();
    for (partition, keys) in samples {
        for key in keys {
            partitions_by_key.entry(key).or_default().push(partition);
        }
    }
    partitions_by_key.retain(|_, partitions| partitions.len() > 1);
    partitions_by_key
}

#[cfg(test)]
mod tests {
    use systole_core::routing::hash_key;

    use super::*;

    /// Of 20,000 keys in 16 partitions, with one in `astray` also in a second partition.
    fn found(astray: usize) -> usize {
        let mut samples: Vec<_> = (0..16).map(|_| KeySample::default()).collect();
        for number in 1..=20_000 {
            let copies = if number % astray == 0 { 2 } else { 1 };
            let key = number.to_string().into_bytes();
            (0..copies).for_each(|copy| samples[(number / 7 + copy) % 16].offer(hash_key(&key), &key));
        }
        let samples: Vec<_> = (0..).zip(samples).map(|(name, it): (u8, _)| (name.to_string(), it.keys())).collect();
        assert!(samples.iter().all(|(_, keys)| keys.len() == SIZE));
        split(&samples).len()
    }

    #[test]
    fn a_small_share_of_split_keys_shows_and_keyed_input_shows_none() {
        assert!(found(1) > 400 && found(100) > 0);
        assert_eq!(found(usize::MAX), 0);
    }
}
