//! A sample of a partition's keys, which reveals input that is not keyed.
//!
//! Every partition takes the keys with the lowest hashes. So a key that is in two partitions, and
//! in the sample of one, is very likely in that of the other too.

use std::collections::BTreeMap;

use systole_core::routing::hash_key;

const SIZE: usize = 64;

#[derive(Default)]
pub(super) struct KeySample(BTreeMap<u64, String>);

impl KeySample {
    pub(super) fn offer(&mut self, key: &[u8]) {
        let hash = hash_key(key);
        if self.0.len() < SIZE || self.0.last_key_value().is_some_and(|(&highest, _)| hash < highest) {
            self.0.insert(hash, String::from_utf8_lossy(key).into_owned());
            if self.0.len() > SIZE {
                self.0.pop_last();
            }
        }
    }

    pub(super) fn into_keys(self) -> Vec<String> {
        self.0.into_values().collect()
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
    use super::*;

    /// Of 20,000 keys in 16 partitions, with one in `astray` also in a second partition.
    fn found(astray: usize) -> usize {
        let mut samples: Vec<_> = (0..16).map(|_| KeySample::default()).collect();
        for number in 1..=20_000 {
            let copies = if number % astray == 0 { 2 } else { 1 };
            (0..copies).for_each(|copy| samples[(number / 7 + copy) % 16].offer(number.to_string().as_bytes()));
        }
        let samples: Vec<_> =
            (0..).zip(samples).map(|(name, it): (u8, _)| (name.to_string(), it.into_keys())).collect();
        assert!(samples.iter().all(|(_, keys)| keys.len() == SIZE));
        split(&samples).len()
    }

    #[test]
    fn a_small_share_of_split_keys_shows_and_keyed_input_shows_none() {
        assert!(found(1) > 400 && found(100) > 0);
        assert_eq!(found(usize::MAX), 0);
    }
}
