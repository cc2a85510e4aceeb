//! Unpacks the records that the Kinesis Producer Library packs into one.

use std::ops::RangeInclusive;

use md5::{Digest, Md5};
use prost::Message;

pub(super) const MAGIC: [u8; 4] = [0xf3, 0x89, 0x9a, 0xc2];

#[derive(Message)]
pub(super) struct Aggregate {
    #[prost(string, repeated, tag = "1")]
    pub(super) partition_keys: Vec<String>,
    #[prost(string, repeated, tag = "2")]
    pub(super) hash_keys: Vec<String>,
    #[prost(message, repeated, tag = "3")]
    pub(super) records: Vec<Inner>,
}

#[derive(Message)]
pub(super) struct Inner {
    #[prost(uint64, required, tag = "1")]
    pub(super) partition_key: u64,
    #[prost(uint64, optional, tag = "2")]
    pub(super) hash_key: Option<u64>,
    #[prost(bytes = "vec", required, tag = "3")]
    pub(super) data: Vec<u8>,
}

/// What a Kinesis record holds.
pub(super) enum Content {
    /// Only itself.
    Plain,
    Packed(Vec<Inner>),
    /// This many records, packed for another shard. The producer notices, and sends them again.
    Astray(usize),
}

/// `hashes` is the range of the shard that `data` was read from.
pub(super) fn unpack(data: &[u8], hashes: &RangeInclusive<u128>) -> Content {
    let unpacked = || {
        let (message, digest) = data.strip_prefix(&MAGIC)?.split_last_chunk::<16>()?;
        let aggregate = (md5(message) == *digest).then(|| Aggregate::decode(message).ok())??;
        let mut astray = false;
        for record in &aggregate.records {
            let hash = match record.hash_key {
                Some(index) => aggregate.hash_keys.get(index as usize)?.parse().ok()?,
                None => {
                    u128::from_be_bytes(md5(aggregate.partition_keys.get(record.partition_key as usize)?.as_bytes()))
                }
            };
            astray |= !hashes.contains(&hash);
        }
        Some(if astray { Content::Astray(aggregate.records.len()) } else { Content::Packed(aggregate.records) })
    };
    unpacked().unwrap_or(Content::Plain)
}

pub(super) fn md5(bytes: &[u8]) -> [u8; 16] {
    Md5::digest(bytes).into()
}
