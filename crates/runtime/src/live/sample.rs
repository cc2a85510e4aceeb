//! A few of a partition's keys, by which input that is not keyed shows.
//!
//! Every partition takes the keys with the lowest hashes. So a key that is in two partitions, and
//! in the sample of one, is very likely in that of the other too.

use std::collections::BTreeMap;

use systole_core::routing::hash_key;

const SIZE: usize = 64;

#[derive(Default)]
pub(super) struct Sample(BTreeMap<u64, String>);

impl Sample {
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
    let mut homes = BTreeMap::<&str, Vec<&str>>::new();
    for (partition, keys) in samples {
        for key in keys {
            homes.entry(key).or_default().push(partition);
        }
    }
    homes.retain(|_, partitions| partitions.len() > 1);
    homes
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Of 20,000 keys in 16 partitions, with one in `astray` also in a second partition.
    fn found(astray: usize) -> usize {
        let mut samples: Vec<_> = (0..16).map(|_| Sample::default()).collect();
        for number in 1..=20_000 {
            let homes = if number % astray == 0 { 2 } else { 1 };
            (0..homes).for_each(|home| samples[(number / 7 + home) % 16].offer(number.to_string().as_bytes()));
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
