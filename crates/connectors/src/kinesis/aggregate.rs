//! Unpacks the records that the Kinesis Producer Library packs into one.

use std::borrow::Cow;
use std::ops::RangeInclusive;

use md5::{Digest, Md5};
use prost::Message;

pub(super) const MAGIC: [u8; 4] = [0xf3, 0x89, 0x9a, 0xc2];

/// The partition key of every aggregate that the KPL makes. Other libraries use the key of the first record.
const KPL_KEY: &str = "a";

/// A partition key has up to 256 characters. Many records can name one key, so a longer one could fill the memory.
const MAX_KEY_BYTES: usize = 1024;

#[derive(Message)]
pub(super) struct Aggregate {
    #[prost(string, repeated, tag = "1")]
    pub(super) partition_keys: Vec<String>,
    #[prost(string, repeated, tag = "2")]
    pub(super) hash_keys: Vec<String>,
    #[prost(message, repeated, tag = "3")]
    pub(super) records: Vec<AggregatedRecord>,
}

#[derive(Message)]
pub(super) struct AggregatedRecord {
    #[prost(uint64, required, tag = "1")]
    pub(super) partition_key: u64,
    #[prost(uint64, optional, tag = "2")]
    pub(super) hash_key: Option<u64>,
    #[prost(bytes = "vec", required, tag = "3")]
    pub(super) data: Vec<u8>,
}

/// A record as its producer wrote it.
#[derive(Debug)]
pub(super) struct UserRecord<'a> {
    pub(super) key: Cow<'a, str>,
    pub(super) data: Cow<'a, [u8]>,
    /// Its place in its aggregate, if it is from one.
    pub(super) index: Option<usize>,
    /// Whether the KPL packed it for another shard, and so sends it again.
    pub(super) is_misrouted: bool,
}

/// What a Kinesis record holds: itself, unless it is an aggregate. `hashes` is the range of its shard.
pub(super) fn deaggregate<'a>(key: &'a str, data: &'a [u8], hashes: &RangeInclusive<u128>) -> Vec<UserRecord<'a>> {
    // Other libraries pack records of any shards together, and send none again.
    let hashes = if key == KPL_KEY { hashes } else { &(0..=u128::MAX) };
    let plain = || vec![UserRecord { key: key.into(), data: data.into(), index: None, is_misrouted: false }];
    split_aggregate(data, hashes).unwrap_or_else(plain)
}

fn split_aggregate(data: &[u8], hashes: &RangeInclusive<u128>) -> Option<Vec<UserRecord<'static>>> {
    let (message, digest) = data.strip_prefix(&MAGIC)?.split_last_chunk::<16>()?;
    if md5(message) != *digest {
        return None;
    }
    let Aggregate { partition_keys, hash_keys, records } = Aggregate::decode(message).ok()?;
    let deaggregate = |(index, record): (usize, AggregatedRecord)| {
        let key = partition_keys.get(record.partition_key as usize).filter(|key| key.len() <= MAX_KEY_BYTES)?;
        let hash = match record.hash_key {
            Some(entry) => hash_keys.get(entry as usize)?.parse().ok()?,
            None => u128::from_be_bytes(md5(key.as_bytes())),
        };
        let is_misrouted = !hashes.contains(&hash);
        Some(UserRecord { key: key.clone().into(), data: record.data.into(), index: Some(index), is_misrouted })
    };
    records.into_iter().enumerate().map(deaggregate).collect()
}

pub(super) fn md5(bytes: &[u8]) -> [u8; 16] {
    Md5::digest(bytes).into()
}
